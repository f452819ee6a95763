//! A node's local copies, and the lease under which they may be served.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cascache_core::backend::Token;
use cascache_core::internal::LocalValue;
use cascache_quickcache::internal::{Capacity, Item, Shards, nanos};

use super::pace::Keeps;
use crate::board::Change;

/// Keys share local versions, which keeps those bounded. A clash only costs a copy.
const VERSIONS_PER_SHARD: usize = 256;

/// What a version with no value weighs besides its key, on the assumption that weights are bytes.
const VERSION_WEIGHT: u64 = 64;

/// With no value, it is a version that Redis has confirmed, for the values derived from its key.
pub(super) type LocalCopy<V> = LocalValue<Option<V>>;

pub(super) type Weigher<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

pub(super) struct Copies<V> {
    capacity: Capacity,
    weigher: Weigher<V>,
    shards: Shards<LocalCopy<V>, Box<[u64; VERSIONS_PER_SHARD]>>,
    /// In nanoseconds on the cache's clock.
    lease_until: AtomicU64,
}

/// A key's local version. It is taken before Redis is asked, and a copy is kept only if it has not
/// changed: else an invalidation could land between the read and the copy, and be lost.
#[derive(Clone, Copy)]
pub(super) struct LocalVersion(u64);

impl<V: Clone> Copies<V> {
    pub(super) fn new(capacity: Capacity, weigher: Weigher<V>) -> Self {
        let shards = Shards::new(capacity, capacity.shards(), || Box::new([0; VERSIONS_PER_SHARD]));
        Self { capacity, weigher, shards, lease_until: AtomicU64::new(0) }
    }

    pub(super) fn keeps(&self) -> Keeps {
        match self.capacity {
            Capacity::Count(0) | Capacity::Weight(0) => Keeps::Nothing,
            _ => Keeps::Copies,
        }
    }

    /// The lease first and the copy second: the other way round, a renewal could drop the copy and
    /// extend the lease in between.
    #[inline]
    pub(super) fn get<R>(
        &self,
        key: &str,
        now: Duration,
        look: impl FnOnce(&LocalCopy<V>) -> Option<R>,
    ) -> Option<R> {
        if nanos(now) >= self.lease_until.load(SeqCst) {
            return None;
        }
        self.shards.get(key, now, |item| look(&item.value))?
    }

    pub(super) fn version(&self, key: &str) -> LocalVersion {
        LocalVersion(self.shards.read(key).extra[self.version_index(key)])
    }

    pub(super) fn keep(
        &self,
        key: &str,
        version: LocalVersion,
        value: LocalCopy<V>,
        until: Duration,
        now: Duration,
    ) {
        let weight = match (&value.value, self.capacity) {
            (Some(value), _) => (self.weigher)(key, value),
            (None, Capacity::Weight(_)) => key.len() as u64 + VERSION_WEIGHT,
            (None, Capacity::Count(_)) => 1,
        };
        let mut evicted = Vec::new();
        let mut shard = self.shards.write_with_room(key, weight, now, &mut evicted);
        if shard.extra[self.version_index(key)] == version.0 && shard.map.admits(weight) {
            shard.map.insert(key, Item { value, until, weight }, &mut evicted);
        }
    }

    /// Drops the copy of `key` unless it has the version that Redis has. Tells whether one is left.
    pub(super) fn reconcile(&self, key: &str, current: Option<Token>, now: Duration) -> bool {
        let mut shard = self.shards.write(key);
        let outdated = shard.map.remove_if(key, |item| Some(item.value.token) != current);
        let is_left = shard.map.get(key, now).is_some();
        drop((shard, outdated));
        is_left
    }

    pub(super) fn drop_copies(&self, change: Change<'_>) {
        match change {
            Change::Keys(keys) => {
                for key in keys {
                    let mut shard = self.shards.write(key);
                    shard.extra[self.version_index(key)] += 1;
                    let copy = shard.map.remove(key);
                    drop((shard, copy));
                }
            }
            Change::Everything => {
                for mut shard in self.shards.write_each() {
                    shard.extra.iter_mut().for_each(|version| *version += 1);
                    let copies = shard.map.drain();
                    drop((shard, copies));
                }
            }
        }
    }

    pub(super) fn count(&self) -> usize {
        self.shards.write_each().map(|shard| shard.map.count()).sum()
    }

    pub(super) fn serve_until(&self, until: Duration) {
        self.lease_until.store(nanos(until), SeqCst);
    }

    fn version_index(&self, key: &str) -> usize {
        self.shards.hash(key) as usize % VERSIONS_PER_SHARD
    }
}

#[cfg(test)]
mod tests {
    use cascache_core::backend::Scope;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3_600);

    fn keep(copies: &Copies<u32>, key: &str, version: LocalVersion, value: Option<u32>) {
        let copy = LocalCopy::new(&Scope::new("n"), value, Token::from_bits(1), &[]);
        copies.keep(key, version, copy, HOUR, Duration::ZERO);
    }

    #[test]
    fn what_was_read_before_an_invalidation_is_not_kept_after_it() {
        let keys: Vec<_> = (0..100).map(|key| key.to_string()).collect();
        // A few other keys may share the local version of the first.
        for (change, kept) in [(Change::Keys(vec!["0"]), 80..100), (Change::Everything, 0..1)] {
            let copies = Copies::new(Capacity::Count(1_000), Box::new(|_, _| 1));
            let versions: Vec<_> = keys.iter().map(|key| copies.version(key)).collect();
            copies.drop_copies(change);
            keys.iter()
                .zip(versions)
                .for_each(|(key, version)| keep(&copies, key, version, Some(7)));
            copies.serve_until(HOUR);
            assert_eq!(copies.get("0", Duration::ZERO, |copy| copy.value), None);
            assert!(kept.contains(&copies.count()));
        }
    }

    #[test]
    fn a_version_with_no_value_has_a_weight_too() {
        let copies = Copies::new(Capacity::Weight(10 * (VERSION_WEIGHT + 3)), Box::new(|_, _| 1));
        for key in (100..200).map(|key| key.to_string()) {
            keep(&copies, &key, copies.version(&key), None);
        }
        assert!((9..=10).contains(&copies.count()));
    }

    #[test]
    fn a_copy_stays_only_if_redis_has_its_version() {
        let copies = Copies::new(Capacity::Count(10), Box::new(|_, _| 1));
        for (current, stays) in [(Some(1), true), (Some(2), false), (None, false)] {
            keep(&copies, "k", copies.version("k"), Some(7));
            let is_left = copies.reconcile("k", current.map(Token::from_bits), Duration::ZERO);
            assert_eq!((is_left, copies.count()), (stays, stays.into()));
        }
    }
}
