//! The sharded, bounded, expiring map under all three kinds of state.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, thread};

use cascache_core::backend::Ttl;
use cascache_core::internal::Sharded;
use cascache_core::{Error, ErrorKind};
use cascache_quickcache::internal::{Capacity, Item, Shelf};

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
    shelves: Sharded<Shelf<T>>,
    pub(crate) options: Options,
    upkeep: Upkeep<T>,
    /// The sweeper ends when this is dropped.
    _sweeper: mpsc::Sender<Infallible>,
}

/// One key's place, under its shard's lock. Whatever is in it is live.
pub(crate) struct Slot<'a, T> {
    shelf: &'a mut Shelf<T>,
    key: &'a str,
    pub(crate) now: Duration,
    evicted: Evicted<T>,
}

/// Entries to [`report`](Table::report) once no lock is held.
#[must_use]
pub(crate) struct Evicted<T>(Vec<(Box<str>, Item<T>)>);

impl<T: Send + Sync + 'static> Table<T> {
    pub(crate) fn start(options: Options, upkeep: Upkeep<T>) -> Result<Arc<Self>, Error> {
        let interval = Ttl::from_option("sweep_interval", options.sweep_interval)?.as_duration();
        let shelves = match (options.capacity, options.shards) {
            (0, _) => return Err(Error::bad_option("capacity", "must be above zero")),
            (capacity, None) => Capacity::Count(capacity).shard(|share, _| Shelf::new(share)),
            (capacity, Some(shards)) if (1..=capacity.min(65_536)).contains(&shards) => {
                Sharded::new(shards, || Shelf::new((capacity / shards) as u64))
            }
            _ => {
                return Err(Error::bad_option(
                    "shards",
                    "must be from 1 to 65,536, and at most `capacity`",
                ));
            }
        };
        let (_sweeper, stopped) = mpsc::channel();
        let table = Arc::new(Self { shelves, options, upkeep, _sweeper });
        let weak = Arc::downgrade(&table);
        let sweep = move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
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
        self.shelves.read(key).get(key, now).map(|item| look(&item.value, now))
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
        let (now, mut shelf) = (self.now(), self.shelves.write(key));
        let expired = shelf.remove_if(key, |item| item.until <= now);
        let evicted = Evicted(expired.map(|item| (key.into(), item)).into_iter().collect());
        let mut slot = Slot { shelf: &mut shelf, key, now, evicted };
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
        for mut shelf in self.shelves.write_each() {
            let entries = shelf.drain();
            drop((shelf, entries));
        }
    }

    fn sweep(&self) {
        for mut shelf in self.shelves.write_each() {
            let now = self.now();
            let due =
                shelf.iter().filter(|(_, item)| item.until <= now || self.upkeep.prune.is_some());
            let keys: Vec<Box<str>> = due.map(|(key, _)| key.into()).collect();
            let mut expired = Vec::new();
            for key in keys {
                match (shelf.remove_if(&key, |item| item.until <= now), self.upkeep.prune) {
                    (Some(item), _) => expired.push((key, item)),
                    (None, Some(prune)) => {
                        shelf.update(&key, |item| prune(&mut item.value, now));
                    }
                    (None, None) => {}
                }
            }
            drop(shelf);
            self.report(Evicted(expired));
        }
    }
}

impl<T> Slot<'_, T> {
    pub(crate) fn get(&self) -> Option<&Item<T>> {
        self.shelf.get(self.key, self.now)
    }

    pub(crate) fn update<R>(&mut self, change: impl FnOnce(&mut Item<T>) -> R) -> Option<R> {
        self.shelf.update(self.key, change)
    }

    pub(crate) fn put(&mut self, value: T, until: Duration) {
        let mut item = Some(Item { value, until, weight: 1 });
        self.update(|present| item.take().map(|item| *present = item));
        if let Some(item) = item {
            self.evicted.0.append(&mut self.shelf.insert(self.key, item));
        }
    }

    /// Tells whether there was an entry.
    pub(crate) fn remove(&mut self) -> bool {
        self.shelf.remove(self.key).is_some()
    }
}

impl<T> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.options.fmt(f)
    }
}
