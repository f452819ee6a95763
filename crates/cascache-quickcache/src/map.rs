//! One shard of `quick_cache`, with expiry.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cascache_core::internal::nanos;
use quick_cache::unsync::Cache;
use quick_cache::{Lifecycle, Weighter};
use smol_str::SmolStr;

use crate::deadlines::{Deadlines, NEVER, Nanos};
use crate::key::{ByDigest, Digest, Digester, Key, KeyRef};

/// A value in an [`ExpiringMap`].
pub struct Item<V> {
    /// The value.
    pub value: V,
    /// When it expires.
    pub until: Duration,
    /// What it counts against the capacity.
    pub weight: u64,
}

/// What has expired or was pushed out, for the caller to drop outside its lock.
pub type Evicted<V> = Vec<(SmolStr, Item<V>)>;

/// A bounded map whose entries expire.
pub struct ExpiringMap<V> {
    entries: Entries<V>,
    /// Each entry that expires is queued for no later than that. Tickets of entries that have gone
    /// stay until they are due, or outnumber the others.
    deadlines: Deadlines<(Digest, Ticket)>,
    digester: Digester,
    latest_ticket: Ticket,
    /// The most that rounding has taken from the hot part, as a share of the capacity.
    rounding: f64,
    lending: Lending,
}

/// The terms on which a map gives capacity to the others of its store.
pub(crate) struct Lending {
    /// The capacity that it keeps in any case.
    pub(crate) floor: u64,
    /// Less free room than this is not worth asking for.
    pub(crate) least: u64,
    /// Where the maps say from when on they may have room to spare, and this one's place there.
    pub(crate) offers: (Arc<[AtomicU64]>, usize),
}

type Entries<V> = Cache<Key, Ticketed<V>, MapRules, Digester, MapRules>;
type Ticket = u32;

struct Ticketed<V> {
    item: Item<V>,
    ticket: Ticket,
}

struct MapRules;

impl<V> Weighter<Key, Ticketed<V>> for MapRules {
    fn weight(&self, _key: &Key, entry: &Ticketed<V>) -> u64 {
        // An entry of no weight would never be evicted.
        entry.item.weight.max(1)
    }
}

impl<V> Lifecycle<Key, Ticketed<V>> for MapRules {
    type RequestState = Evicted<V>;

    fn on_evict(&self, evicted: &mut Evicted<V>, key: Key, entry: Ticketed<V>) {
        evicted.push((key.0, entry.item));
    }
}

/// The heaviest item that a map of `capacity` keeps. quick_cache drops in silence one that is
/// heavier than its hot part, which is a little more than this.
pub(crate) fn max_weight(capacity: u64) -> u64 {
    (capacity - capacity.div_ceil(16)).max(capacity.min(1))
}

/// The hot part starts at 97% of the capacity, which leaves this much above [`max_weight`].
const MAX_ROUNDING: f64 = 0.03;

fn rounding(capacity: u64) -> f64 {
    1.0 / capacity.max(1) as f64
}

fn entries<V>(capacity: u64, digester: &Digester) -> Entries<V> {
    Cache::with(capacity, MapRules, digester.clone(), MapRules)
}

impl<V> ExpiringMap<V> {
    pub(crate) fn new(capacity: u64, lending: Lending) -> Self {
        let digester = Digester::default();
        let map = Self {
            entries: entries(capacity, &digester),
            deadlines: Deadlines::default(),
            digester,
            latest_ticket: 0,
            rounding: rounding(capacity),
            lending,
        };
        map.update_offer();
        map
    }

    /// The item under `key`, unless it has expired.
    #[inline]
    pub fn get(&self, key: &str, now: Duration) -> Option<&Item<V>> {
        self.get_even_expired(key).filter(|item| now < item.until)
    }

    /// The item under `key`, expired or not.
    #[inline]
    pub fn get_even_expired(&self, key: &str) -> Option<&Item<V>> {
        self.entries.get(&KeyRef(key)).map(|entry| &entry.item)
    }

    /// Changes the item under `key`, expired or not. Its weight must stay.
    pub fn update<T>(&mut self, key: &str, change: impl FnOnce(&mut Item<V>) -> T) -> Option<T> {
        let mut entry = self.entries.get_mut(&KeyRef(key))?;
        let before = entry.item.until;
        let result = change(&mut entry.item);
        let expires_sooner = entry.item.until < before;
        drop(entry);
        if expires_sooner {
            self.queue(self.digester.digest(key));
            self.update_offer();
        }
        Some(result)
    }

    /// Whether an item of `weight` would be kept.
    pub fn admits(&self, weight: u64) -> bool {
        weight.max(1) <= max_weight(self.capacity())
    }

    /// Stores `item`. What it replaces is among the `evicted`.
    pub fn insert(&mut self, key: &str, item: Item<V>, evicted: &mut Evicted<V>) {
        let entry =
            Ticketed { ticket: self.new_ticket(self.digester.digest(key), item.until), item };
        self.entries.insert_with_lifecycle(Key(key.into()), entry, evicted);
        self.update_offer();
    }

    /// Takes out the item under `key`, expired or not.
    pub fn remove(&mut self, key: &str) -> Option<Item<V>> {
        self.remove_if(key, |_| true)
    }

    /// Takes out the item under `key` if `condition` holds for it.
    pub fn remove_if(
        &mut self,
        key: &str,
        condition: impl FnOnce(&Item<V>) -> bool,
    ) -> Option<Item<V>> {
        let (_, entry) = self.entries.remove_if(&KeyRef(key), |entry| condition(&entry.item))?;
        self.update_offer();
        Some(entry.item)
    }

    /// Takes out one item that has expired, if there is any.
    pub fn pop_expired(&mut self, now: Duration) -> Option<(SmolStr, Item<V>)> {
        let mut expired = None;
        while expired.is_none()
            && let Some((digest, ticket)) = self.deadlines.pop_due(nanos(now))
        {
            let key = ByDigest(digest, &self.digester);
            match self.entries.peek(&key).filter(|entry| entry.ticket == ticket) {
                Some(entry) if now < entry.item.until => self.queue(digest),
                Some(_) => expired = self.entries.remove(&key),
                None => {}
            }
        }
        self.update_offer();
        expired.map(|(key, entry)| (key.0, entry.item))
    }

    /// How many items it has, expired or not.
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// The keys, expired or not.
    pub fn keys(&self) -> impl Iterator<Item = &SmolStr> {
        self.entries.iter().map(|(key, _)| &key.0)
    }

    /// Takes out everything.
    pub fn drain(&mut self) -> Evicted<V> {
        self.deadlines = Deadlines::default();
        let drained = self.entries.drain().map(|(key, entry)| (key.0, entry.item)).collect();
        self.update_offer();
        drained
    }

    /// Gives an entry a new ticket, for the deadline that it has now.
    fn queue(&mut self, digest: Digest) {
        let digester = self.digester.clone();
        let key = ByDigest(digest, &digester);
        let Some(until) = self.entries.peek(&key).map(|entry| entry.item.until) else { return };
        let ticket = self.new_ticket(digest, until);
        self.entries.peek_mut(&key).into_iter().for_each(|mut entry| entry.ticket = ticket);
    }

    fn new_ticket(&mut self, key: Digest, until: Duration) -> Ticket {
        let Self { entries, deadlines, digester, .. } = self;
        if deadlines.len() > 2 * entries.len() + 16 {
            deadlines.retain(|&(key, ticket)| {
                entries.peek(&ByDigest(key, digester)).is_some_and(|it| it.ticket == ticket)
            });
        }
        self.latest_ticket = self.latest_ticket.wrapping_add(1);
        if nanos(until) < NEVER {
            self.deadlines.push(nanos(until), (key, self.latest_ticket));
        }
        self.latest_ticket
    }
}

/// Capacity, which the maps of one store pass among themselves.
impl<V> ExpiringMap<V> {
    pub(crate) fn capacity(&self) -> u64 {
        self.entries.capacity()
    }

    pub(crate) fn room(&self) -> u64 {
        self.capacity().saturating_sub(self.entries.weight())
    }

    /// What it could give away if it evicted all that is in the way.
    pub(crate) fn lendable(&self) -> u64 {
        self.capacity().saturating_sub(self.lending.floor)
    }

    pub(crate) fn weight_of(&self, key: &str) -> u64 {
        self.entries.peek(&KeyRef(key)).map_or(0, |entry| entry.item.weight.max(1))
    }

    pub(crate) fn set_capacity(&mut self, capacity: u64) {
        self.entries.set_capacity(capacity);
        // quick_cache rounds its hot part down at each change, until it would drop what we admit.
        self.rounding += rounding(capacity);
        if self.rounding > MAX_ROUNDING {
            self.rounding = rounding(capacity);
            let mut old = std::mem::replace(&mut self.entries, entries(capacity, &self.digester));
            old.drain().for_each(|(key, entry)| self.entries.insert(key, entry));
        }
        self.update_offer();
    }

    fn update_offer(&self) {
        let Lending { least, offers: (offers, place), .. } = &self.lending;
        let spare_from: Nanos = match self.lendable() {
            0 => NEVER,
            _ if self.room() >= *least => 0,
            _ => self.deadlines.earliest(),
        };
        // All shards read this line of memory, so it is written only when there is news.
        if offers[*place].load(Relaxed) != spare_from {
            offers[*place].store(spare_from, Relaxed);
        }
    }
}

impl<V> fmt::Debug for Item<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Item").field("until", &self.until).finish_non_exhaustive()
    }
}

impl<V> fmt::Debug for ExpiringMap<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExpiringMap").field("len", &self.entries.len()).finish_non_exhaustive()
    }
}
