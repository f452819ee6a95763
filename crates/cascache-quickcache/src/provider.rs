use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{AddOutcome, BoxFuture, Entry, SetOutcome, Ttl};
use cascache_core::internal::{Sharded, SystemClock};
use cascache_core::{Adder, Bytes, Clock, Error, Provider};

use crate::shelf::{Capacity, Item, Shelf};

/// Bytes in process memory, bounded by cost: a [`Provider`] with an [`Adder`].
///
/// Clones share their entries, so several caches can share one budget.
///
/// ```
/// use std::time::Duration;
/// use cascache_quickcache::QuickCacheProvider;
///
/// let provider = QuickCacheProvider::new(64 << 20).life_window(Duration::from_secs(60));
/// ```
#[derive(Clone)]
#[must_use]
pub struct QuickCacheProvider {
    shelves: Arc<Sharded<Shelf<Bytes>>>,
    life_window: Option<Ttl>,
    clock: Arc<dyn Clock>,
}

impl QuickCacheProvider {
    /// A provider whose entries cost at most `capacity` together: bytes, unless the cache has a
    /// [cost function](cascache_core::Builder::cost).
    ///
    /// The capacity is split among up to 16 shards of at least 4 Mi each, and an entry that would
    /// take nearly a whole shard is [rejected](SetOutcome::Rejected). With zero, every entry is.
    pub fn new(capacity: u64) -> Self {
        let shelves = Arc::new(Capacity::Weight(capacity).shard(|share, _| Shelf::new(share)));
        Self { shelves, life_window: None, clock: Arc::new(SystemClock) }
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
        self.shelves.read(key).get(key, now).map(|item| item.value.clone())
    }

    fn insert(&self, shelf: &mut Shelf<Bytes>, key: &str, entry: Entry) -> SetOutcome {
        if !shelf.admits(entry.cost) {
            return SetOutcome::Rejected;
        }
        let ttl = self.life_window.or(entry.ttl);
        let until = ttl.map_or(Duration::MAX, |ttl| self.clock.now() + ttl.as_duration());
        shelf.insert(key, Item { value: entry.bytes, until, weight: entry.cost });
        SetOutcome::Stored
    }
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
        Box::pin(ready(Ok(self.insert(&mut self.shelves.write(key), key, entry))))
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        self.shelves.write(key).remove(key);
        Box::pin(ready(Ok(())))
    }

    fn delete_if<'a>(
        &'a self,
        key: &'a str,
        expected: &'a [u8],
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.shelves.write(key).remove_if(key, |item| item.value == expected);
        Box::pin(ready(Ok(())))
    }

    fn adder(&self) -> Option<&dyn Adder> {
        Some(self)
    }
}

impl Adder for QuickCacheProvider {
    fn add<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<AddOutcome, Error>> {
        let mut shelf = self.shelves.write(key);
        let outcome = if shelf.get(key, self.clock.now()).is_some() {
            AddOutcome::Exists
        } else if self.insert(&mut shelf, key, entry) == SetOutcome::Stored {
            AddOutcome::Stored
        } else {
            AddOutcome::Rejected
        };
        Box::pin(ready(Ok(outcome)))
    }
}

impl fmt::Debug for QuickCacheProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QuickCacheProvider")
            .field("life_window", &self.life_window)
            .finish_non_exhaustive()
    }
}
