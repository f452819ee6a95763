//! Expiring maps that share one capacity, each under a lock of its own.
//!
//! The sharding is ours, not quick_cache's, so that a version check and an insert happen under one
//! lock. Capacity moves to where it is needed: a full shard takes what others have free or expired
//! before it evicts, and grows for an item that is heavier than its share.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cascache_core::internal::{Sharded, nanos};

use crate::map::{Evicted, ExpiringMap, Item, Lending, max_weight};

/// The most shards that a store has by default, and that a full one asks for room.
const MAX_SHARDS: usize = 64;
/// How many expired items a write frees even if it needs no room.
const FREED_BY_A_WRITE: usize = 4;

/// The bound of a whole store.
#[derive(Debug, Clone, Copy)]
pub enum Capacity {
    /// So many entries.
    Count(usize),
    /// So much weight.
    Weight(u64),
}

impl Capacity {
    /// How many shards suit it.
    pub fn shards(self) -> usize {
        match self {
            Self::Count(count) => (count / 1_024).clamp(1, MAX_SHARDS),
            Self::Weight(weight) => (weight / (4 << 20)).clamp(1, 16) as usize,
        }
    }
}

/// One map, and whatever else its store keeps under the same lock.
#[derive(Debug)]
pub struct Shard<V, X> {
    /// The items.
    pub map: ExpiringMap<V>,
    /// The rest.
    pub extra: X,
}

/// A bounded store of expiring items.
#[derive(Debug)]
pub struct Shards<V, X = ()> {
    shards: Sharded<Shard<V, X>>,
    /// For each shard, from when on it may have room to spare.
    offers: Arc<[AtomicU64]>,
    /// The capacity of a shard that has all that the others can lend.
    max_share: u64,
}

impl<V, X> Shards<V, X> {
    /// An empty store of `count` shards, each with an `extra`.
    pub fn new(capacity: Capacity, count: usize, mut extra: impl FnMut() -> X) -> Self {
        let (total, least) = match capacity {
            Capacity::Count(total) => (total as u64, 1),
            Capacity::Weight(total) => (total, (total / count as u64).div_ceil(256)),
        };
        // quick_cache adds weights without checking for overflow.
        let total = total.min(u64::MAX / 4);
        let share = total / count as u64;
        let remainder = total % count as u64;
        let floor = share.div_ceil(2);
        let offers: Arc<[_]> = (0..count).map(|_| AtomicU64::new(0)).collect();
        let shards = Sharded::from_fn(count, |place| {
            let lending = Lending { floor, least, offers: (Arc::clone(&offers), place) };
            let share = share + u64::from((place as u64) < remainder);
            Shard { map: ExpiringMap::new(share, lending), extra: extra() }
        });
        Self { shards, offers, max_share: total - floor * (count as u64 - 1) }
    }

    /// Looks at the live item under `key`. One that has expired is freed.
    #[inline]
    pub fn get<R>(&self, key: &str, now: Duration, look: impl FnOnce(&Item<V>) -> R) -> Option<R> {
        let shard = self.read(key);
        let item = shard.map.get_even_expired(key)?;
        if now < item.until {
            return Some(look(item));
        }
        drop(shard);
        self.free_expired(key, now);
        None
    }

    #[cold]
    fn free_expired(&self, key: &str, now: Duration) {
        let expired = self.write(key).map.remove_if(key, |item| item.until <= now);
        drop(expired);
    }

    /// Locks the shard of `key` for writing, once it has as much room for an item of `weight` under
    /// that key as can be made without evicting what is live. Adds what had expired to `evicted`.
    pub fn write_with_room(
        &self,
        key: &str,
        weight: u64,
        now: Duration,
        evicted: &mut Evicted<V>,
    ) -> impl DerefMut<Target = Shard<V, X>> + use<'_, V, X> {
        let place = self.shards.place_of(key);
        let weight = weight.max(1);
        let mut shard = self.shards.write_at(place);
        evicted.extend(std::iter::from_fn(|| shard.map.pop_expired(now)).take(FREED_BY_A_WRITE));
        if (shard.map.room() >= weight && shard.map.admits(weight))
            || weight > max_weight(self.max_share)
        {
            return shard;
        }
        let wanted = weight.saturating_sub(shard.map.weight_of(key));
        free_room(&mut shard.map, wanted, now, evicted);
        let required = if shard.map.admits(weight) {
            0
        } else {
            (weight + weight.div_ceil(8)).min(self.max_share) - shard.map.capacity()
        };
        let wanted = wanted.saturating_sub(shard.map.room()).max(required);
        if wanted == 0 || (required == 0 && self.lenders(place, now).next().is_none()) {
            return shard;
        }

        // One lock at a time, so that two shards can borrow from each other.
        drop(shard);
        let mut borrowed = self.borrow_spare(place, wanted, now, evicted);
        if borrowed < required {
            borrowed += self.borrow_by_evicting(place, required - borrowed);
        }
        let mut shard = self.shards.write_at(place);
        let capacity = shard.map.capacity() + borrowed;
        shard.map.set_capacity(capacity);
        shard
    }

    fn others(&self, place: usize) -> impl Iterator<Item = usize> + use<V, X> {
        (place + 1..self.offers.len()).chain(0..place).take(MAX_SHARDS)
    }

    fn lenders(&self, place: usize, now: Duration) -> impl Iterator<Item = usize> {
        let now = nanos(now);
        self.others(place).filter(move |other| self.offers[*other].load(Relaxed) <= now)
    }

    fn borrow_spare(
        &self,
        place: usize,
        wanted: u64,
        now: Duration,
        evicted: &mut Evicted<V>,
    ) -> u64 {
        let mut borrowed = 0;
        for lender in self.lenders(place, now) {
            let map = &mut self.shards.write_at(lender).map;
            let lacking = wanted - borrowed;
            free_room(map, lacking, now, evicted);
            // Taking half of the room spares the next writes the same errand.
            let lent = lacking.max(map.room() / 2).min(map.room()).min(map.lendable());
            map.set_capacity(map.capacity() - lent);
            borrowed += lent;
            if borrowed >= wanted {
                break;
            }
        }
        borrowed
    }

    /// The smallest shards give first: a large one has grown for a heavy item of its own.
    fn borrow_by_evicting(&self, place: usize, required: u64) -> u64 {
        let mut lenders: Vec<_> = self.others(place).collect();
        lenders.sort_by_cached_key(|lender| self.shards.write_at(*lender).map.capacity());
        let mut borrowed = 0;
        for lender in lenders {
            let map = &mut self.shards.write_at(lender).map;
            let lent = (required - borrowed).min(map.lendable());
            map.set_capacity(map.capacity() - lent);
            borrowed += lent;
        }
        borrowed
    }
}

/// Frees expired items until there is room for `weight`, or none are left.
fn free_room<V>(map: &mut ExpiringMap<V>, weight: u64, now: Duration, evicted: &mut Evicted<V>) {
    while map.room() < weight
        && let Some(expired) = map.pop_expired(now)
    {
        evicted.push(expired);
    }
}

impl<V, X> Deref for Shards<V, X> {
    type Target = Sharded<Shard<V, X>>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.shards
    }
}
