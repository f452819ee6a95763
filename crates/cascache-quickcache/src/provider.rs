use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{AddOutcome, BoxFuture, Entry, SetOutcome, Ttl};
use cascache_core::internal::SystemClock;
use cascache_core::{Adder, Bytes, Clock, Error, Provider};

use crate::map::Item;
use crate::shards::{Capacity, Shards};

/// Bytes in process memory, bounded by cost: a [`Provider`] with an [`Adder`].
///
/// Clones share their entries, so several caches can share one budget.
///
/// ```
/// use std::time::Duration;
/// use cascache::QuickCacheProvider;
///
/// let provider = QuickCacheProvider::new(64 << 20).life_window(Duration::from_secs(60));
/// ```
#[derive(Clone)]
#[must_use]
pub struct QuickCacheProvider {
    shards: Arc<Shards<Bytes>>,
    life_window: Option<Ttl>,
    clock: Arc<dyn Clock>,
}

impl QuickCacheProvider {
    /// A provider whose entries cost at most `capacity` together: bytes, unless the cache has a
    /// [cost function](cascache_core::Builder::cost).
    ///
    /// An entry of up to 45% of the capacity is always stored, and a heavier one may be
    /// [rejected](SetOutcome::Rejected). Entries that have expired make room before any other.
    pub fn new(capacity: u64) -> Self {
        let capacity = Capacity::Weight(capacity);
        let shards = Arc::new(Shards::new(capacity, capacity.shards(), || ()));
        Self { shards, life_window: None, clock: Arc::new(SystemClock) }
    }

    /// Keeps every entry for `window`, at least a millisecond, and ignores per-entry TTLs.
    pub fn life_window(self, window: Duration) -> Self {
        Self { life_window: Some(Ttl::new(window)), ..self }
    }

    /// Replaces the clock by which entries expire.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }

    fn read(&self, key: &str, now: Duration) -> Option<Bytes> {
        self.shards.get(key, now, |item| item.value.clone())
    }

    fn insert(&self, key: &str, entry: Entry, existing: Existing) -> AddOutcome {
        let now = self.clock.now();
        let mut evicted = Vec::new();
        let map = &mut self.shards.write_with_room(key, entry.cost, now, &mut evicted).map;
        if existing == Existing::Keep && map.get(key, now).is_some() {
            return AddOutcome::Exists;
        }
        if !map.admits(entry.cost) {
            return AddOutcome::Rejected;
        }
        let ttl = self.life_window.or(entry.ttl);
        let until = ttl.map_or(Duration::MAX, |ttl| now + ttl.as_duration());
        map.insert(key, Item { value: entry.bytes, until, weight: entry.cost }, &mut evicted);
        AddOutcome::Stored
    }
}

/// What an insert does with an entry that is there already.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Existing {
    Keep,
    Replace,
}

impl Provider for QuickCacheProvider {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        Box::pin(ready(Ok(self.read(key, self.clock.now()))))
    }

    fn get_many<'a>(
        &'a self,
        keys: &'a [String],
    ) -> BoxFuture<'a, Result<Vec<Option<Bytes>>, Error>> {
        let now = self.clock.now();
        Box::pin(ready(Ok(keys.iter().map(|key| self.read(key, now)).collect())))
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        let stored = self.insert(key, entry, Existing::Replace) == AddOutcome::Stored;
        Box::pin(ready(Ok(if stored { SetOutcome::Stored } else { SetOutcome::Rejected })))
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        self.shards.write(key).map.remove(key);
        Box::pin(ready(Ok(())))
    }

    fn delete_if<'a>(
        &'a self,
        key: &'a str,
        expected: &'a [u8],
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.shards.write(key).map.remove_if(key, |item| item.value == expected);
        Box::pin(ready(Ok(())))
    }

    fn adder(&self) -> Option<&dyn Adder> {
        Some(self)
    }
}

impl Adder for QuickCacheProvider {
    fn add<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<AddOutcome, Error>> {
        Box::pin(ready(Ok(self.insert(key, entry, Existing::Keep))))
    }
}

impl fmt::Debug for QuickCacheProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QuickCacheProvider")
            .field("life_window", &self.life_window)
            .finish_non_exhaustive()
    }
}
