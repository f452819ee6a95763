//! The compare-and-set by hand: take a version, load, store under that version.

use std::collections::HashMap;
use std::time::Duration;

use super::{Core, distinct, only};
use crate::backend::{Fill, Token, VersionState};
use crate::hooks::EventKind;
use crate::store::Filled;
use crate::{Cache, Error, ErrorKind, Version, WriteOutcome, WriteReport};

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// The current version of `key`, created if it has none. Take it **before** reading the
    /// database, and hand it to [`set_if_version`](Self::set_if_version).
    ///
    /// If the key can have no version just now (it is held, or the cache is disabled), the one
    /// returned matches nothing.
    ///
    /// # Errors
    ///
    /// If the key is invalid, the cache is closed, or the store fails.
    pub async fn snapshot_version(&self, key: &str) -> Result<Version, Error> {
        self.0.snapshot(&[key]).await.map(only)
    }

    /// [`snapshot_version`](Self::snapshot_version) for many keys.
    pub async fn snapshot_versions<K: AsRef<str>>(
        &self,
        keys: &[K],
    ) -> Result<HashMap<String, Version>, Error> {
        let keys = distinct(keys);
        let versions = self.0.snapshot(&keys).await?;
        Ok(keys.into_iter().map(str::to_owned).zip(versions).collect())
    }

    /// Stores `value` unless `key` has been invalidated since `version` was taken.
    ///
    /// # Errors
    ///
    /// If the key is invalid, the value is too large or cannot be encoded, the cache is closed, or
    /// the store fails.
    pub async fn set_if_version(
        &self,
        key: &str,
        value: V,
        version: Version,
    ) -> Result<WriteOutcome, Error> {
        self.0.set(key, value, version, None).await
    }

    /// [`set_if_version`](Self::set_if_version) with a TTL of its own, which is rounded up to a
    /// millisecond and clamped to ten years.
    pub async fn set_if_version_with_ttl(
        &self,
        key: &str,
        value: V,
        version: Version,
        ttl: Duration,
    ) -> Result<WriteOutcome, Error> {
        self.0.set(key, value, version, Some(ttl)).await
    }

    /// Stores each value under its own key's version, and reports on each key. It is not atomic:
    /// some may be stored and others not.
    ///
    /// A key that is not in `versions` is a mismatch. Of two values for one key, the later counts.
    ///
    /// # Errors
    ///
    /// Only if the cache is closed. Other failures are in the report.
    pub async fn set_if_versions(
        &self,
        values: impl IntoIterator<Item = (String, V)>,
        versions: &HashMap<String, Version>,
    ) -> Result<WriteReport, Error> {
        self.0.set_many(values.into_iter().collect(), versions, None).await
    }

    /// [`set_if_versions`](Self::set_if_versions) with one TTL for all the values.
    pub async fn set_if_versions_with_ttl(
        &self,
        values: impl IntoIterator<Item = (String, V)>,
        versions: &HashMap<String, Version>,
        ttl: Duration,
    ) -> Result<WriteReport, Error> {
        self.0.set_many(values.into_iter().collect(), versions, Some(ttl)).await
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    async fn snapshot(&self, keys: &[&str]) -> Result<Vec<Version>, Error> {
        self.check(keys)?;
        let states = self.reserve(keys).await?;
        let version = |state| match state {
            VersionState::Current(token) => Version(token),
            VersionState::Absent | VersionState::Held => Version::unmatched(),
        };
        Ok(states.into_iter().map(version).collect())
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
        only(self.fill(&[self.prepare(key, &value, version.0, ttl)]).await.outcomes)
    }

    async fn set_many(
        &self,
        values: HashMap<String, V>,
        versions: &HashMap<String, Version>,
        ttl: Option<Duration>,
    ) -> Result<WriteReport, Error> {
        self.check_open()?;
        let mut report = WriteReport::default();
        let mut fills = Vec::with_capacity(values.len());
        for (key, value) in &values {
            let version = versions.get(key).cloned().unwrap_or_else(Version::unmatched);
            match self.check_key(key) {
                Ok(()) => fills.push(self.prepare(key, value, version.0, ttl)),
                Err(error) => drop(report.outcomes.insert(key.clone(), Err(error))),
            }
        }
        let Filled { outcomes, batch } = self.fill(&fills).await;
        report.outcomes.extend(fills.iter().map(|fill| fill.key.to_owned()).zip(outcomes));
        report.batch = batch;
        Ok(report)
    }

    pub(super) fn prepare<'a>(
        &self,
        key: &'a str,
        value: &'a V,
        token: Token,
        ttl: Option<Duration>,
    ) -> Fill<'a, V> {
        self.expiry.fill(&self.scope, (key, value, token), ttl)
    }

    /// Offers values to the store, with an event for each that is not stored.
    pub(super) async fn fill(&self, fills: &[Fill<'_, V>]) -> Filled {
        if fills.is_empty() || !self.enabled {
            return fills.iter().map(|_| Ok(WriteOutcome::Disabled)).collect();
        }
        let filled = self.store.fill(fills).await;
        let scope = &self.scope;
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
