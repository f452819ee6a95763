//! Shared loads.
//!
//! Callers that miss the same key under the same version take a [`Seat`] on one flight. One of them
//! leads: it runs its loader while the rest wait for the result.
//!
//! Sharing by key alone would be stale: A starts to load; B commits and invalidates; C misses and
//! is handed A's old row. C's version differs from A's, which keeps them apart. Callers with no
//! version have nothing to tell them apart, so they accept only a load that began after they came.

use std::collections::{BTreeMap, HashMap};
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Waker};
use std::{mem, thread};

use crate::backend::Token;
use crate::sync::{AtomicU32, Mutex, Sharded};

/// A waiter that has seen this many loads fail stops queueing behind the next.
const FAILURES_TO_RELEASE: u64 = 2;
const SHARDS: usize = if cfg!(test) { 1 } else { 16 };
const FILL_COUNTERS: usize = if cfg!(test) { 1 } else { 4_096 };

type FlightId = (Arc<str>, Option<Token>);
type Table<V> = HashMap<FlightId, Arc<Mutex<Flight<V>>>>;

pub(crate) struct Flights<V> {
    tables: Sharded<Table<V>>,
    fills: Box<[AtomicU32]>,
}

/// How many loads of keys that hash alike had been stored at some moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mark(u32);

struct Flight<V> {
    seats: usize,
    next_seat: u64,
    /// Loads are numbered from 1 as they start.
    latest_load: u64,
    loading: bool,
    failures: u64,
    /// The latest load that succeeded, and its value if the key exists.
    landed: Option<(u64, Option<V>)>,
    waiters: BTreeMap<u64, Waker>,
}

/// What a seated caller should do next.
pub(crate) enum Turn<V> {
    /// Take another caller's result.
    Shared(Option<V>),
    /// Run its own loader, then [`land`](Seat::land) or [`fail`](Seat::fail).
    Load,
}

/// A caller's place on a flight. If a leader drops it, a waiter takes over.
pub(crate) struct Seat<'a, V> {
    flights: &'a Flights<V>,
    id: FlightId,
    flight: Arc<Mutex<Flight<V>>>,
    number: u64,
    earliest_load: u64,
    failures_before: u64,
    leading: bool,
}

impl<V> Flights<V> {
    pub(crate) fn new() -> Self {
        let fills = (0..FILL_COUNTERS).map(|_| AtomicU32::new(0)).collect();
        Self { tables: Sharded::new(SHARDS, HashMap::new), fills }
    }

    /// A load can be stored and its flight gone between a caller's miss and its `join`. A caller
    /// whose mark has changed since before the miss reads again, instead of loading a second time.
    pub(crate) fn mark(&self, key: &str) -> Mark {
        Mark(self.fills_of(key).load(SeqCst))
    }

    pub(crate) fn note_stored(&self, key: &str) {
        self.fills_of(key).fetch_add(1, SeqCst);
    }

    fn fills_of(&self, key: &str) -> &AtomicU32 {
        &self.fills[self.tables.hash(key) as usize & (FILL_COUNTERS - 1)]
    }

    pub(crate) fn join(&self, key: &str, version: Option<Token>) -> Seat<'_, V> {
        let id = (Arc::from(key), version);
        let mut table = self.tables.write(key);
        let shared = table.entry(id.clone()).or_insert_with(|| Arc::new(Mutex::new(Flight::new())));
        let mut flight = shared.lock();
        flight.seats += 1;
        flight.next_seat += 1;
        let shares_running_load = flight.loading && version.is_some();
        Seat {
            flights: self,
            id,
            flight: Arc::clone(shared),
            number: flight.next_seat,
            earliest_load: flight.latest_load + u64::from(!shares_running_load),
            failures_before: flight.failures,
            leading: false,
        }
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.tables.write_each().all(|table| table.is_empty())
    }
}

impl<V> Flight<V> {
    fn new() -> Self {
        Self {
            seats: 0,
            next_seat: 0,
            latest_load: 0,
            loading: false,
            failures: 0,
            landed: None,
            waiters: BTreeMap::new(),
        }
    }
}

impl<V: Clone> Seat<'_, V> {
    /// Waits until there is a result to share or a load to run.
    pub(crate) async fn turn(&mut self) -> Turn<V> {
        poll_fn(|context| self.poll_turn(context.waker())).await
    }

    /// The turn, if it has come. If not, `waker` hears of the next change.
    pub(crate) fn poll_turn(&mut self, waker: &Waker) -> Poll<Turn<V>> {
        let mut flight = self.flight.lock();
        if let Some((load, value)) = &flight.landed
            && *load >= self.earliest_load
        {
            self.earliest_load = load + 1;
            return Poll::Ready(Turn::Shared(value.clone()));
        }
        if !flight.loading {
            flight.loading = true;
            flight.latest_load += 1;
            self.leading = true;
            return Poll::Ready(Turn::Load);
        }
        if flight.failures - self.failures_before >= FAILURES_TO_RELEASE {
            return Poll::Ready(Turn::Load);
        }
        flight.waiters.insert(self.number, waker.clone());
        Poll::Pending
    }

    /// Hands the result of this caller's load to the waiters.
    pub(crate) fn land(&mut self, value: Option<&V>) {
        self.end_load(|flight| {
            if flight.seats > 1 {
                flight.landed = Some((flight.latest_load, value.cloned()));
            }
        });
    }
}

impl<V> Seat<'_, V> {
    pub(crate) fn version(&self) -> Option<Token> {
        self.id.1
    }

    /// Tells the waiters that this caller's load failed.
    pub(crate) fn fail(&mut self) {
        self.end_load(|flight| flight.failures += 1);
    }

    fn end_load(&mut self, record: impl FnOnce(&mut Flight<V>)) {
        if !self.leading {
            return;
        }
        let mut flight = self.flight.lock();
        record(&mut flight);
        self.leading = false;
        flight.loading = false;
        let waiters = mem::take(&mut flight.waiters);
        drop(flight);
        waiters.into_values().for_each(Waker::wake);
    }
}

impl<V> Drop for Seat<'_, V> {
    fn drop(&mut self) {
        // A panic is the loader's failure; a cancellation says nothing about the loader.
        self.end_load(|flight| flight.failures += u64::from(thread::panicking()));
        let mut table = self.flights.tables.write(&self.id.0);
        let mut flight = self.flight.lock();
        flight.waiters.remove(&self.number);
        flight.seats -= 1;
        if flight.seats == 0 {
            table.remove(&self.id);
        }
    }
}
