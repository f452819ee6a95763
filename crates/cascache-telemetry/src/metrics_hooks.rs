use std::time::Duration;

use cascache_core::hooks::{Event, EventKind, Hooks};
use cascache_core::internal::{Ending, Operation, OperationKind, Watcher};
use cascache_core::{Cache, Key};
use metrics::{Gauge, counter, gauge, histogram};

/// Records events and timings with the `metrics` crate. Every metric has the label `namespace`, and
/// no label holds a key.
///
/// | Metric | Kind | Further labels |
/// |---|---|---|
/// | `cascache_events_total` | counter | `event`, `reason` |
/// | `cascache_load_seconds` | histogram of calls of a loader | `outcome` |
/// | `cascache_store_seconds` | histogram | `operation` (`read`, `fill`), `outcome` |
/// | `cascache_invalidation_seconds` | histogram | `operation` (`invalidate`, `hold`, `release`, `clear`), `outcome` |
/// | `cascache_peer_wait_seconds` | histogram | |
/// | `cascache_invalidations_total` | counter of keys; a `clear` counts as one | |
/// | `cascache_failed_loads_total` | counter of calls of a loader | |
///
/// An `outcome` is `ok`, `failed` or `cancelled`. A read that is answered from memory is not timed.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct MetricsHooks;

impl MetricsHooks {
    /// Hooks that record to the global recorder.
    pub fn new() -> Self {
        Self
    }

    /// Adds what is new in each field of the cache's [`Stats`](cascache_core::Stats) to the counter
    /// `cascache_<field>_total`, labelled by `namespace`. Hits are too frequent to be events, so
    /// call this before each scrape. Caches of one namespace add up.
    ///
    /// It also updates the gauges `cascache_pending_invalidations` and `cascache_near_copies`, and
    /// for a cache that has a [lag](Cache::lag), `cascache_lag_seconds`.
    pub fn record_stats<V: Clone + Send + Sync + 'static>(cache: &Cache<V, impl Key + ?Sized>) {
        let stats = cache.take_new_stats();
        for (name, value) in [
            ("cascache_hits_total", stats.hits),
            ("cascache_local_hits_total", stats.local_hits),
            ("cascache_misses_total", stats.misses),
            ("cascache_loads_total", stats.loads),
            ("cascache_shared_loads_total", stats.shared_loads),
            ("cascache_refused_fills_total", stats.refused_fills),
            ("cascache_errors_total", stats.errors),
            ("cascache_audited_hits_total", stats.audited_hits),
            ("cascache_stale_hits_total", stats.stale_hits),
        ] {
            counter!(name, "namespace" => cache.namespace().to_owned()).increment(value);
        }
        if let Some(lag) = cache.lag() {
            gauge!("cascache_lag_seconds", "namespace" => cache.namespace().to_owned()).set(lag);
        }
        let share = |name: &'static str, level: usize| {
            Share::add(gauge!(name, "namespace" => cache.namespace().to_owned()), level as f64)
        };
        cache.report_levels(|levels| {
            [
                share("cascache_pending_invalidations", levels.pending_invalidations),
                share("cascache_near_copies", levels.near_copies),
            ]
        });
    }
}

impl Hooks for MetricsHooks {
    fn on_event(&self, event: &Event<'_>) {
        let namespace = event.namespace().to_owned();
        let kind = event.kind();
        if let EventKind::WaitedForPeer(waited) = kind {
            histogram!("cascache_peer_wait_seconds", "namespace" => namespace.clone())
                .record(waited);
        }
        let reason = kind.reason().map_or("none", |reason| reason.name());
        counter!("cascache_events_total", "namespace" => namespace, "event" => kind.name(), "reason" => reason)
            .increment(1);
    }

    fn watch(&self, operation: &Operation<'_>, watchers: &mut Vec<Box<dyn Watcher>>) {
        let Operation { namespace, kind, keys, .. } = *operation;
        watchers.push(Box::new(Timing { namespace: namespace.to_owned(), kind, keys }));
    }
}

/// One cache's share of a gauge.
struct Share(Gauge, f64);

impl Share {
    fn add(gauge: Gauge, level: f64) -> Self {
        gauge.increment(level);
        Self(gauge, level)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.decrement(self.1);
    }
}

struct Timing {
    namespace: String,
    kind: OperationKind,
    keys: usize,
}

impl Watcher for Timing {
    fn end(&self, ending: Ending, took: Duration) {
        let namespace = || self.namespace.clone();
        let outcome = ending.name();
        let timed = |name: &'static str| histogram!(name, "namespace" => namespace(), "operation" => self.kind.name(), "outcome" => outcome);
        let count = |name: &'static str, count: usize| {
            counter!(name, "namespace" => namespace()).increment(count as u64);
        };
        match self.kind {
            OperationKind::Load => {
                histogram!("cascache_load_seconds", "namespace" => namespace(), "outcome" => outcome).record(took);
                count("cascache_failed_loads_total", (ending == Ending::Failed).into());
            }
            OperationKind::Read | OperationKind::Fill => {
                timed("cascache_store_seconds").record(took)
            }
            OperationKind::Hold => timed("cascache_invalidation_seconds").record(took),
            OperationKind::Invalidate | OperationKind::Release | OperationKind::Clear => {
                timed("cascache_invalidation_seconds").record(took);
                count(
                    "cascache_invalidations_total",
                    if self.kind == OperationKind::Clear { 1 } else { self.keys },
                );
            }
        }
    }
}
