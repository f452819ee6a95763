//! The keys that one caller has missed, from joining their flights to storing what it loads.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::join;
use smallvec::SmallVec;

use super::Core;
use crate::backend::{BoxFuture, Fill, Found, Intent, Token};
use crate::derived::{
    Audience, Basis, Dependents, Freshness, LoaderKind, Purpose, Recorder, Unstorable,
};
use crate::flight::{Began, Caller, FillCount, Turn};
use crate::key::check_key;
use crate::open_writes::Lookout;
use crate::stats::Counter;
use crate::{Bytes, WriteOutcome};

/// What a caller needs for its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// A value, so another's load that found no row will not do.
    Value,
    /// The rows that exist.
    Rows,
    /// The same, with a loader that runs only once. If it must run, it loads all that is missing.
    RowsInOneCall,
}

/// The result of a load, as its waiters get it.
#[derive(Clone)]
pub(super) struct Loaded<V> {
    value: Option<V>,
    /// `None` if it is unstorable.
    metadata: Option<Bytes>,
    is_stored: bool,
}

pub(super) struct Misses<'a, V: 'static> {
    core: &'a Core<V>,
    need: Need,
    kind: LoaderKind,
    dependents: &'a Dependents,
    waiting: Vec<Miss<'a, V>>,
    /// The keys that are this caller's to load now.
    loading: Vec<Miss<'a, V>>,
    /// The keys for which another caller's load has a result, which is still to be checked.
    offered: Vec<(Miss<'a, V>, Loaded<V>, Began)>,
    /// The claims of the flights that this caller was the last to leave.
    abandoned: Vec<(&'a str, Token)>,
}

struct Miss<'a, V: 'static> {
    /// Among the keys of the call.
    place: usize,
    key: &'a str,
    /// `None` when the load can be neither shared nor stored.
    caller: Option<Caller<'a, Loaded<V>>>,
    /// Taken before the read that missed.
    fills: FillCount,
    lookout: Lookout,
}

impl<V> Miss<'_, V> {
    fn version(&self) -> Option<Token> {
        self.caller.as_ref()?.version()
    }
}

impl<'a, V> Misses<'a, V> {
    pub(super) fn new(
        core: &'a Core<V>,
        need: Need,
        kind: LoaderKind,
        dependents: &'a Dependents,
    ) -> Self {
        Self {
            core,
            need,
            kind,
            dependents,
            waiting: Default::default(),
            loading: Default::default(),
            offered: Default::default(),
            abandoned: Default::default(),
        }
    }

    /// Adds a key, with what the read that missed has found.
    pub(super) fn add(
        &mut self,
        place: usize,
        key: &'a str,
        found: &Found<V>,
        fills: FillCount,
        now: Duration,
    ) {
        let lookout = self.core.writes.look_out(key);
        let caller = match found {
            _ if lookout.has_seen_write() => {
                if let Found::Miss(Some(claim)) = found {
                    self.abandoned.push((key, *claim));
                }
                None
            }
            Found::Miss(version) => Some(self.core.flights.join(key, *version, now)),
            Found::Failed(_) => Some(self.core.flights.join(key, None, now)),
            Found::Held if self.may_share(key) => Some(self.core.flights.join(key, None, now)),
            Found::Held | Found::Hit(_) => None,
        };
        let has_turn = caller.as_ref().is_none_or(Caller::is_loading);
        let miss = Miss { place, key, caller, fills, lookout };
        if has_turn { self.loading.push(miss) } else { self.waiting.push(miss) }
    }

    fn may_share(&self, key: &str) -> bool {
        self.core.is_serving() && self.core.has_use_for(self.kind) && check_key(key).is_ok()
    }

    pub(super) fn places_to_load(&self) -> Vec<usize> {
        self.loading.iter().map(|miss| miss.place).collect()
    }

    /// Tells the waiters that this caller's loader has failed.
    pub(super) fn fail(&mut self) {
        self.loading.iter_mut().flat_map(|miss| &mut miss.caller).for_each(Caller::fail);
    }

    /// The values that this caller is loading will not be stored, so no process should wait for them.
    pub(super) fn give_up_claims(&mut self) {
        for miss in &self.loading {
            let claim = miss.caller.as_ref().and_then(Caller::end_claim);
            self.abandoned.extend(claim.map(|token| (miss.key, token)));
        }
        self.release_claims();
    }

    fn leave(&mut self, miss: Miss<'a, V>) {
        self.dependents.note_uncommitted(|| miss.lookout.has_seen_write());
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
    pub(super) async fn await_turn(&mut self, mut found: impl FnMut(usize, V)) -> bool {
        loop {
            if !self.waiting.is_empty() {
                let mut alarm = None;
                poll_fn(|context| self.poll_turns(context, &mut alarm)).await;
            }
            self.read_again_if_filled().await;
            self.take_offers(&mut found).await;
            self.release_claims();
            if self.waiting.is_empty()
                || (!self.loading.is_empty() && self.need != Need::RowsInOneCall)
            {
                break;
            }
        }
        self.loading.sort_unstable_by_key(|miss| miss.place);
        !self.loading.is_empty()
    }

    /// The recorder for a load of this caller's.
    pub(super) fn recorder(&self) -> Arc<Recorder> {
        Recorder::new(self.core.sourced(), self.kind, Purpose::Load(self.dependents.clone()))
    }

    /// Passes on the `values` that this caller has loaded, as far as their `recorder` allows.
    pub(super) async fn complete(&mut self, values: &[Option<&V>], recorder: &Recorder) {
        let Some(first) = self.loading.first() else { return };
        if let Some(version) = first.version()
            && !self.core.store.versions_outlive_values()
        {
            recorder.refuse_own_record(first.key, version);
        }
        let audience = recorder.finish(first.key);
        let is_private = matches!(audience, Audience::OwnCaller);
        self.dependents.note_uncommitted(|| is_private);
        for miss in &mut self.loading {
            if (is_private || miss.lookout.has_seen_write())
                && let Some(mut caller) = miss.caller.take()
            {
                caller.withhold();
                self.abandoned.extend(caller.leave().map(|claim| (miss.key, claim)));
            }
        }
        let basis = if let Audience::Everyone(basis) = &audience { Some(basis) } else { None };
        self.store_and_share(values, basis).await;
    }

    /// Stores the `values`, unless they have no `basis`. Only then does it wake the waiters: a caller
    /// who comes in between must find either the value or the flight.
    async fn store_and_share(&mut self, values: &[Option<&V>], basis: Option<&Basis>) {
        let core = self.core;
        let mut fills = SmallVec::<[_; 1]>::new();
        let storable = |miss: &Miss<'a, V>, value| {
            Some((miss.version()?, Option::<&V>::clone(value)?, basis?))
        };
        for (miss, value) in self.loading.iter().zip(values) {
            if let Some((token, value, basis)) = storable(miss, value) {
                let fill = core.prepare(miss.key, value, token, None);
                let ttl = basis.longest_ttl.map_or(fill.ttl, |longest| longest.min(fill.ttl));
                fills.push(Fill { metadata: &basis.metadata, ttl, ..fill });
            }
        }
        let filled = match (basis, fills.first()) {
            (Some(basis), Some(fill)) if !basis.valueless.is_empty() => {
                Box::pin(join(core.fill(&fills), core.sourced().keep(basis, fill.ttl))).await.0
            }
            _ => core.fill(&fills).await,
        };

        let mut outcomes = filled.outcomes.into_iter();
        for (mut miss, value) in mem::take(&mut self.loading).into_iter().zip(values) {
            let outcome = storable(&miss, value).and_then(|_| outcomes.next()?.ok());
            let is_stored = outcome == Some(WriteOutcome::Stored);
            if is_stored {
                core.flights.count_fill(miss.key);
                if let (Some(known), Some(basis)) = (&core.known_sources, basis) {
                    known.remember(miss.key, &basis.metadata);
                }
                self.record_stored(&miss);
            }
            if let Some(caller) = &mut miss.caller {
                if is_stored || outcome == Some(WriteOutcome::VersionMismatch) {
                    caller.end_claim();
                }
                let metadata = || basis.map(|basis| basis.metadata.clone());
                caller.complete(|| Loaded {
                    value: value.cloned(),
                    metadata: metadata(),
                    is_stored,
                });
            }
            self.leave(miss);
        }
        self.release_claims();
    }

    /// Ready once some keys have an offer or are to be loaded.
    fn poll_turns(
        &mut self,
        context: &mut Context<'_>,
        alarm: &mut Option<(Duration, BoxFuture<'a, ()>)>,
    ) -> Poll<()> {
        let due = self.take_turns(context.waker());
        if !self.offered.is_empty() || !self.loading.is_empty() {
            return Poll::Ready(());
        }
        alarm.take_if(|(set_for, _)| *set_for != due);
        alarm
            .get_or_insert_with(|| (due, self.core.scope.sleep_until(due)))
            .1
            .as_mut()
            .poll(context)
    }

    /// Moves on the keys whose turn has come, and returns when that of the next is due.
    fn take_turns(&mut self, waker: &Waker) -> Duration {
        let now = self.core.scope.now();
        let mut next_due = Duration::MAX;
        let cannot_wait = self.need == Need::RowsInOneCall && !self.loading.is_empty();
        for mut miss in mem::take(&mut self.waiting) {
            let waker = Some(waker).filter(|_| !cannot_wait);
            match miss.caller.as_mut().map_or(Turn::Load, |caller| caller.poll_turn(now, waker)) {
                Turn::Load => self.loading.push(miss),
                Turn::Shared(loaded, began) => {
                    self.offered.push((miss, Loaded::clone(&loaded), began))
                }
                Turn::WaitUntil(due) => {
                    next_due = next_due.min(due);
                    self.waiting.push(miss);
                }
            }
        }
        next_due
    }

    /// The key's own version does not show that a source changed while a load ran. So a caller who
    /// came after the load began checks the sources itself, or else waits for a later load.
    async fn take_offers(&mut self, found: &mut impl FnMut(usize, V)) {
        if self.offered.is_empty() {
            return;
        }
        let unchecked =
            self.offered.iter().map(|(_, loaded, began)| match (&loaded.metadata, began) {
                (Some(metadata), Began::BeforeCaller) => &metadata[..],
                _ => &[],
            });
        let unchecked: Vec<_> = unchecked.collect();
        let findings = Box::pin(self.core.sourced().check(&unchecked)).await;

        for ((mut miss, loaded, began), freshness) in
            mem::take(&mut self.offered).into_iter().zip(findings)
        {
            let is_current = began == Began::AfterCaller
                || (loaded.metadata.is_some() && freshness == Freshness::Current);
            if !is_current || (loaded.value.is_none() && self.need == Need::Value) {
                miss.caller.iter_mut().for_each(Caller::wait_for_later_load);
                // Do not read the stored value again: its changed source would make that read delete
                // the version under which this caller is about to load.
                miss.fills = self.core.flights.fill_count(miss.key);
                self.waiting.push(miss);
                continue;
            }
            if loaded.is_stored {
                self.record_stored(&miss);
            }
            match &loaded.metadata {
                Some(metadata) => self.dependents.add_sources_of(metadata),
                None => self.dependents.refuse(&Unstorable::Unversioned),
            }
            self.core.scope.count(Counter::SharedLoad, 1);
            loaded.value.into_iter().for_each(|value| found(miss.place, value));
            self.leave(miss);
        }
    }

    /// Spares the loader the keys that another caller has stored since they were missed.
    async fn read_again_if_filled(&mut self) {
        let mut places = Vec::new();
        for (at, miss) in
            self.loading.iter_mut().enumerate().filter(|(_, it)| it.version().is_some())
        {
            let fills = self.core.flights.fill_count(miss.key);
            places.extend((mem::replace(&mut miss.fills, fills) != fills).then_some(at));
        }
        if places.is_empty() {
            return;
        }
        let keys: Vec<_> = places.iter().map(|at| self.loading[*at].key).collect();
        let answers = Box::pin(self.core.lookup_uncounted(&keys, Intent::Get)).await;
        let mut answers = places.into_iter().zip(answers).peekable();
        for (place, mut miss) in mem::take(&mut self.loading).into_iter().enumerate() {
            match (answers.next_if(|(at, _)| *at == place), &mut miss.caller) {
                // The waiters saw this version. A hit under another may be an older near copy.
                (Some((_, Found::Hit(hit))), Some(caller))
                    if Some(hit.token) == caller.version() =>
                {
                    let loaded = Loaded {
                        value: Some(hit.value),
                        metadata: Some(hit.metadata),
                        is_stored: true,
                    };
                    caller.end_claim();
                    caller.complete(|| loaded.clone());
                    self.offered.push((miss, loaded, Began::AfterCaller));
                }
                _ => self.loading.push(miss),
            }
        }
    }

    fn record_stored(&self, miss: &Miss<'_, V>) {
        if let Some(token) = miss.version() {
            self.dependents.add_value(&self.core.scope, miss.key, token);
        }
    }
}

impl<V> Drop for Misses<'_, V> {
    fn drop(&mut self) {
        while let Some(miss) = (self.loading.pop())
            .or_else(|| self.waiting.pop())
            .or_else(|| self.offered.pop().map(|(miss, ..)| miss))
        {
            self.leave(miss);
        }
        self.release_claims();
    }
}
