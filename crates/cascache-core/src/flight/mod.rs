//! Shared loads.
//!
//! Callers that miss the same key under the same version join one *flight*. One of them runs its
//! loader, and the others wait for its result; [`schedule`] decides who, and for how long.
//!
//! Sharing by key alone would be stale: A starts to load; B commits and invalidates; C misses and
//! is handed A's old row. C's version differs from A's, which keeps them apart. Callers with no
//! version have nothing to tell them apart, so they accept only a load that began after they came.

mod schedule;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;
use std::thread;
use std::time::Duration;

use smol_str::SmolStr;

use self::schedule::{Accepts, CallerId, LoadEnd, LoadId, Move, Schedule};
use crate::backend::{Scope, Token};
use crate::sync::{AtomicU32, Mutex, Sharded};

const SHARDS: usize = if cfg!(test) { 1 } else { 16 };
const FILL_COUNTERS: usize = if cfg!(test) { 1 } else { 4_096 };

type FlightId = (SmolStr, Option<Token>);
type FlightTable<T> = HashMap<FlightId, Arc<Mutex<Flight<T>>>, foldhash::fast::RandomState>;

/// The flights of one cache, whose loads each end in a `T`.
pub(crate) struct Flights<T> {
    tables: Sharded<FlightTable<T>>,
    fills: Box<[AtomicU32]>,
    scope: Scope,
}

/// How many loads of keys that hash alike had been stored at some moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FillCount(u32);

struct Flight<T> {
    callers: usize,
    latest_caller: CallerId,
    /// Whether other processes may be waiting for this one to store a value.
    has_claim: bool,
    schedule: Schedule<T>,
}

/// What a caller on a flight should do next.
pub(crate) enum Turn<T> {
    /// Take another caller's result.
    Shared(Arc<T>, Began),
    /// Run its own loader, then [`complete`](Caller::complete) or [`fail`](Caller::fail).
    Load,
    /// Ask again when it is woken, or at this time.
    WaitUntil(Duration),
}

/// When a load began, as against when a caller came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Began {
    BeforeCaller,
    AfterCaller,
}

/// A caller's place on a flight. If it is dropped while it loads, a waiter takes over.
pub(crate) struct Caller<'a, T> {
    flights: &'a Flights<T>,
    flight_id: FlightId,
    flight: Arc<Mutex<Flight<T>>>,
    id: CallerId,
    /// The first load that began after this caller came.
    first_later_load: LoadId,
    state: CallerState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CallerState {
    Waiting,
    Loading(LoadId),
    Done,
    Left,
}

impl<T> Flights<T> {
    pub(crate) fn new(scope: Scope) -> Self {
        let fills = (0..FILL_COUNTERS).map(|_| AtomicU32::new(0)).collect();
        Self { tables: Sharded::new(SHARDS, HashMap::default), fills, scope }
    }

    /// A caller takes this before its lookup, and again before it loads. If it has changed, another
    /// caller may have stored the value in between and left, so it looks again in place of loading.
    pub(crate) fn fill_count(&self, key: &str) -> FillCount {
        FillCount(self.fills_of(key).load(SeqCst))
    }

    pub(crate) fn count_fill(&self, key: &str) {
        self.fills_of(key).fetch_add(1, SeqCst);
    }

    fn fills_of(&self, key: &str) -> &AtomicU32 {
        &self.fills[self.tables.hash(key) as usize & (FILL_COUNTERS - 1)]
    }

    pub(crate) fn join(&self, key: &str, version: Option<Token>, now: Duration) -> Caller<'_, T> {
        let new_flight = || {
            let schedule = Schedule::new(self.scope.hedge_after());
            Arc::new(Mutex::new(Flight {
                callers: 0,
                latest_caller: 0,
                has_claim: false,
                schedule,
            }))
        };
        let flight_id = (SmolStr::new(key), version);
        let mut table = self.tables.write(key);
        let shared = table.entry(flight_id.clone()).or_insert_with(new_flight);
        let mut flight = shared.lock();
        flight.callers += 1;
        flight.latest_caller += 1;
        flight.has_claim = version.is_some();
        let id = flight.latest_caller;
        let first_later_load = flight.schedule.next_load();
        let accepts = version.map_or(Accepts::From(first_later_load), |_| Accepts::Running);
        let state = flight
            .schedule
            .enter(id, accepts, now)
            .map_or(CallerState::Waiting, CallerState::Loading);
        Caller { flights: self, flight_id, flight: Arc::clone(shared), id, first_later_load, state }
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.tables.write_each().all(|table| table.is_empty())
    }
}

impl<T> Caller<'_, T> {
    pub(crate) fn version(&self) -> Option<Token> {
        self.flight_id.1
    }

    pub(crate) fn is_loading(&self) -> bool {
        matches!(self.state, CallerState::Loading(_))
    }

    /// With no `waker` the caller cannot wait, so it loads unless there is a result.
    pub(crate) fn poll_turn(&mut self, now: Duration, waker: Option<&Waker>) -> Turn<T> {
        if self.state != CallerState::Waiting {
            return Turn::Load;
        }
        match self.flight.lock().schedule.poll(self.id, now, waker) {
            Move::Take(load, result) => {
                self.state = CallerState::Done;
                let is_later = load >= self.first_later_load;
                Turn::Shared(
                    result,
                    if is_later { Began::AfterCaller } else { Began::BeforeCaller },
                )
            }
            Move::Load(load) => {
                self.state = CallerState::Loading(load);
                Turn::Load
            }
            Move::WaitUntil(due) => Turn::WaitUntil(due),
        }
    }

    /// Turns down the result that was shared, for one whose load began after this caller came.
    pub(crate) fn wait_for_later_load(&mut self) {
        let now = self.flights.scope.now();
        let accepts = Accepts::From(self.first_later_load);
        let load = self.flight.lock().schedule.enter(self.id, accepts, now);
        self.state = load.map_or(CallerState::Waiting, CallerState::Loading);
    }

    /// Hands the result of this caller's load to the waiters. With nobody else on the flight, the
    /// result is not even made.
    pub(crate) fn complete(&mut self, result: impl FnOnce() -> T) {
        self.end_load(|flight| match flight.callers {
            1 => LoadEnd::Cancelled,
            _ => LoadEnd::Loaded(result()),
        });
    }

    /// Tells the waiters that this caller's load failed.
    pub(crate) fn fail(&mut self) {
        self.end_load(|_| LoadEnd::Failed);
    }

    /// Tells the waiters that this caller's result is not for them, and that the next may not be either.
    pub(crate) fn withhold(&mut self) {
        self.end_load(|_| LoadEnd::Withheld);
    }

    /// Notes that the flight's claim is gone from the store. Returns its version, the first time.
    pub(crate) fn end_claim(&self) -> Option<Token> {
        self.version().filter(|_| std::mem::take(&mut self.flight.lock().has_claim))
    }

    /// Leaves the flight. If that ends it with its claim still in the store, returns the version.
    pub(crate) fn leave(&mut self) -> Option<Token> {
        self.end_load(|_| if thread::panicking() { LoadEnd::Failed } else { LoadEnd::Cancelled });
        if std::mem::replace(&mut self.state, CallerState::Left) == CallerState::Left {
            return None;
        }
        let mut table = self.flights.tables.write(&self.flight_id.0);
        let mut flight = self.flight.lock();
        let next = flight.schedule.leave(self.id);
        flight.callers -= 1;
        let has_ended = flight.callers == 0 && table.remove(&self.flight_id).is_some();
        let claim = self.version().filter(|_| has_ended && flight.has_claim);
        drop(flight);
        drop(table);
        next.into_iter().for_each(Waker::wake);
        claim
    }

    fn end_load(&mut self, ending: impl FnOnce(&Flight<T>) -> LoadEnd<T>) {
        let CallerState::Loading(load) = self.state else { return };
        let mut flight = self.flight.lock();
        let ending = ending(&flight);
        let waiters = flight.schedule.end_load(load, ending, || self.flights.scope.now());
        self.state = CallerState::Done;
        drop(flight);
        waiters.into_iter().for_each(Waker::wake);
    }
}

impl<T> Drop for Caller<'_, T> {
    fn drop(&mut self) {
        self.leave();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_who_turn_a_result_down_share_the_next_and_the_last_gives_up_the_claim() {
        let play = || {
            let flights = Flights::new(Scope::new("n"));
            let version = Some(Token::from_bits(1));
            let now = Duration::ZERO;
            let [mut first, mut second, mut third] =
                [(); 3].map(|()| flights.join("k", version, now));
            first.complete(|| 7);
            for caller in [&mut second, &mut third] {
                assert!(matches!(
                    caller.poll_turn(now, Some(Waker::noop())),
                    Turn::Shared(_, Began::BeforeCaller)
                ));
                caller.wait_for_later_load();
            }
            assert!(second.is_loading() && !third.is_loading());
            assert_eq!(first.leave(), None);
            drop(second);
            assert!(matches!(third.poll_turn(now, None), Turn::Load));
            third.complete(|| unreachable!("nobody is left to take it"));
            assert_eq!((third.leave(), flights.is_empty()), (version, true));
        };
        // The locks are shuttle's here.
        shuttle::check_random(play, 1);
    }

    #[test]
    fn after_two_failures_nobody_queues_and_a_claim_ends_once() {
        let play = || {
            let flights = Flights::<u32>::new(Scope::new("n"));
            let version = Some(Token::from_bits(1));
            let now = Duration::ZERO;
            let mut callers = [(); 4].map(|()| flights.join("k", version, now));
            let loads = |caller: &mut Caller<'_, _>| {
                matches!(caller.poll_turn(now, Some(Waker::noop())), Turn::Load)
            };
            callers[0].fail();
            assert!(loads(&mut callers[3]) && !loads(&mut callers[1]));
            callers[3].fail();
            assert!(loads(&mut callers[2]) && loads(&mut callers[1]));

            assert_eq!([callers[1].end_claim(), callers[2].end_claim()], [version, None]);
            assert_eq!(callers.each_mut().map(Caller::leave), [None; 4]);
        };
        shuttle::check_random(play, 1);
    }
}
