//! Writes that stay safe when the writer dies between its commit and its invalidation.

use super::{Changes, WriteError};
use crate::{AsKey, Cache, Key};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Holds `key`, runs `write`, then invalidates the key and lifts the hold.
    ///
    /// While a key is held, reads miss and nothing is stored. If the write fails,
    /// this future is dropped or the process dies, the hold stays until it
    /// [expires](crate::Builder::hold_ttl), so no old value is left either way. Holds of
    /// overlapping writers are independent, and neither `invalidate` nor `clear` lifts one.
    ///
    /// A hold that the store evicts or rolls back, or that the write outlasts, protects no more
    /// than a plain [`invalidate`](Self::invalidate).
    ///
    /// ```
    /// # use cascache::{Cache, WriteError};
    /// # async fn rename(_: u32, _: &str) -> std::io::Result<()> { Ok(()) }
    /// # async fn example(names: Cache<String>) {
    /// match names.write_with("42", || rename(42, "Ada")).await {
    ///     Ok(()) | Err(WriteError::Unconfirmed { .. }) => println!("renamed"),
    ///     Err(error) => println!("not known to be renamed: {error}"),
    /// }
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// A [`WriteError`], which tells how far the write got.
    ///
    /// # Cancellation
    ///
    /// The write is dropped with it, and may have been committed. So the keys are invalidated, and
    /// their holds stay until they expire.
    pub async fn write_with<T, E, F, Fut>(&self, key: &K, write: F) -> Result<T, WriteError<T, E>>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        let mut changes = Changes::new();
        changes.add(self, key);
        changes.commit(write).await
    }

    /// [`write_with`](Self::write_with) for a write that changes several keys. It starts only when
    /// all are held; if some could not be, the holds on the others expire by themselves. For keys of
    /// several caches, use [`Changes`].
    ///
    /// [`write_with`](Self::write_with) has an example.
    ///
    /// # Errors
    ///
    /// As for [`write_with`](Self::write_with).
    ///
    /// # Cancellation
    ///
    /// As for [`write_with`](Self::write_with).
    pub async fn write_many_with<Q, T, E, F, Fut>(
        &self,
        keys: &[Q],
        write: F,
    ) -> Result<T, WriteError<T, E>>
    where
        Q: AsKey<K>,
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        let mut changes = Changes::new();
        changes.add_many(self, keys);
        changes.commit(write).await
    }
}
