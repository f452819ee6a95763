//! The sharded, bounded, expiring map under all three kinds of state.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, iter, thread};

use cascache_core::backend::Ttl;
use cascache_core::{Error, ErrorKind};
use cascache_quickcache::internal::{self, Capacity, ExpiringMap, Item, Shards};

use crate::Options;

/// Why a value left memory without being deleted or replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// Its time was up.
    Expired,
    /// Its room was needed.
    Capacity,
}

pub(crate) type OnEvict<T> = Box<dyn Fn(&str, &T, Eviction) + Send + Sync>;

/// What differs between the kinds of state.
pub(crate) struct Upkeep<T> {
    pub(crate) on_evict: Option<OnEvict<T>>,
    /// Removes the expired parts of an entry that is still live.
    pub(crate) prune: Option<fn(&mut T, Duration)>,
}

impl<T> Default for Upkeep<T> {
    fn default() -> Self {
        Self { on_evict: None, prune: None }
    }
}

pub(crate) struct Table<T> {
    shards: Shards<T>,
    pub(crate) options: Options,
    upkeep: Upkeep<T>,
    /// Asks for a sweep. The sweeper ends when this is dropped.
    sweeper: mpsc::SyncSender<()>,
}

/// One key's place, under its shard's lock. Whatever is in it is live.
pub(crate) struct Slot<'a, T> {
    map: &'a mut ExpiringMap<T>,
    key: &'a str,
    pub(crate) now: Duration,
    evicted: Evicted<T>,
}

/// Entries to [`report`](Table::report) once no lock is held.
#[must_use]
pub(crate) struct Evicted<T>(internal::Evicted<T>);

impl<T: Send + Sync + 'static> Table<T> {
    pub(crate) fn start(options: Options, upkeep: Upkeep<T>) -> Result<Arc<Self>, Error> {
        let interval = Ttl::from_option("sweep_interval", options.sweep_interval)?.as_duration();
        let capacity = Capacity::Count(options.capacity);
        let count = match (options.capacity, options.shards) {
            (0, _) => return Err(Error::bad_option("capacity", "must be above zero")),
            (_, None) => capacity.shards(),
            (capacity, Some(shards)) if (1..=capacity.min(65_536)).contains(&shards) => shards,
            _ => {
                return Err(Error::bad_option(
                    "shards",
                    "must be from 1 to 65,536, and at most `capacity`",
                ));
            }
        };
        let (sweeper, requests) = mpsc::sync_channel(1);
        let shards = Shards::new(capacity, count, || ());
        let table = Arc::new(Self { shards, options, upkeep, sweeper });
        let weak = Arc::downgrade(&table);
        let sweep = move || {
            while requests.recv_timeout(interval) != Err(RecvTimeoutError::Disconnected) {
                Weak::upgrade(&weak).inspect(|table| table.sweep());
            }
        };
        thread::Builder::new().name("cascache-sweep".into()).spawn(sweep).map_err(|cause| {
            Error::new(ErrorKind::Config, "cannot start a thread to sweep expired state")
                .with_source(cause)
        })?;
        Ok(table)
    }
}

impl<T> Table<T> {
    #[inline]
    pub(crate) fn now(&self) -> Duration {
        self.options.clock.now()
    }

    /// Looks at the live entry under `key`, at the time that is passed along with it.
    #[inline]
    pub(crate) fn read<R>(&self, key: &str, look: impl FnOnce(&T, Duration) -> R) -> Option<R> {
        let now = self.now();
        if self.upkeep.on_evict.is_none() {
            return self.shards.get(key, now, |item| look(&item.value, now));
        }
        let shard = self.shards.read(key);
        let item = shard.map.get_even_expired(key)?;
        if item.until <= now {
            // The callback never runs on a reader's thread, so the sweeper frees it.
            let _ = self.sweeper.try_send(());
            return None;
        }
        Some(look(&item.value, now))
    }

    pub(crate) fn edit<R>(&self, key: &str, change: impl FnOnce(&mut Slot<'_, T>) -> R) -> R {
        let (result, evicted) = self.edit_quietly(key, change);
        self.report(evicted);
        result
    }

    /// [`edit`](Self::edit) for a caller that holds a lock of its own.
    pub(crate) fn edit_quietly<R>(
        &self,
        key: &str,
        change: impl FnOnce(&mut Slot<'_, T>) -> R,
    ) -> (R, Evicted<T>) {
        let now = self.now();
        let mut evicted = Vec::new();
        let map = &mut self.shards.write_with_room(key, 1, now, &mut evicted).map;
        evicted.extend(map.remove_if(key, |item| item.until <= now).map(|item| (key.into(), item)));
        let mut slot = Slot { map, key, now, evicted: Evicted(evicted) };
        (change(&mut slot), slot.evicted)
    }

    pub(crate) fn report(&self, evicted: Evicted<T>) {
        let Some(on_evict) = &self.upkeep.on_evict else { return };
        for (key, item) in evicted.0 {
            let why = if item.until <= self.now() { Eviction::Expired } else { Eviction::Capacity };
            // It may run on the sweeper or the write-behind task, which must go on. The panic hook has told of it.
            let _ = catch_unwind(AssertUnwindSafe(|| on_evict(&key, &item.value, why)));
        }
    }

    pub(crate) fn clear(&self) {
        for mut shard in self.shards.write_each() {
            let entries = shard.map.drain();
            drop(shard);
            drop(entries);
        }
    }

    fn sweep(&self) {
        for mut shard in self.shards.write_each() {
            let now = self.now();
            let expired = iter::from_fn(|| shard.map.pop_expired(now)).collect();
            if let Some(prune) = self.upkeep.prune {
                for key in shard.map.keys().cloned().collect::<Vec<_>>() {
                    shard.map.update(&key, |item| prune(&mut item.value, now));
                }
            }
            drop(shard);
            self.report(Evicted(expired));
        }
    }
}

impl<T> Slot<'_, T> {
    pub(crate) fn get(&self) -> Option<&Item<T>> {
        self.map.get(self.key, self.now)
    }

    pub(crate) fn update<R>(&mut self, change: impl FnOnce(&mut Item<T>) -> R) -> Option<R> {
        self.map.update(self.key, change)
    }

    pub(crate) fn put(&mut self, value: T, until: Duration) {
        let mut item = Some(Item { value, until, weight: 1 });
        self.update(|present| item.take().map(|item| *present = item));
        if let Some(item) = item {
            self.map.insert(self.key, item, &mut self.evicted.0);
        }
    }

    /// Tells whether there was an entry.
    pub(crate) fn remove(&mut self) -> bool {
        self.map.remove(self.key).is_some()
    }
}

impl<T> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.options.fmt(f)
    }
}
