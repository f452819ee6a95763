//! Invalidation.

use super::Core;
use crate::backend::Revocation;
use crate::erased::KeyRevocation;
use crate::hooks::EventKind;
use crate::hooks::operation::OperationKind;
use crate::key::{KeyList, KeyText, check_key};
use crate::{AsKey, Cache, Error, Key};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Ends the cached value of `key`, every load of it that is under way, and every value that is
    /// [derived](Self::get_or_derive) from it. Call it **after**
    /// the write has been committed; [`write_with`](Self::write_with) also covers a crash in between.
    ///
    /// Once it has returned `Ok`, no read that starts afterwards, in any process that shares the
    /// version store, returns a value loaded before this call.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn write_price(_: &str, _: u32) -> Result<(), Error> { Ok(()) }
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// write_price("tea", 4).await?; // commit first,
    /// prices.invalidate("tea").await?; // then invalidate
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the key is invalid, the cache is closed, or the store did not confirm. Other processes
    /// may then still serve the old value. On Redis, this process misses on the key and retries in
    /// the background.
    ///
    /// # Cancellation
    ///
    /// Before its first poll it has done nothing. After that, a store in memory is done, and one on
    /// Redis goes on in the background, as after an error.
    pub async fn invalidate(&self, key: &K) -> Result<(), Error> {
        let mut text = KeyText::new();
        let key = text.of(key);
        self.0.check_key(key)?;
        self.0.revoke(Revocation::Keys(&[key])).await
    }

    /// [`invalidate`](Self::invalidate) for many keys. It is not atomic across them.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// if let Err(error) = prices.invalidate_many(&["tea", "cake"]).await {
    ///     eprintln!("still in doubt: {:?}", error.unconfirmed_keys());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The error [names](Error::unconfirmed_keys) the keys that are invalid or unconfirmed. All the
    /// others have been invalidated.
    ///
    /// # Cancellation
    ///
    /// As for [`invalidate`](Self::invalidate).
    pub async fn invalidate_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<(), Error> {
        self.0.revoke_valid(&KeyList::new(keys).texts(), KeyRevocation::Invalidate).await
    }

    /// Invalidates every key of the namespace, running loads included, under the same promise.
    /// Holds stay.
    ///
    /// On Redis it scans in small steps, so it blocks nobody but takes time in proportion to all
    /// the keys on the server.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn import_price_list() -> Result<(), Error> { Ok(()) }
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// import_price_list().await?;
    /// prices.clear().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`invalidate`](Self::invalidate), and if Cluster slots keep moving.
    ///
    /// # Cancellation
    ///
    /// As for [`invalidate`](Self::invalidate).
    pub async fn clear(&self) -> Result<(), Error> {
        self.0.revoke(Revocation::Namespace).await
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    pub(super) async fn revoke_valid(
        &self,
        keys: &[&str],
        step: KeyRevocation,
    ) -> Result<(), Error> {
        let (valid, invalid): (Vec<_>, Vec<_>) =
            keys.iter().partition(|key| check_key(key).is_ok());
        let revoked = self.revoke(step.on(&valid)).await;
        revoked.and_then(|()| self.check(&invalid)).map_err(|error| {
            let unconfirmed = error.unconfirmed_keys().iter().map(String::as_str);
            error.clone().with_unconfirmed_keys(unconfirmed.chain(invalid))
        })
    }

    pub(super) async fn revoke(&self, what: Revocation<'_>) -> Result<(), Error> {
        let result = match self.check_open() {
            Ok(()) => {
                let watch = self.scope.watch(kind_of(what), what.keys().iter().copied());
                watch.run(self.store.revoke(what).as_mut(), Result::is_ok).await
            }
            closed => closed,
        };
        result.map_err(|mut error| {
            if error.unconfirmed_keys().is_empty() {
                error = error.with_unconfirmed_keys(what.keys().iter().copied());
            }
            let event = self.scope.event(EventKind::InvalidationFailed).with_error(&error);
            self.scope.emit(if let [key] = what.keys() { event.with_key(key) } else { event });
            error
        })
    }
}

fn kind_of(revocation: Revocation<'_>) -> OperationKind {
    match revocation {
        Revocation::Keys(_) | Revocation::Versions(_) => OperationKind::Invalidate,
        Revocation::Hold { .. } => OperationKind::Hold,
        Revocation::Release { .. } => OperationKind::Release,
        Revocation::Namespace => OperationKind::Clear,
    }
}
