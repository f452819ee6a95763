//! Shuttle runs the real cache under many schedules. The locks of `crate::sync` are shuttle's in
//! every unit test, so all other tests of this crate are integration tests.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::Duration;

use shuttle::future::{block_on, spawn, yield_now};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner};

use crate::backend::{BoxFuture, Entry, SetOutcome};
use crate::sync::{AtomicU32, Mutex};
use crate::{Bytes, Cache, Clock, Codec, Composed, Error, ErrorKind, LocalGenStore, Provider};

const SCHEDULES: usize = 3_000;

#[derive(Default)]
struct Map {
    entries: Mutex<HashMap<String, Bytes>>,
    down: bool,
}

impl Provider for Map {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        Box::pin(async move {
            yield_now().await;
            if self.down {
                return Err(Error::new(ErrorKind::Unavailable, "down"));
            }
            Ok(self.entries.lock().get(key).cloned())
        })
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        Box::pin(async move {
            yield_now().await;
            self.entries.lock().insert(key.into(), entry.bytes);
            Ok(SetOutcome::Stored)
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        self.entries.lock().remove(key);
        Box::pin(async { Ok(()) })
    }
}

struct OneByte;

impl Codec<u32> for OneByte {
    fn encode(&self, value: &u32) -> Result<Vec<u8>, Error> {
        Ok(vec![*value as u8])
    }

    fn decode(&self, bytes: Bytes) -> Result<u32, Error> {
        Ok(bytes[0].into())
    }
}

/// Time that passes only for those who wait for it, after the other tasks have had some turns.
#[derive(Default)]
struct Impatient(Mutex<Duration>);

impl Clock for Impatient {
    fn now(&self) -> Duration {
        *self.0.lock()
    }

    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            yield_now().await;
            let mut now = self.0.lock();
            *now = deadline.max(*now);
        })
    }
}

/// Time that stands still, so that no waiter ever loads beside another.
struct Stopped;

impl Clock for Stopped {
    fn now(&self) -> Duration {
        Duration::ZERO
    }

    fn sleep_until(&self, _: Duration) -> BoxFuture<'_, ()> {
        Box::pin(std::future::pending())
    }
}

/// A database of one row, which only grows, and a cache in front of it.
struct World {
    cache: Cache<u32>,
    row: AtomicU32,
    confirmed: AtomicU32,
    loads: AtomicU32,
}

impl World {
    fn new(provider: Map, clock: impl Clock) -> Arc<Self> {
        let store = Composed::new(provider, OneByte).gen_store(LocalGenStore::new(8));
        let cache = Cache::builder("rows").clock(clock).build(store).unwrap();
        let zero = || AtomicU32::new(0);
        Arc::new(Self { cache, row: zero(), confirmed: zero(), loads: zero() })
    }

    async fn load(&self) -> Result<u32, Infallible> {
        self.loads.fetch_add(1, SeqCst);
        let row = self.row.load(SeqCst);
        yield_now().await;
        Ok(row)
    }

    async fn read(self: Arc<Self>) {
        let confirmed = self.confirmed.load(SeqCst);
        let row = self.cache.get_or_load("key", || self.load()).await.unwrap();
        assert!(row >= confirmed, "read row {row} after {confirmed} was confirmed");
    }

    async fn read_batch(self: Arc<Self>) {
        let confirmed = self.confirmed.load(SeqCst);
        let load = |_| async { self.load().await.map(|row| [("key".to_owned(), row)]) };
        let row = self.cache.get_or_load_many(&["other", "key"], load).await.unwrap()["key"];
        assert!(row >= confirmed, "read row {row} after {confirmed} was confirmed");
    }

    /// A read that is dropped at its third poll, which is when it leads a load.
    async fn cancelled_read(self: Arc<Self>) {
        let mut read = pin!(self.read());
        for _ in 0..2 {
            if poll_fn(|context| Poll::Ready(read.as_mut().poll(context))).await.is_ready() {
                return;
            }
            yield_now().await;
        }
    }

    async fn invalidate(self: Arc<Self>) {
        let row = self.row.fetch_add(1, SeqCst) + 1;
        self.cache.invalidate("key").await.unwrap();
        self.confirmed.fetch_max(row, SeqCst);
        self.read().await;
    }

    async fn clear(self: Arc<Self>) {
        let row = self.row.fetch_add(1, SeqCst) + 1;
        self.cache.clear().await.unwrap();
        self.confirmed.fetch_max(row, SeqCst);
        self.read_batch().await;
    }
}

fn explore(scenario: fn()) {
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), Config::new()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(1, 4, SCHEDULES), Config::new()).run(scenario);
}

fn fill_against_invalidate_against_clear(provider: Map, clock: impl Clock) {
    let world = World::new(provider, clock);
    let tasks = [
        spawn(world.clone().cancelled_read()),
        spawn(world.clone().read()),
        spawn(world.clone().invalidate()),
        spawn(world.clone().clear()),
    ];
    for task in tasks {
        block_on(task).unwrap();
    }
    block_on(spawn(world.clone().read())).unwrap();
    assert!(world.cache.has_no_flights());
}

#[test]
fn no_schedule_reads_a_stale_row() {
    explore(|| fill_against_invalidate_against_clear(Map::default(), Stopped));
}

#[test]
fn no_schedule_shares_a_stale_load_while_the_store_is_down() {
    explore(|| {
        fill_against_invalidate_against_clear(Map { down: true, ..Map::default() }, Stopped)
    });
}

#[test]
fn no_schedule_of_loads_side_by_side_reads_a_stale_row() {
    explore(|| fill_against_invalidate_against_clear(Map::default(), Impatient::default()));
    explore(|| {
        fill_against_invalidate_against_clear(
            Map { down: true, ..Map::default() },
            Impatient::default(),
        )
    });
}

/// Shuttle fails a schedule in which every task waits.
#[test]
fn no_schedule_leaves_a_caller_behind_a_load_that_waits_for_it() {
    explore(|| {
        let world = World::new(Map::default(), Impatient::default());
        let nested = |own: &'static str, other: &'static str| {
            let world = world.clone();
            spawn(async move {
                let load = || world.cache.get_or_load(other, || world.load());
                world.cache.get_or_load(own, load).await.unwrap();
            })
        };
        for task in
            [nested("key", "other"), nested("other", "key"), spawn(world.clone().invalidate())]
        {
            block_on(task).unwrap();
        }
        assert!(world.cache.has_no_flights());
    });
}

#[test]
fn no_schedule_loads_a_cold_key_twice() {
    explore(|| {
        let world = World::new(Map::default(), Stopped);
        for task in [(); 3].map(|()| spawn(world.clone().read())) {
            block_on(task).unwrap();
        }
        assert_eq!(world.loads.load(SeqCst), 1);
    });
}
