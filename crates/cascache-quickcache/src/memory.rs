use std::fmt;
use std::future::ready;
use std::time::Duration;

use cascache_core::backend::{
    BoxFuture, Fill, Found, Hit, Intent, Revocation, Scope, Token, VersionState,
};
use cascache_core::internal::{Filled, Sharded, Store, VersionTable};
use cascache_core::{Error, IntoStore, WriteOutcome};

use crate::shelf::{Capacity, Item, Shelf};

/// How long a load may take and still be stored.
const RESERVATION: Duration = Duration::from_secs(60);
/// How many keys may be loading or held at once, if the store itself is smaller.
const MIN_PENDING: usize = 1 << 17;

type Weigher<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

/// Typed values in process memory, never serialized. A hit is one lookup and one `V::clone`, so
/// put a large value in an `Arc`.
///
/// It keeps the promise for one cache and its clones. A load that takes over 60 s is not stored.
/// Memory is allocated as it is used, and an expired value keeps its room until it is replaced or
/// evicted.
///
/// ```
/// use cascache_core::Cache;
/// use cascache_quickcache::MemoryStore;
///
/// let store = MemoryStore::weighted(64 << 20, |key, page: &String| (key.len() + page.len()) as u64);
/// let pages = Cache::builder("page").build(store)?;
/// # Ok::<(), cascache_core::Error>(())
/// ```
#[must_use]
pub struct MemoryStore<V> {
    capacity: Capacity,
    weigher: Weigher<V>,
}

impl<V> MemoryStore<V> {
    /// A store of at most `capacity` values.
    pub fn new(capacity: usize) -> Self {
        Self { capacity: Capacity::Count(capacity), weigher: Box::new(|_, _| 1) }
    }

    /// A store whose values weigh at most `capacity` together. A weight of zero counts as one.
    ///
    /// The capacity is split among up to 16 shards of at least 4 Mi each, and a value that would
    /// take nearly a whole shard is [rejected](WriteOutcome::Rejected).
    pub fn weighted(
        capacity: u64,
        weigher: impl Fn(&str, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        Self { capacity: Capacity::Weight(capacity), weigher: Box::new(weigher) }
    }
}

impl<V: Clone + Send + Sync + 'static> IntoStore<V> for MemoryStore<V> {
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error> {
        let pending = match self.capacity {
            Capacity::Count(0) | Capacity::Weight(0) => {
                let requirement = "must be above zero; to store nothing, use `enabled(false)`";
                return Err(Error::bad_option("capacity", requirement));
            }
            Capacity::Count(count) => count.max(MIN_PENDING),
            Capacity::Weight(_) => MIN_PENDING,
        };
        let shards = self.capacity.shard(|share, shards| Shard {
            values: Shelf::new(share),
            pending: VersionTable::new(pending / shards),
        });
        Ok(Box::new(Memory { shards, weigher: self.weigher, scope }))
    }
}

impl<V> fmt::Debug for MemoryStore<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").field("capacity", &self.capacity).finish_non_exhaustive()
    }
}

struct Memory<V> {
    shards: Sharded<Shard<V>>,
    weigher: Weigher<V>,
    scope: Scope,
}

/// A key's version is beside its value or, while it has none, in `pending`: never in both. Loads
/// and holds thus neither evict values nor are evicted by them.
struct Shard<V> {
    values: Shelf<(V, Token)>,
    pending: VersionTable,
}

impl<V> Shard<V> {
    fn version_of_value(&self, key: &str, now: Duration) -> Option<Token> {
        self.values.get(key, now).map(|item| item.value.1)
    }

    fn reserve(&mut self, key: &str, now: Duration) -> VersionState {
        if let Some(token) = self.version_of_value(key, now) {
            return VersionState::Current(token);
        }
        // Another thread may still take an expired value for live, by its earlier reading of the clock.
        self.values.remove(key);
        self.pending.reserve(key, now, RESERVATION)
    }

    fn is_current(&self, key: &str, token: Token, now: Duration) -> bool {
        self.pending.state(key, now) == VersionState::Current(token)
            || self.version_of_value(key, now) == Some(token)
    }
}

impl<V: Clone> Memory<V> {
    fn read_one(&self, key: &str, intent: Intent, now: Duration) -> Found<V> {
        let shard = self.shards.read(key);
        if let Some(Item { value: (value, token), .. }) = shard.values.get(key, now) {
            return Found::Hit(Hit::local(value.clone(), *token));
        }
        drop(shard);
        match intent {
            Intent::Load => self.shards.write(key).reserve(key, now).into(),
            _ => Found::Miss(None),
        }
    }

    /// The compare-and-set.
    fn fill_one(&self, fill: &Fill<'_, V>, now: Duration) -> WriteOutcome {
        let Fill { key, token, .. } = *fill;
        let weight = (self.weigher)(key, fill.value);
        let item = Item {
            value: (fill.value.clone(), token),
            until: now + fill.ttl.as_duration(),
            weight,
        };
        let mut shard = self.shards.write(key);
        if !shard.is_current(key, token, now) {
            return WriteOutcome::VersionMismatch;
        }
        if !shard.values.admits(weight) {
            return WriteOutcome::Rejected;
        }
        shard.pending.take(key, token, now);
        let evicted = shard.values.insert(key, item);
        drop((shard, evicted));
        WriteOutcome::Stored
    }

    fn revoke_now(&self, what: Revocation<'_>) -> Result<(), Error> {
        let now = self.scope.now();
        match what {
            Revocation::Keys(keys)
            | Revocation::Hold { keys, .. }
            | Revocation::Release { keys, .. } => {
                for key in keys {
                    let mut shard = self.shards.write(key);
                    shard.pending.revoke(key, what, now);
                    let value = shard.values.remove(key);
                    drop((shard, value));
                }
            }
            Revocation::Versions(versions) => {
                for &(key, token) in versions {
                    self.shards.write(key).values.remove_if(key, |item| item.value.1 == token);
                }
            }
            Revocation::Namespace => {
                for mut shard in self.shards.write_each() {
                    shard.pending.clear("");
                    let values = shard.values.drain();
                    drop((shard, values));
                }
            }
            _ => return Err(what.unsupported()),
        }
        Ok(())
    }
}

impl<V: Clone + Send + Sync + 'static> Store<V> for Memory<V> {
    fn peek(&self, key: &str) -> Option<V> {
        let now = self.scope.now();
        self.shards.read(key).values.get(key, now).map(|item| item.value.0.clone())
    }

    fn read<'a>(&'a self, keys: &'a [&'a str], intent: Intent) -> BoxFuture<'a, Vec<Found<V>>> {
        let now = self.scope.now();
        Box::pin(ready(keys.iter().map(|key| self.read_one(key, intent, now)).collect()))
    }

    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        let now = self.scope.now();
        Box::pin(ready(Ok(keys
            .iter()
            .map(|key| self.shards.write(key).reserve(key, now))
            .collect())))
    }

    fn fill<'a>(&'a self, fills: &'a [Fill<'a, V>]) -> BoxFuture<'a, Filled> {
        let now = self.scope.now();
        Box::pin(ready(fills.iter().map(|fill| Ok(self.fill_one(fill, now))).collect()))
    }

    fn revoke<'a>(&'a self, what: Revocation<'a>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(ready(self.revoke_now(what)))
    }

    fn close(&self) -> BoxFuture<'_, Result<(), Error>> {
        self.revoke(Revocation::Namespace)
    }
}
