//! The keys that one caller has missed, from joining their flights to storing what it loads.

use std::future::poll_fn;
use std::mem;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::Core;
use crate::WriteOutcome;
use crate::backend::{BoxFuture, Found, Intent, Token};
use crate::flight::{Caller, FillCount, Turn};
use crate::stats::Counter;

/// What it means to a caller that another's load found no row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NoRow {
    /// The key is absent from its result too.
    Absent,
    /// It needs a value, so it asks a loader of single keys.
    LoadAgain,
}

pub(super) struct Misses<'a, V: 'static> {
    core: &'a Core<V>,
    no_row: NoRow,
    waiting: Vec<Miss<'a, V>>,
    /// The keys that are this caller's to load now.
    loading: Vec<Miss<'a, V>>,
    /// The claims of the flights that this caller was the last to leave.
    abandoned: Vec<(&'a str, Token)>,
}

struct Miss<'a, V: 'static> {
    key: &'a str,
    /// `None` when the load can be neither shared nor stored.
    caller: Option<Caller<'a, Option<V>>>,
    /// Taken before the read that missed.
    fills: FillCount,
}

impl<V> Miss<'_, V> {
    fn version(&self) -> Option<Token> {
        self.caller.as_ref()?.version()
    }
}

impl<'a, V> Misses<'a, V> {
    pub(super) fn new(core: &'a Core<V>, no_row: NoRow) -> Self {
        Self { core, no_row, waiting: Vec::new(), loading: Vec::new(), abandoned: Vec::new() }
    }

    /// Adds a key, with what the read that missed has found.
    pub(super) fn add(&mut self, key: &'a str, found: &Found<V>, fills: FillCount, now: Duration) {
        let caller = match found {
            Found::Miss(version) => Some(self.core.flights.join(key, *version, now)),
            Found::Failed(_) => Some(self.core.flights.join(key, None, now)),
            Found::Held | Found::Hit(_) => None,
        };
        self.waiting.push(Miss { key, caller, fills });
    }

    pub(super) fn keys_to_load(&self) -> impl Iterator<Item = &'a str> {
        self.loading.iter().map(|miss| miss.key)
    }

    /// Tells the waiters that this caller's loader has failed.
    pub(super) fn fail(&mut self) {
        self.loading.iter_mut().flat_map(|miss| &mut miss.caller).for_each(Caller::fail);
    }

    fn leave(&mut self, miss: Miss<'a, V>) {
        let claim = miss.caller.and_then(|mut caller| caller.leave());
        self.abandoned.extend(claim.map(|token| (miss.key, token)));
    }

    /// Lets other processes know that they need not wait for this one.
    fn release_claims(&mut self) {
        if !self.abandoned.is_empty() {
            self.core.store.abandon(&mem::take(&mut self.abandoned));
        }
    }
}

impl<'a, V: Clone + Send + Sync + 'static> Misses<'a, V> {
    /// Passes other callers' results to `found` until some keys are this caller's to load, or none
    /// are left. Tells whether there are keys to load.
    ///
    /// A caller waits only while it loads nothing, so two batches do not wait for each other.
    pub(super) async fn await_turn(&mut self, mut found: impl FnMut(&'a str, V)) -> bool {
        while self.loading.is_empty() && !self.waiting.is_empty() {
            let mut alarm = None;
            let shared = poll_fn(|context| self.poll_turns(context, &mut alarm)).await;
            for (miss, value) in shared {
                self.take_shared(miss, value, &mut found);
            }
            self.read_again_if_filled(&mut found).await;
            self.release_claims();
        }
        self.core.scope.count(Counter::Load, self.loading.len());
        !self.loading.is_empty()
    }

    /// Stores the `values` of the keys to load, and only then wakes the waiters: a caller who comes
    /// in between must find either the value or the flight.
    pub(super) async fn complete(&mut self, values: &[Option<&V>]) {
        let core = self.core;
        let (mut fills, mut callers) = (Vec::new(), Vec::new());
        for (miss, value) in self.loading.iter().zip(values) {
            if let (Some(token), Some(value)) = (miss.version(), value) {
                fills.push(core.prepare(miss.key, value, token, None));
                callers.extend(&miss.caller);
            }
        }
        let outcomes = core.fill(&fills).await.outcomes;
        for ((fill, caller), outcome) in fills.iter().zip(callers).zip(outcomes) {
            if let Ok(WriteOutcome::Stored) = outcome {
                core.flights.count_fill(fill.key);
            }
            if let Ok(WriteOutcome::Stored | WriteOutcome::VersionMismatch) = outcome {
                caller.end_claim();
            }
        }
        for (miss, value) in self.loading.iter_mut().zip(values) {
            miss.caller.iter_mut().for_each(|caller| caller.complete(|| value.cloned()));
        }
        mem::take(&mut self.loading).into_iter().for_each(|miss| self.leave(miss));
        self.release_claims();
    }

    /// Ready with the shared results, once there are any or some keys are to be loaded.
    fn poll_turns(
        &mut self,
        context: &mut Context<'_>,
        alarm: &mut Option<(Duration, BoxFuture<'a, ()>)>,
    ) -> Poll<Vec<(Miss<'a, V>, Option<V>)>> {
        let mut shared = Vec::new();
        let due = self.take_turns(context.waker(), &mut shared);
        if !shared.is_empty() || !self.loading.is_empty() {
            return Poll::Ready(shared);
        }
        alarm.take_if(|(set_for, _)| *set_for != due);
        let (_, sleep) = alarm.get_or_insert_with(|| (due, self.core.scope.sleep_until(due)));
        sleep.as_mut().poll(context).map(|()| shared)
    }

    /// Moves on the keys whose turn has come, and returns when that of the next is due.
    fn take_turns(
        &mut self,
        waker: &Waker,
        shared: &mut Vec<(Miss<'a, V>, Option<V>)>,
    ) -> Duration {
        let (now, mut next_due) = (self.core.scope.now(), Duration::MAX);
        for mut miss in mem::take(&mut self.waiting) {
            match miss.caller.as_mut().map_or(Turn::Load, |caller| caller.poll_turn(now, waker)) {
                Turn::Load => self.loading.push(miss),
                Turn::Shared(value) => shared.push((miss, Option::clone(&value))),
                Turn::WaitUntil(due) => {
                    next_due = next_due.min(due);
                    self.waiting.push(miss);
                }
            }
        }
        next_due
    }

    fn take_shared(
        &mut self,
        mut miss: Miss<'a, V>,
        value: Option<V>,
        found: &mut impl FnMut(&'a str, V),
    ) {
        if value.is_none() && self.no_row == NoRow::LoadAgain {
            miss.caller.iter_mut().for_each(Caller::wait_for_later_load);
            return self.waiting.push(miss);
        }
        self.core.scope.count(Counter::SharedLoad, 1);
        value.into_iter().for_each(|value| found(miss.key, value));
        self.leave(miss);
    }

    /// Spares the loader the keys that another caller has stored since they were missed.
    async fn read_again_if_filled(&mut self, found: &mut impl FnMut(&'a str, V)) {
        let flights = &self.core.flights;
        let may_be_filled = |miss: &Miss<'_, V>| {
            miss.version().is_some() && miss.fills != flights.fill_count(miss.key)
        };
        let places: Vec<_> =
            (0..self.loading.len()).filter(|at| may_be_filled(&self.loading[*at])).collect();
        if places.is_empty() {
            return;
        }
        let keys: Vec<_> = places.iter().map(|at| self.loading[*at].key).collect();
        let answers = self.core.read_uncounted(&keys, Intent::Get).await;
        let mut answers = places.into_iter().zip(answers).peekable();
        for (place, mut miss) in mem::take(&mut self.loading).into_iter().enumerate() {
            match (answers.next_if(|(at, _)| *at == place), &mut miss.caller) {
                // Only this very version will do for the waiters: a near copy may be older than it.
                (Some((_, Found::Hit(hit))), Some(caller))
                    if Some(hit.token) == caller.version() =>
                {
                    caller.end_claim();
                    caller.complete(|| Some(hit.value.clone()));
                    self.take_shared(miss, Some(hit.value), found);
                }
                _ => self.loading.push(miss),
            }
        }
    }
}

impl<V> Drop for Misses<'_, V> {
    fn drop(&mut self) {
        let left = [mem::take(&mut self.loading), mem::take(&mut self.waiting)];
        left.into_iter().flatten().for_each(|miss| self.leave(miss));
        self.release_claims();
    }
}
