//! The compare-and-set by hand: take a version, load, store under that version.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::time::Duration;

use super::{Core, only};
use crate::backend::{Fill, Token, VersionState};
use crate::hooks::EventKind;
use crate::hooks::operation::OperationKind;
use crate::key::{KeyList, KeyText};
use crate::store::Filled;
use crate::{AsKey, Cache, Error, ErrorKind, Key, Version, WriteOutcome, WriteReport};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The current version of `key`, created if it has none. Take it **before** reading the
    /// database, and hand it to [`set_if_version`](Self::set_if_version).
    ///
    /// If the key can have no version just now (it is being written, or the cache is disabled or has fallen
    /// behind its database), the one returned matches nothing.
    ///
    /// [`set_if_version`](Self::set_if_version) has an example.
    ///
    /// # Errors
    ///
    /// If the key is invalid, the cache is closed, or the store fails.
    ///
    /// # Cancellation
    ///
    /// At worst it leaves an unused version, which expires.
    pub async fn snapshot_version(&self, key: &K) -> Result<Version, Error> {
        self.0.snapshot(&[KeyText::new().of(key)]).await.map(only)
    }

    /// [`snapshot_version`](Self::snapshot_version) for many keys.
    ///
    /// [`set_if_versions`](Self::set_if_versions) has an example.
    ///
    /// # Errors
    ///
    /// As for [`snapshot_version`](Self::snapshot_version).
    ///
    /// # Cancellation
    ///
    /// As for [`snapshot_version`](Self::snapshot_version).
    pub async fn snapshot_versions<Q: AsKey<K>>(
        &self,
        keys: &[Q],
    ) -> Result<HashMap<K::Owned, Version>, Error> {
        let list = KeyList::new(keys);
        let versions = self.0.snapshot(&list.texts()).await?;
        Ok(list.keys.into_iter().map(K::to_owned).zip(versions).collect())
    }

    /// Stores `value` unless `key` has been invalidated since `version` was taken. A cache with
    /// [sources](crate::Builder::source) rejects it.
    ///
    /// ```
    /// # use cascache::{Cache, Error, WriteOutcome};
    /// # async fn read_price(_: &str) -> Result<u32, Error> { Ok(3) }
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// let version = prices.snapshot_version("tea").await?;
    /// let price = read_price("tea").await?;
    /// if prices.set_if_version("tea", price, version).await? == WriteOutcome::VersionMismatch {
    ///     println!("the price has changed meanwhile");
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the key is invalid, the value is too large or cannot be encoded, the cache is closed, or
    /// the store fails.
    ///
    /// # Cancellation
    ///
    /// The value may or may not be stored, and either is safe.
    pub async fn set_if_version(
        &self,
        key: &K,
        value: V,
        version: Version,
    ) -> Result<WriteOutcome, Error> {
        self.0.set(KeyText::new().of(key), value, version, None).await
    }

    /// [`set_if_version`](Self::set_if_version) with a TTL of its own, which is rounded up to a
    /// millisecond and clamped to ten years.
    ///
    /// [`set_if_version`](Self::set_if_version) has an example.
    ///
    /// # Errors
    ///
    /// As for [`set_if_version`](Self::set_if_version).
    ///
    /// # Cancellation
    ///
    /// As for [`set_if_version`](Self::set_if_version).
    pub async fn set_if_version_with_ttl(
        &self,
        key: &K,
        value: V,
        version: Version,
        ttl: Duration,
    ) -> Result<WriteOutcome, Error> {
        self.0.set(KeyText::new().of(key), value, version, Some(ttl)).await
    }

    /// Stores each value under its own key's version, and reports on each key. It is not atomic:
    /// some may be stored and others not.
    ///
    /// A key that is not in `versions` is a mismatch. Of two values for one key, the later counts.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn read_prices(_: Vec<String>) -> Result<Vec<(String, u32)>, Error> { Ok(vec![]) }
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// let versions = prices.snapshot_versions(&["tea", "cake"]).await?;
    /// let rows = read_prices(versions.keys().cloned().collect()).await?;
    /// let report = prices.set_if_versions(rows, &versions).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Only if the cache is closed. Other failures are in the report.
    ///
    /// # Cancellation
    ///
    /// Any of the values may or may not be stored, and either is safe.
    pub async fn set_if_versions(
        &self,
        values: impl IntoIterator<Item = (K::Owned, V)>,
        versions: &HashMap<K::Owned, Version>,
    ) -> Result<WriteReport<K::Owned>, Error> {
        self.0.set_many::<K>(values.into_iter().collect(), versions, None).await
    }

    /// [`set_if_versions`](Self::set_if_versions) with one TTL for all the values.
    ///
    /// [`set_if_versions`](Self::set_if_versions) has an example.
    ///
    /// # Errors
    ///
    /// As for [`set_if_versions`](Self::set_if_versions).
    ///
    /// # Cancellation
    ///
    /// As for [`set_if_versions`](Self::set_if_versions).
    pub async fn set_if_versions_with_ttl(
        &self,
        values: impl IntoIterator<Item = (K::Owned, V)>,
        versions: &HashMap<K::Owned, Version>,
        ttl: Duration,
    ) -> Result<WriteReport<K::Owned>, Error> {
        self.0.set_many::<K>(values.into_iter().collect(), versions, Some(ttl)).await
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    async fn snapshot(&self, keys: &[&str]) -> Result<Vec<Version>, Error> {
        self.check(keys)?;
        if self.enabled && !self.pass_gates().await {
            return Ok(keys.iter().map(|_| Version::unmatched()).collect());
        }
        let states = self.reserve(keys).await?;
        let version = |(key, state): (&&str, _)| match state {
            VersionState::Current(token) if !self.writes.is_open(key) => Version(token),
            _ => Version::unmatched(),
        };
        Ok(keys.iter().zip(states).map(version).collect())
    }

    pub(super) async fn reserve(&self, keys: &[&str]) -> Result<Vec<VersionState>, Error> {
        if keys.is_empty() || !self.enabled {
            return Ok(vec![VersionState::Absent; keys.len()]);
        }
        let states = self.store.reserve(keys).await;
        states.inspect_err(|error| self.scope.report(EventKind::VersionStoreError, error))
    }

    async fn set(
        &self,
        key: &str,
        value: V,
        version: Version,
        ttl: Option<Duration>,
    ) -> Result<WriteOutcome, Error> {
        self.check(&[key])?;
        only(self.fill_by_hand(&[self.prepare_by_hand(key, &value, version, ttl)]).await.outcomes)
    }

    async fn set_many<K: Key + ?Sized>(
        &self,
        values: HashMap<K::Owned, V>,
        versions: &HashMap<K::Owned, Version>,
        ttl: Option<Duration>,
    ) -> Result<WriteReport<K::Owned>, Error> {
        self.check_open()?;
        let (keys, values): (Vec<_>, Vec<_>) = values.into_iter().unzip();
        let list = KeyList::<K>::of_distinct(keys.iter().map(Borrow::borrow).collect());
        let mut outcomes = HashMap::new();
        let mut fills = Vec::new();
        let mut places = Vec::new();
        for (place, key) in list.texts().into_iter().enumerate() {
            let version =
                versions.get(list.keys[place]).cloned().unwrap_or_else(Version::unmatched);
            match self.check_key(key) {
                Ok(()) => {
                    fills.push(self.prepare_by_hand(key, &values[place], version, ttl));
                    places.push(place);
                }
                Err(error) => {
                    outcomes.insert(list.owned(place), Err(error));
                }
            }
        }
        let filled = self.fill_by_hand(&fills).await;
        outcomes.extend(places.into_iter().map(|place| list.owned(place)).zip(filled.outcomes));
        Ok(WriteReport { outcomes, batch: filled.batch })
    }

    /// A write that has ended since `version` was taken has invalidated it. One that is open has not yet.
    fn prepare_by_hand<'a>(
        &'a self,
        key: &'a str,
        value: &'a V,
        version: Version,
        ttl: Option<Duration>,
    ) -> Fill<'a, V> {
        let version = if self.writes.is_open(key) { Version::unmatched() } else { version };
        self.prepare(key, value, version.0, ttl)
    }

    async fn fill_by_hand(&self, fills: &[Fill<'_, V>]) -> Filled {
        if !self.scope.has_sources() || !self.enabled {
            return self.fill(fills).await;
        }
        fills
            .iter()
            .inspect(|fill| self.report_plain_fill(fill.key))
            .map(|_| Ok(WriteOutcome::Rejected))
            .collect()
    }

    pub(super) fn report_plain_fill(&self, key: &str) {
        let message = "the value is not cached, since a cache with sources stores only what \
                       `get_or_derive` returns";
        let error = Error::new(ErrorKind::Config, message);
        self.scope.emit(self.scope.event(EventKind::Uncacheable).with_key(key).with_error(&error));
    }

    pub(super) fn prepare<'a>(
        &'a self,
        key: &'a str,
        value: &'a V,
        token: Token,
        ttl: Option<Duration>,
    ) -> Fill<'a, V> {
        Fill {
            metadata: self.scope.plain_metadata(),
            ..self.expiry.fill(&self.scope, (key, value, token), ttl)
        }
    }

    /// Offers values to the store, with an event for each that is not stored.
    pub(super) async fn fill(&self, fills: &[Fill<'_, V>]) -> Filled {
        if fills.is_empty() || !self.enabled {
            return fills.iter().map(|_| Ok(WriteOutcome::Disabled)).collect();
        }
        let scope = &self.scope;
        let watch = scope.watch(OperationKind::Fill, fills.iter().map(|fill| fill.key));
        let has_succeeded = |filled: &Filled| filled.outcomes.iter().all(Result::is_ok);
        let filled = watch.run(self.store.fill(fills).as_mut(), has_succeeded).await;
        for (fill, outcome) in fills.iter().zip(&filled.outcomes) {
            let event = match outcome {
                Ok(WriteOutcome::Stored | WriteOutcome::Disabled) => continue,
                Ok(WriteOutcome::VersionMismatch) => scope.event(EventKind::FillLost),
                Ok(WriteOutcome::Rejected) => scope.event(EventKind::FillRejected),
                Err(error) => scope.event(kind_of_failure(error)).with_error(error),
            };
            scope.emit(event.with_key(fill.key));
        }
        filled
    }
}

fn kind_of_failure(error: &Error) -> EventKind {
    match error.kind() {
        ErrorKind::Codec | ErrorKind::ValueTooLarge => EventKind::Uncacheable,
        _ => EventKind::StoreError,
    }
}
