//! A node's local copies, and the lease under which they may be served.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cascache_core::backend::Token;
use cascache_core::internal::{Drops, KeyGroup, LocalValue, Moment, nanos};
use cascache_quickcache::internal::{Capacity, Item, Shards};

use super::pace::Keeps;
use crate::board::Change;

/// What a version with no value weighs besides its key, on the assumption that weights are bytes.
const VERSION_WEIGHT: u64 = 64;

/// With no value, it is a version that Redis has confirmed, for the values derived from its key.
pub(super) type LocalCopy<V> = LocalValue<Option<V>>;

pub(super) type Weigher<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

pub(super) struct Copies<V> {
    capacity: Capacity,
    weigher: Weigher<V>,
    shards: Shards<LocalCopy<V>>,
    drops: Drops,
    /// In nanoseconds on the cache's clock.
    lease_until: AtomicU64,
}

/// When Redis was asked. A copy's life is counted from then, so that it ends before its record's.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    pub(super) time: Duration,
    moment: Moment,
}

impl Asked {
    pub(super) fn at(time: Duration) -> Self {
        Self { time, moment: Moment::now() }
    }
}

impl<V: Clone> Copies<V> {
    pub(super) fn new(capacity: Capacity, weigher: Weigher<V>) -> Self {
        let shards = Shards::new(capacity, capacity.shards(), || ());
        Self { capacity, weigher, shards, drops: Drops::default(), lease_until: AtomicU64::new(0) }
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
        look: impl FnOnce(&Item<LocalCopy<V>>) -> Option<R>,
    ) -> Option<R> {
        self.has_lease(now).then(|| self.shards.get(key, now, look)?)?
    }

    /// Whether the copies in `group` that were there after `moment` could still be served, had they not been
    /// evicted or expired. The lease comes first here too.
    #[inline]
    pub(super) fn is_unchanged_since(
        &self,
        group: KeyGroup,
        moment: Moment,
        now: Duration,
    ) -> bool {
        self.has_lease(now) && !self.drops.has_any_since(group, moment)
    }

    /// Keeps a copy unless its key has been dropped since Redis was `asked`: else an invalidation could
    /// land between the read and the copy, and be lost.
    pub(super) fn keep(&self, key: &str, value: LocalCopy<V>, asked: Asked, life: Duration) {
        let weight = match (&value.value, self.capacity) {
            (Some(value), _) => (self.weigher)(key, value),
            (None, Capacity::Weight(_)) => key.len() as u64 + VERSION_WEIGHT,
            (None, Capacity::Count(_)) => 1,
        };
        let mut evicted = Vec::new();
        let mut shard = self.shards.write_with_room(key, weight, asked.time, &mut evicted);
        if self.drops.has_any_since(KeyGroup::of(key), asked.moment) || !shard.map.admits(weight) {
            return;
        }
        let token = value.token;
        let until = asked.time + life;
        shard.map.insert(key, Item { value, until, weight }, &mut evicted);
        // What was derived from the copy that this one replaces must not count on it any longer.
        let is_cut_short = |old: &Item<LocalCopy<V>>| old.value.token != token || until < old.until;
        if evicted.iter().any(|(name, old)| name == key && is_cut_short(old)) {
            self.drops.record(key);
        }
    }

    pub(super) fn has_version(&self, key: &str, token: Token, now: Duration) -> bool {
        self.shards.get(key, now, |item| item.value.token) == Some(token)
    }

    /// Drops the copy of `key` unless it has the version that Redis has.
    pub(super) fn reconcile(&self, key: &str, current: Option<Token>) {
        let mut shard = self.shards.write(key);
        let outdated = shard.map.remove_if(key, |item| Some(item.value.token) != current);
        if outdated.is_some() {
            self.drops.record(key);
        }
        drop(shard);
        drop(outdated);
    }

    pub(super) fn drop_copies(&self, change: Change<'_>) {
        match change {
            Change::Keys(keys) => {
                for key in keys {
                    let mut shard = self.shards.write(key);
                    self.drops.record(key);
                    let copy = shard.map.remove(key);
                    drop(shard);
                    drop(copy);
                }
            }
            Change::Everything => {
                for mut shard in self.shards.write_each() {
                    // Noted again for each shard, since a reader may have confirmed a version in this one
                    // while the earlier ones were being emptied.
                    self.drops.record_any();
                    let copies = shard.map.drain();
                    drop(shard);
                    drop(copies);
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

    #[inline]
    fn has_lease(&self, now: Duration) -> bool {
        nanos(now) < self.lease_until.load(SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use cascache_core::backend::Scope;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3_600);

    fn now() -> Asked {
        Asked::at(Duration::ZERO)
    }

    fn keep(copies: &Copies<u32>, key: &str, asked: Asked, value: Option<u32>) {
        let copy = LocalCopy::new(&Scope::new("n"), value, Token::from_bits(1), &[]);
        copies.keep(key, copy, asked, HOUR);
    }

    #[test]
    fn what_was_read_before_an_invalidation_is_not_kept_after_it() {
        // A few other keys may share the group of the first.
        for (change, kept) in [(Change::Keys(vec!["0"]), 80..100), (Change::Everything, 0..1)] {
            let copies = Copies::new(Capacity::Count(4_096), Box::new(|_, _| 1));
            let asked = now();
            copies.drop_copies(change);
            (0..100).for_each(|key| keep(&copies, &key.to_string(), asked, Some(7)));
            copies.serve_until(HOUR);
            assert_eq!(copies.get("0", Duration::ZERO, |item| item.value.value), None);
            assert!(kept.contains(&copies.count()));
            let is_unchanged =
                |moment| copies.is_unchanged_since(KeyGroup::of("0"), moment, Duration::ZERO);
            assert_eq!([asked.moment, Moment::now()].map(is_unchanged), [false, true]);
        }
    }

    #[test]
    fn a_version_with_no_value_has_a_weight_too() {
        let copies = Copies::new(Capacity::Weight(10 * (VERSION_WEIGHT + 3)), Box::new(|_, _| 1));
        for key in (100..200).map(|key| key.to_string()) {
            keep(&copies, &key, now(), None);
        }
        assert!((9..=10).contains(&copies.count()));
    }

    #[test]
    fn another_version_or_a_shorter_life_counts_as_a_drop() {
        let copies = Copies::new(Capacity::Count(10), Box::new(|_, _| 1));
        copies.serve_until(HOUR);
        for (token, life, is_drop) in [(1, 2 * HOUR, false), (1, HOUR / 2, true), (2, HOUR, true)] {
            keep(&copies, "k", now(), None);
            let asked = now();
            let token = Token::from_bits(token);
            copies.keep("k", LocalCopy::new(&Scope::new("n"), Some(7), token, &[]), asked, life);
            assert_eq!(
                copies.is_unchanged_since(KeyGroup::of("k"), asked.moment, Duration::ZERO),
                !is_drop
            );
        }
    }

    #[test]
    fn a_copy_stays_only_if_redis_has_its_version() {
        let copies = Copies::new(Capacity::Count(10), Box::new(|_, _| 1));
        copies.serve_until(HOUR);
        for (current, stays) in [(Some(1), true), (Some(2), false), (None, false)] {
            let asked = now();
            keep(&copies, "k", asked, Some(7));
            copies.reconcile("k", current.map(Token::from_bits));
            let is_unchanged =
                copies.is_unchanged_since(KeyGroup::of("k"), asked.moment, Duration::ZERO);
            assert_eq!((is_unchanged, copies.count()), (stays, stays.into()));
        }
    }
}
