//! One shard of `quick_cache` with expiry.
//!
//! The sharding is ours: a version check and an insert then happen under one lock, and the largest
//! entry does not depend on the machine's number of cores.

use std::fmt;
use std::time::Duration;

use cascache_core::internal::Sharded;
use quick_cache::unsync::Cache;
use quick_cache::{DefaultHashBuilder, Lifecycle, Weighter};

/// The bound of a whole store.
#[derive(Debug, Clone, Copy)]
pub enum Capacity {
    /// So many entries.
    Count(usize),
    /// So much weight.
    Weight(u64),
}

impl Capacity {
    /// Splits the capacity among shards. `shard` gets its share, and the number of shards.
    pub fn shard<T>(self, mut shard: impl FnMut(u64, usize) -> T) -> Sharded<T> {
        let (total, shards) = match self {
            Self::Count(count) => (count as u64, (count as u64 / 1_024).clamp(1, 64)),
            // An entry must fit one shard, so these stay large.
            Self::Weight(weight) => (weight, (weight / (4 << 20)).clamp(1, 16)),
        };
        Sharded::new(shards as usize, || shard(total / shards, shards as usize))
    }
}

/// A value on a [`Shelf`].
pub struct Item<V> {
    /// The value.
    pub value: V,
    /// When it expires.
    pub until: Duration,
    /// What it counts against the capacity.
    pub weight: u64,
}

/// What an insert pushed out, for the caller to drop outside its lock.
pub type Evicted<V> = Vec<(Box<str>, Item<V>)>;

/// A bounded map whose entries expire.
pub struct Shelf<V>(Cache<Box<str>, Item<V>, Policy, DefaultHashBuilder, Policy>);

struct Policy;

impl<V> Weighter<Box<str>, Item<V>> for Policy {
    fn weight(&self, _key: &Box<str>, item: &Item<V>) -> u64 {
        // An entry of no weight would never be evicted.
        item.weight.max(1)
    }
}

impl<V> Lifecycle<Box<str>, Item<V>> for Policy {
    type RequestState = Evicted<V>;

    fn on_evict(&self, evicted: &mut Evicted<V>, key: Box<str>, item: Item<V>) {
        evicted.push((key, item));
    }
}

impl<V> Shelf<V> {
    /// An empty shelf for `capacity` of weight.
    pub fn new(capacity: u64) -> Self {
        // quick_cache adds weights without checking for overflow.
        Self(Cache::with(capacity.min(u64::MAX / 4), Policy, DefaultHashBuilder::default(), Policy))
    }

    /// The item under `key`, unless it has expired.
    #[inline]
    pub fn get(&self, key: &str, now: Duration) -> Option<&Item<V>> {
        self.0.get(key).filter(|item| now < item.until)
    }

    /// Changes the item under `key`, expired or not.
    pub fn update<T>(&mut self, key: &str, change: impl FnOnce(&mut Item<V>) -> T) -> Option<T> {
        self.0.get_mut(key).map(|mut item| change(&mut item))
    }

    /// Whether an item of `weight` would be kept. quick_cache drops in silence one that is heavier
    /// than its hot part, which is a little more than this.
    pub fn admits(&self, weight: u64) -> bool {
        let capacity = self.0.capacity();
        capacity > 0 && weight <= (capacity - capacity.div_ceil(16)).max(1)
    }

    /// Stores `item`. What it replaces is among the evicted.
    pub fn insert(&mut self, key: &str, item: Item<V>) -> Evicted<V> {
        let mut evicted = Vec::new();
        self.0.insert_with_lifecycle(key.into(), item, &mut evicted);
        evicted
    }

    /// Takes out the item under `key`, expired or not.
    pub fn remove(&mut self, key: &str) -> Option<Item<V>> {
        self.0.remove(key).map(|(_, item)| item)
    }

    /// Takes out the item under `key` if `condition` holds for it.
    pub fn remove_if(
        &mut self,
        key: &str,
        condition: impl FnOnce(&Item<V>) -> bool,
    ) -> Option<Item<V>> {
        self.0.remove_if(key, condition).map(|(_, item)| item)
    }

    /// The keys and items, expired or not.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Item<V>)> {
        self.0.iter().map(|(key, item)| (&**key, item))
    }

    /// Takes out everything.
    pub fn drain(&mut self) -> Evicted<V> {
        self.0.drain().collect()
    }
}

impl<V> fmt::Debug for Item<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Item").field("until", &self.until).finish_non_exhaustive()
    }
}

impl<V> fmt::Debug for Shelf<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shelf").field("len", &self.0.len()).finish_non_exhaustive()
    }
}
