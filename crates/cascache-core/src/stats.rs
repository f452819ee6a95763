use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::sync::Padded;

/// What a cache has done since it was built. All but `errors` count keys, not calls.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that the cache answered.
    pub hits: u64,
    /// The part of `hits` that a `MemoryStore` or a near cache answered from process memory.
    pub local_hits: u64,
    /// Reads that the cache could not answer.
    pub misses: u64,
    /// Keys handed to a loader.
    pub loads: u64,
    /// Misses that another caller's load answered.
    pub shared_loads: u64,
    /// Values not stored, because they lost a race or the store turned them down.
    pub refused_fills: u64,
    /// Failures, whether they were returned or only reported as an event.
    pub errors: u64,
    /// Hits that the [audit](crate::Builder::audit) has compared with a load.
    pub audited_hits: u64,
    /// The part of `audited_hits` that turned out to be [stale](crate::hooks::EventKind::Stale).
    pub stale_hits: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    LocalHit,
    StoreHit,
    Miss,
    Load,
    SharedLoad,
    RefusedFill,
    AuditedHit,
    StaleHit,
    Error,
}

const COUNTERS: usize = Counter::Error as usize + 1;
const STRIPES: usize = 32;

/// Each thread counts in a stripe of its own, so cores do not fight over a cache line.
#[derive(Default)]
pub(crate) struct StatCounters {
    stripes: Box<[Padded<[AtomicU64; COUNTERS]>; STRIPES]>,
    /// The sums as of the last `take_new`.
    taken: [AtomicU64; COUNTERS],
}

impl StatCounters {
    #[inline]
    pub(crate) fn add(&self, counter: Counter, count: usize) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        if count > 0 {
            let stripe = STRIPE.with(|stripe| *stripe);
            self.stripes[stripe].0[counter as usize].fetch_add(count as u64, Relaxed);
        }
    }

    pub(crate) fn snapshot(&self) -> Stats {
        Stats::from_counts(|counter| self.sum(counter))
    }

    /// What has been counted since the last call.
    pub(crate) fn take_new(&self) -> Stats {
        Stats::from_counts(|counter| {
            let sum = self.sum(counter);
            sum.saturating_sub(self.taken[counter as usize].fetch_max(sum, Relaxed))
        })
    }

    fn sum(&self, counter: Counter) -> u64 {
        self.stripes.iter().map(|stripe| stripe.0[counter as usize].load(Relaxed)).sum()
    }
}

impl Stats {
    fn from_counts(sum: impl Fn(Counter) -> u64) -> Self {
        let local_hits = sum(Counter::LocalHit);
        Self {
            hits: local_hits + sum(Counter::StoreHit),
            local_hits,
            misses: sum(Counter::Miss),
            loads: sum(Counter::Load),
            shared_loads: sum(Counter::SharedLoad),
            refused_fills: sum(Counter::RefusedFill),
            errors: sum(Counter::Error),
            audited_hits: sum(Counter::AuditedHit),
            stale_hits: sum(Counter::StaleHit),
        }
    }
}
