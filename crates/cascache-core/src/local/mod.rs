//! The version store for one process.

pub(crate) mod table;

use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use self::table::VersionTable;
use crate::backend::{BoxFuture, Revocation, Scope, Token, Ttl, VersionState};
use crate::open_writes::StoreId;
use crate::sync::Sharded;
use crate::{Error, GenStore};

/// Versions in process memory: the default [`GenStore`] of [`Composed`](crate::Composed).
///
/// It keeps the promise within one process only. It is bounded, allocates as it is used, and prunes
/// itself as it is written to, with no thread. Clones share their versions.
///
/// ```
/// use std::time::Duration;
/// use cascache::LocalGenStore;
///
/// let versions = LocalGenStore::new(50_000).retention(Duration::from_secs(300));
/// assert!(versions.is_empty());
/// ```
#[derive(Clone)]
pub struct LocalGenStore {
    tables: Arc<Sharded<VersionTable>>,
    retention: Ttl,
    id: StoreId,
}

impl LocalGenStore {
    /// A store of at most `capacity` versions, and at least one. When it is full, those nearest to
    /// expiry go first, and their values miss.
    pub fn new(capacity: usize) -> Self {
        let shards = (capacity / 1_024).clamp(1, 64);
        let tables = Arc::new(Sharded::new(shards, || VersionTable::new(capacity / shards)));
        let id = StoreId(Token::mint().to_bits());
        Self { tables, retention: Ttl::new(Duration::from_secs(60)), id }
    }

    /// How long a new version is kept, and so the longest load that can still be stored: 60 s by
    /// default. Storing a value extends its version to the value's TTL. Like any TTL, it is rounded
    /// up to a millisecond.
    #[must_use]
    pub fn retention(self, retention: Duration) -> Self {
        Self { retention: Ttl::new(retention), ..self }
    }

    /// How many keys it has, counting expired ones that are not pruned yet.
    pub fn len(&self) -> usize {
        self.tables.write_each().map(|table| table.len()).sum()
    }

    /// Whether it has no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn update<T>(
        &self,
        scope: &Scope,
        key: &str,
        change: impl FnOnce(&mut VersionTable, &str) -> T,
    ) -> T {
        let name = scope.version_names().name(key);
        change(&mut self.tables.write(&name), &name)
    }
}

impl Default for LocalGenStore {
    /// A store of at most a million versions.
    fn default() -> Self {
        Self::new(1_000_000)
    }
}

impl GenStore for LocalGenStore {
    fn is_shared(&self) -> bool {
        false
    }

    fn store_id(&self) -> Option<StoreId> {
        Some(self.id)
    }

    fn current<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        let now = scope.now();
        let names = keys.iter().map(|key| scope.version_names().name(key));
        Box::pin(ready(Ok(names.map(|name| self.tables.read(&name).state(&name, now)).collect())))
    }

    fn reserve<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        let now = scope.now();
        let retention = self.retention.as_duration();
        let reserve = |key| {
            self.update(scope, key, |table, name| table.reserve(name, now, retention, Token::mint))
        };
        Box::pin(ready(Ok(keys.iter().copied().map(reserve).collect())))
    }

    fn confirm<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        let now = scope.now();
        let confirmed = versions.iter().map(|&(key, token, ttl)| {
            self.update(scope, key, |table, name| {
                table.confirm(name, token, now, ttl.as_duration())
            })
        });
        Box::pin(ready(Ok(confirmed.collect())))
    }

    fn revoke<'a>(
        &'a self,
        scope: &'a Scope,
        what: Revocation<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let now = scope.now();
        match what {
            Revocation::Namespace => {
                let prefix = scope.version_names().prefix();
                self.tables.write_each().for_each(|mut table| table.clear(prefix));
            }
            Revocation::Versions(versions) => {
                for &(key, token) in versions {
                    self.update(scope, key, |table, name| table.take(name, token, now));
                }
            }
            Revocation::Keys(keys)
            | Revocation::Hold { keys, .. }
            | Revocation::Release { keys, .. } => {
                for key in keys {
                    self.update(scope, key, |table, name| table.revoke(name, what, || now));
                }
            }
        }
        Box::pin(ready(Ok(())))
    }
}

impl fmt::Debug for LocalGenStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalGenStore").field("retention", &self.retention).finish_non_exhaustive()
    }
}
