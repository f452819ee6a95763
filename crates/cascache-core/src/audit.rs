//! The audit's choice of hits, and its list of those that have differed from the database.
//!
//! A difference alone proves nothing, since a correct writer commits first and invalidates after. So
//! it only makes the value a *suspect*, which is stale if it still hits when the grace has passed.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::backend::Token;
use crate::clock::nanos;
use crate::sync::Mutex;

/// With this many, further differences are let go. If they last, a later audit finds them again.
const MAX_SUSPECTS: usize = 1_024;

pub(crate) type Comparison<V> = Box<dyn Fn(&V, &V) -> bool + Send + Sync>;

pub(crate) struct Audit<V> {
    share: f64,
    grace: Duration,
    are_equal: Comparison<V>,
    suspects: Mutex<HashMap<String, Suspect>>,
    /// When the first grace ends, in nanoseconds. It is written under the lock.
    next_due: AtomicU64,
}

/// Whether the hits of a read are audited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sample {
    Audited,
    Spared,
}

/// Tells a stored value from every later one of its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub(crate) version: Token,
    /// A hash of the sources' versions, since a derived value can be replaced under its own.
    pub(crate) sources: u64,
}

pub(crate) struct Suspect {
    pub(crate) fingerprint: Fingerprint,
    /// How many audited hits have returned it and differed.
    pub(crate) hits: usize,
    due: Duration,
}

impl<V> Audit<V> {
    pub(crate) fn new(share: f64, grace: Duration, are_equal: Comparison<V>) -> Self {
        Self { share, grace, are_equal, suspects: Mutex::default(), next_due: u64::MAX.into() }
    }

    #[inline]
    pub(crate) fn draw(&self) -> Sample {
        if fastrand::f64() < self.share { Sample::Audited } else { Sample::Spared }
    }

    pub(crate) fn are_equal(&self, cached: &V, loaded: &V) -> bool {
        (self.are_equal)(cached, loaded)
    }

    /// Notes that a hit has differed from what a load, which ended by `now`, returned. Changes may take
    /// `max_lag` to arrive from a followed database.
    pub(crate) fn suspect(
        &self,
        key: &str,
        fingerprint: Fingerprint,
        now: Duration,
        max_lag: Duration,
    ) {
        let due = now.saturating_add(self.grace.max(max_lag));
        let new = Suspect { fingerprint, hits: 1, due };
        let mut suspects = self.suspects.lock();
        let has_room = suspects.len() < MAX_SUSPECTS;
        match suspects.get_mut(key) {
            Some(known) if known.fingerprint == fingerprint => known.hits += 1,
            Some(known) => *known = new,
            None if has_room => {
                suspects.insert(key.to_owned(), new);
            }
            None => return,
        }
        self.next_due.fetch_min(nanos(due), Relaxed);
    }

    #[inline]
    pub(crate) fn has_due_suspects(&self, now: Duration) -> bool {
        self.next_due.load(Relaxed) <= nanos(now)
    }

    /// Removes the suspects whose grace has passed.
    pub(crate) fn take_due_suspects(&self, now: Duration) -> Vec<(String, Suspect)> {
        let mut suspects = self.suspects.lock();
        let due = suspects.extract_if(|_, suspect| suspect.due <= now).collect();
        let next_due = suspects.values().map(|suspect| nanos(suspect.due)).min();
        self.next_due.store(next_due.unwrap_or(u64::MAX), Relaxed);
        due
    }
}
