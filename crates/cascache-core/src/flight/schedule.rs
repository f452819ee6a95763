//! Who loads when, on one flight: a state machine with time passed in.
//!
//! Sharing a load must never be worse than having no cache, so nobody waits on another caller for
//! ever. That caller may be cancelled, stuck in its loader, never polled again, or itself waiting
//! for the one who waits.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

/// How long the caller whose turn it is has to take it before any other may. Also the longest that
/// a caller waits for a load to start when it may take none of those that run.
const GRACE: Duration = Duration::from_millis(25);
/// With this many loads running, more start only as hedges, or if none can be counted on.
const MAX_LOADS: usize = 16;
/// A waiter that has seen this many loads fail stops queueing behind the next.
const MAX_FAILURES: u64 = 2;
/// After this many times `hedge_after`, which is when the fourth hedge is due, a waiter loads for
/// itself. It may be the only one who can: it holds the pool's last connection, say.
const MAX_WAIT: u32 = 15;

/// Callers are numbered as they come.
pub(super) type CallerId = u64;
/// Loads are numbered from 1 as they start.
pub(super) type LoadId = u64;

/// Which loads may serve a caller.
#[derive(Clone, Copy)]
pub(super) enum Accepts {
    /// Any that ends after it came.
    Running,
    /// This one and later ones.
    From(LoadId),
}

/// What a caller should do next.
pub(super) enum Move<T> {
    Take(LoadId, Arc<T>),
    Load(LoadId),
    WaitUntil(Duration),
}

/// How a load ended.
pub(super) enum LoadEnd<T> {
    Loaded(T),
    Failed,
    /// Its result is for its own caller alone. So may the next be, so the waiters stop queueing.
    Withheld,
    /// It says nothing about the loader.
    Cancelled,
}

pub(super) struct Schedule<T> {
    hedge_after: Duration,
    waiters: BTreeMap<CallerId, Waiter>,
    /// The results that former waiters have yet to take.
    results: HashMap<CallerId, (LoadId, Arc<T>), foldhash::fast::FixedState>,
    /// With the time when each started, oldest first.
    running: SmallVec<[(LoadId, Duration); 1]>,
    latest_load: LoadId,
    latest_start: Duration,
    /// Earlier loads have been hedged or overtaken, so nobody counts on them any more.
    first_reliable: LoadId,
    hedges: u32,
    failures: u64,
}

struct Waiter {
    earliest_load: LoadId,
    since: Duration,
    /// When it starts a load, if none is running that it can count on.
    start_at: Duration,
    failures_before: u64,
    waker: Option<Waker>,
}

impl<T> Schedule<T> {
    pub(super) fn new(hedge_after: Duration) -> Self {
        Self {
            hedge_after,
            waiters: BTreeMap::new(),
            results: HashMap::default(),
            running: SmallVec::new(),
            latest_load: 0,
            latest_start: Duration::ZERO,
            first_reliable: 1,
            hedges: 0,
            failures: 0,
        }
    }

    pub(super) fn next_load(&self) -> LoadId {
        self.latest_load + 1
    }

    /// Starts a load for `caller` if there is none to wait for. Otherwise it becomes a waiter.
    pub(super) fn enter(
        &mut self,
        caller: CallerId,
        accepts: Accepts,
        now: Duration,
    ) -> Option<LoadId> {
        if !self.has_reliable_load(0) {
            return Some(self.start_load(now));
        }
        let waiter = Waiter {
            earliest_load: if let Accepts::From(load) = accepts { load } else { 0 },
            since: now,
            start_at: now + GRACE,
            failures_before: self.failures,
            waker: None,
        };
        self.waiters.insert(caller, waiter);
        None
    }

    /// The next step of a waiter. If that is to wait, `waker` hears of any change before then.
    /// With no `waker` it does not wait.
    pub(super) fn poll(
        &mut self,
        caller: CallerId,
        now: Duration,
        waker: Option<&Waker>,
    ) -> Move<T> {
        if let Some((load, result)) = self.results.remove(&caller) {
            return Move::Take(load, result);
        }
        let due = self.due(caller);
        if now >= due || waker.is_none() {
            return Move::Load(self.start_for(caller, now));
        }
        self.waiters.entry(caller).and_modify(|waiter| waiter.waker = waker.cloned());
        Move::WaitUntil(due)
    }

    fn start_for(&mut self, caller: CallerId, now: Duration) -> LoadId {
        let waiter = self.waiters.remove(&caller);
        if waiter.is_some_and(|waiter| self.must_hedge(&waiter)) && now >= self.next_hedge() {
            self.hedges += 1;
            self.first_reliable = self.next_load();
        }
        self.start_load(now)
    }

    /// Returns the wakers to call, newest first, once no lock is held.
    pub(super) fn end_load(
        &mut self,
        load: LoadId,
        ending: LoadEnd<T>,
        now: impl FnOnce() -> Duration,
    ) -> Vec<Waker> {
        self.running.retain(|(running, _)| *running != load);
        if self.running.is_empty()
            && self.waiters.is_empty()
            && matches!(ending, LoadEnd::Cancelled)
        {
            return Vec::new();
        }
        let now = now();
        let wakers = self.waiters.values_mut().rev().filter_map(|waiter| waiter.waker.take());
        let wakers = wakers.collect();
        match ending {
            LoadEnd::Loaded(result) => self.deliver(load, result, now),
            LoadEnd::Withheld => self.failures += MAX_FAILURES,
            LoadEnd::Failed | LoadEnd::Cancelled => {
                self.failures += u64::from(matches!(ending, LoadEnd::Failed));
                let stranded = self.waiters.values_mut().filter(|it| it.earliest_load <= load);
                stranded.for_each(|waiter| waiter.start_at = now + GRACE);
            }
        }
        self.hand_over();
        wakers
    }

    /// Removes a waiter. If the turn was its own, returns the waker of the one who has it now.
    pub(super) fn leave(&mut self, caller: CallerId) -> Option<Waker> {
        self.results.remove(&caller);
        self.waiters.remove(&caller)?;
        self.hand_over()?.waker.take()
    }

    fn deliver(&mut self, load: LoadId, result: T, now: Duration) {
        // A load that is both overdue and overtaken may never end, and must not take up a place.
        self.running.retain(|(other, started)| *other > load || now < *started + self.hedge_after);
        self.first_reliable = self.first_reliable.max(load + 1);
        self.hedges = 0;
        if !self.waiters.is_empty() {
            let result = Arc::new(result);
            let served = self.waiters.extract_if(.., |_, waiter| waiter.earliest_load <= load);
            self.results.extend(served.map(|(caller, _)| (caller, (load, Arc::clone(&result)))));
        }
    }

    /// With no load left to count on, the newest waiter takes over: it has the most time left.
    fn hand_over(&mut self) -> Option<&mut Waiter> {
        if self.has_reliable_load(0) {
            return None;
        }
        let newest = self.waiters.values_mut().next_back()?;
        newest.start_at = Duration::ZERO;
        Some(newest)
    }

    /// When a waiter starts a load of its own.
    fn due(&self, caller: CallerId) -> Duration {
        let waiter = &self.waiters[&caller];
        let is_longest_waiter = self.waiters.keys().next() == Some(&caller);
        let due = if self.failures - waiter.failures_before >= MAX_FAILURES {
            Duration::ZERO
        } else if !self.must_hedge(waiter) {
            waiter.start_at
        } else if is_longest_waiter {
            self.next_hedge()
        } else {
            self.next_hedge() + GRACE
        };
        due.min(waiter.since + self.hedge_after * MAX_WAIT)
    }

    /// Whether a load of this waiter's could only be a hedge against those that run.
    fn must_hedge(&self, waiter: &Waiter) -> bool {
        let is_full = self.running.len() >= MAX_LOADS;
        self.has_reliable_load(if is_full { 0 } else { waiter.earliest_load })
    }

    fn next_hedge(&self) -> Duration {
        self.latest_start + self.hedge_after * (1 << self.hedges.min(16))
    }

    fn has_reliable_load(&self, from: LoadId) -> bool {
        self.running.last().is_some_and(|(load, _)| *load >= from.max(self.first_reliable))
    }

    fn start_load(&mut self, now: Duration) -> LoadId {
        (self.latest_load, self.latest_start) = (self.next_load(), now);
        self.running.push((self.latest_load, now));
        self.latest_load
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// Load 1, by caller 0, and `waiters` who came at the same time.
    fn waiting(waiters: CallerId, accepts: Accepts) -> Schedule<&'static str> {
        let mut schedule = Schedule::new(SECOND);
        for caller in 0..=waiters {
            assert_eq!(schedule.enter(caller, accepts, ms(0)), (caller == 0).then_some(1));
        }
        schedule
    }

    /// Polls all waiters, newest first, and returns those who start a load.
    fn starters(schedule: &mut Schedule<&str>, now: Duration) -> Vec<CallerId> {
        let mut callers: Vec<_> = schedule.waiters.keys().rev().copied().collect();
        callers.retain(|caller| {
            matches!(schedule.poll(*caller, now, Some(Waker::noop())), Move::Load(_))
        });
        callers
    }

    fn taken(
        schedule: &mut Schedule<&'static str>,
        caller: CallerId,
    ) -> Option<(LoadId, &'static str)> {
        schedule.results.remove(&caller).map(|(load, result)| (load, *result))
    }

    #[test]
    fn the_longest_waiter_hedges_at_doubling_intervals_and_in_the_end_all_do() {
        let mut schedule = waiting(6, Accepts::Running);
        let starts = (0..=15_000).map(|now| (now, starters(&mut schedule, ms(now))));
        let starts: Vec<_> = starts.filter(|(_, callers)| !callers.is_empty()).collect();
        let expected =
            [(1_000, vec![1]), (3_000, vec![2]), (7_000, vec![3]), (15_000, vec![6, 5, 4])];
        assert_eq!(starts, expected);
    }

    #[test]
    fn a_waiter_that_is_not_polled_loses_its_turn() {
        let mut schedule = waiting(3, Accepts::Running);
        let mut starts = |now| matches!(schedule.poll(2, now, Some(Waker::noop())), Move::Load(_));
        assert_eq!([SECOND, SECOND + GRACE].map(&mut starts), [false, true]);

        schedule.end_load(2, LoadEnd::Cancelled, || 2 * SECOND);
        let mut starts = |now| matches!(schedule.poll(1, now, Some(Waker::noop())), Move::Load(_));
        assert_eq!([2 * SECOND, 2 * SECOND + GRACE].map(&mut starts), [false, true]);
    }

    #[test]
    fn the_newest_waiter_takes_over_from_a_cancelled_load_even_beside_a_hung_one() {
        let mut schedule = waiting(4, Accepts::Running);
        assert_eq!(starters(&mut schedule, SECOND), [1]);
        schedule.end_load(2, LoadEnd::Cancelled, || SECOND);
        assert!(matches!(schedule.poll(3, SECOND, Some(Waker::noop())), Move::WaitUntil(_)));
        assert!(schedule.leave(4).is_some(), "the turn passes on");
        assert!(matches!(schedule.poll(2, SECOND, Some(Waker::noop())), Move::WaitUntil(_)));
        assert_eq!(starters(&mut schedule, SECOND), [3]);
    }

    #[test]
    fn a_result_serves_only_those_who_accept_its_own_load() {
        let mut schedule = waiting(2, Accepts::From(2));
        assert_eq!(starters(&mut schedule, GRACE), [2]);
        schedule.enter(3, Accepts::From(3), GRACE);
        schedule.end_load(1, LoadEnd::Loaded("old"), || GRACE);
        assert_eq!([1, 3].map(|caller| taken(&mut schedule, caller)), [None, None]);
        schedule.end_load(2, LoadEnd::Loaded("new"), || GRACE);
        assert_eq!([1, 3].map(|caller| taken(&mut schedule, caller)), [Some((2, "new")), None]);
        assert_eq!(starters(&mut schedule, GRACE), [3]);
    }

    #[test]
    fn sixteen_loads_run_at_once_and_hung_ones_give_up_their_places() {
        let mut schedule = waiting(0, Accepts::Running);
        for caller in 1..40 {
            schedule.enter(
                caller,
                Accepts::From(schedule.next_load()),
                GRACE * (caller as u32 - 1),
            );
            starters(&mut schedule, GRACE * caller as u32);
        }
        assert_eq!(schedule.running.len(), MAX_LOADS);
        assert_eq!(starters(&mut schedule, GRACE * 15 + SECOND), [16]);
        schedule.end_load(17, LoadEnd::Cancelled, || 2 * SECOND);
        assert_eq!(starters(&mut schedule, 2 * SECOND), [39]);
        schedule.end_load(18, LoadEnd::Loaded("row"), || 2 * SECOND);
        assert!(schedule.running.is_empty());
    }

    #[test]
    fn a_result_displaces_only_loads_that_are_both_older_and_overdue() {
        for (now, left) in [(ms(1_000), [2, 4].as_slice()), (ms(5_000), &[4])] {
            let mut schedule = waiting(0, Accepts::Running);
            for millis in 1..4 {
                schedule.start_load(ms(millis));
            }
            schedule.end_load(3, LoadEnd::Loaded("row"), || now);
            assert!(schedule.running.iter().map(|(load, _)| load).eq(left));
            schedule.end_load(4, LoadEnd::Cancelled, || now);
            assert_eq!(
                schedule.enter(9, Accepts::Running, now),
                Some(5),
                "nobody waits for load 2"
            );
        }
    }

    #[test]
    fn a_load_that_nothing_else_could_serve_is_no_hedge() {
        let mut schedule = waiting(1, Accepts::From(2));
        assert_eq!(starters(&mut schedule, SECOND), [1]);
        assert_eq!(schedule.next_hedge(), 2 * SECOND);
    }

    #[test]
    fn failures_from_before_a_waiter_came_do_not_count() {
        let mut schedule = waiting(1, Accepts::Running);
        schedule.end_load(1, LoadEnd::Failed, || ms(0));
        assert_eq!(starters(&mut schedule, ms(0)), [1]);
        schedule.enter(2, Accepts::Running, ms(0));
        assert_eq!(starters(&mut schedule, ms(0)), [0; 0]);
    }
}
