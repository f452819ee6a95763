use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{
    BoxFuture, Fill, Found, Hit, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use cascache_core::internal::{Filled, LocalValue, SourceList, Store, TokenSequence, VersionTable};
use cascache_core::{Error, IntoStore, WriteOutcome};

use crate::map::Item;
use crate::shards::{self, Capacity, Shards};

/// How long a load may take and still be stored.
const RESERVATION: Duration = Duration::from_secs(60);
/// How many keys may be loading or held at once, if the store itself is smaller.
const MIN_PENDING: usize = 1 << 17;

type Weigher<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

/// Typed values in process memory, never serialized. A hit is one lookup and one `V::clone`, so
/// put a large value in an `Arc`.
///
/// It keeps the promise for one cache and its clones. A load that takes over 60 s is not stored.
/// Memory is allocated as it is used, and values that have expired make room before any other is
/// evicted.
///
/// ```
/// use cascache::{Cache, MemoryStore};
///
/// let store = MemoryStore::weighted(64 << 20, |key, page: &String| (key.len() + page.len()) as u64);
/// let pages = Cache::builder("page").build(store)?;
/// # Ok::<(), cascache::Error>(())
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
    /// A value of up to 45% of the capacity is always stored. A heavier one may be
    /// [rejected](WriteOutcome::Rejected). The list of a derived value's sources is not weighed.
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
        let count = self.capacity.shards();
        let shards = Shards::new(self.capacity, count, || Pending {
            versions: VersionTable::new(pending / count),
            tokens: TokenSequence::default(),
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
    shards: Shards<LocalValue<V>, Pending>,
    weigher: Weigher<V>,
    scope: Scope,
}

/// A key's version is beside its value or, while it has none, pending: never both. Loads and holds
/// thus neither evict values nor are evicted by them.
type MemoryShard<V> = shards::Shard<LocalValue<V>, Pending>;

struct Pending {
    versions: VersionTable,
    /// These versions never leave the process.
    tokens: TokenSequence,
}

impl<V> MemoryShard<V> {
    fn state(&self, key: &str, now: Duration) -> VersionState {
        match self.map.get(key, now) {
            Some(item) => VersionState::Current(item.value.token),
            None => self.extra.versions.state(key, now),
        }
    }

    fn reserve(&mut self, key: &str, now: Duration) -> VersionState {
        match self.map.get_even_expired(key) {
            Some(item) if now < item.until => return VersionState::Current(item.value.token),
            // It has expired, but must go: a thread that read the clock earlier could still serve it.
            Some(_) => {
                self.map.remove(key);
            }
            None => {}
        }
        let Pending { versions, tokens } = &mut self.extra;
        versions.reserve(key, now, RESERVATION, || tokens.mint())
    }
}

impl<V: Clone> Memory<V> {
    fn hit(&self, key: &str, now: Duration) -> Option<Hit<V>> {
        self.shards.get(key, now, |item| item.value.hit(item.value.value.clone()))
    }

    fn read_one(&self, key: &str, intent: Intent, now: Duration) -> Found<V> {
        if let Some(hit) = self.hit(key, now) {
            return Found::Hit(hit);
        }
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
            value: LocalValue::new(&self.scope, fill.value.clone(), token, fill.metadata),
            until: now + fill.ttl.as_duration(),
            weight,
        };
        let mut evicted = Vec::new();
        let mut shard = self.shards.write_with_room(key, weight, now, &mut evicted);
        let fits = shard.map.admits(weight);
        let is_current = (fits && shard.extra.versions.take(key, token, now))
            || shard.state(key, now) == VersionState::Current(token);
        if !is_current {
            return WriteOutcome::VersionMismatch;
        }
        if !fits {
            return WriteOutcome::Rejected;
        }
        shard.map.insert(key, item, &mut evicted);
        WriteOutcome::Stored
    }

    fn revoke_now(&self, what: Revocation<'_>) -> Result<(), Error> {
        match what {
            Revocation::Keys(keys)
            | Revocation::Hold { keys, .. }
            | Revocation::Release { keys, .. } => {
                for key in keys {
                    let mut shard = self.shards.write(key);
                    shard.extra.versions.revoke(key, what, || self.scope.now());
                    let value = shard.map.remove(key);
                    drop(shard);
                    drop(value);
                }
            }
            Revocation::Versions(versions) => {
                for &(key, token) in versions {
                    self.shards.write(key).map.remove_if(key, |item| item.value.token == token);
                }
            }
            Revocation::Namespace => {
                for mut shard in self.shards.write_each() {
                    shard.extra.versions.clear("");
                    let values = shard.map.drain();
                    drop(shard);
                    drop(values);
                }
            }
            _ => return Err(what.unsupported()),
        }
        Ok(())
    }
}

impl<V: Clone + Send + Sync + 'static> Store<V> for Memory<V> {
    fn peek(&self, key: &str, now: Duration) -> Option<V> {
        self.shards.get(key, now, |item| item.value.value.clone())
    }

    fn peek_derived(&self, key: &str, now: Duration) -> Option<(V, Arc<SourceList>)> {
        let look = |item: &Item<LocalValue<V>>| {
            Some((item.value.value.clone(), item.value.sources.clone()?))
        };
        self.shards.get(key, now, look)?
    }

    fn peek_version(&self, key: &str, now: Duration) -> Option<(Token, Duration)> {
        if let VersionState::Current(token) = self.shards.read(key).state(key, now) {
            Some((token, now))
        } else {
            None
        }
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        let now = self.scope.now();
        Box::pin(ready(Ok(keys.iter().map(|key| self.shards.read(key).state(key, now)).collect())))
    }

    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        let now = self.scope.now();
        for &(key, token, ttl) in versions {
            self.shards.write(key).extra.versions.confirm(key, token, now, ttl.as_duration());
        }
        Box::pin(ready(Ok(())))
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
