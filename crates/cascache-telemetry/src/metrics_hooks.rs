use cascache_core::hooks::{Event, EventKind, Hooks};
use cascache_core::{Cache, Key};
use metrics::{counter, histogram};

/// Records events with the `metrics` crate. Labels never hold a key.
///
/// | Metric | Kind | Labels |
/// |---|---|---|
/// | `cascache_events_total` | counter | `namespace`, `event`, `reason` |
/// | `cascache_peer_wait_seconds` | histogram | `namespace` |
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
        ] {
            counter!(name, "namespace" => cache.namespace().to_owned()).increment(value);
        }
    }
}

impl Hooks for MetricsHooks {
    fn on_event(&self, event: &Event<'_>) {
        let (namespace, kind) = (event.namespace().to_owned(), event.kind());
        if let EventKind::WaitedForPeer(waited) = kind {
            histogram!("cascache_peer_wait_seconds", "namespace" => namespace.clone())
                .record(waited);
        }
        let reason = kind.reason().map_or("none", |reason| reason.name());
        counter!("cascache_events_total", "namespace" => namespace, "event" => kind.name(), "reason" => reason)
            .increment(1);
    }
}
