use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cascache_core::hooks::{Event, EventKind, Hooks};
use cascache_core::internal::{Ending, Operation, OperationKind, Watcher};
use tracing::field::Empty;
use tracing::{Level, Span};

/// Logs events, and opens a span for each load and invalidation, under the target `cascache`.
///
/// The spans are `cascache.load`, in which the loader runs, and `cascache.invalidate`, at `INFO`. Their
/// fields are `namespace`, `operation`, `keys` (how many), `key` (if just one) and `outcome`.
///
/// | Level | Events | Sampled |
/// |---|---|---|
/// | `ERROR` | a failed invalidation, a distrusted namespace | never |
/// | `WARN` | a lease lost, a wait for a peer, following stopped | never |
/// | `WARN` | any other event with an error | yes |
/// | `INFO` | a lease regained, following resumed | never |
/// | `DEBUG` | the rest | yes |
#[derive(Debug)]
#[must_use]
pub struct TracingHooks {
    keys: Keys,
    one_in: u64,
    // Counted apart, so that a flood of routine events cannot hide the first failure.
    failures: AtomicU64,
    routine: AtomicU64,
}

#[derive(Debug)]
enum Keys {
    Redacted,
    Shown,
}

impl TracingHooks {
    /// Logs every event, with keys redacted.
    pub fn new() -> Self {
        Self { keys: Keys::Redacted, one_in: 1, failures: 0.into(), routine: 0.into() }
    }

    /// Logs only the first of every `count` events that can come once a read.
    pub fn sample_one_in(self, count: u64) -> Self {
        Self { one_in: count.max(1), ..self }
    }

    /// Logs keys as they are. They are often personal data.
    pub fn show_keys(self) -> Self {
        Self { keys: Keys::Shown, ..self }
    }

    fn shown<'a>(&self, key: &'a str) -> &'a str {
        match self.keys {
            Keys::Redacted => "[redacted]",
            Keys::Shown => key,
        }
    }

    fn is_sampled(&self, seen: &AtomicU64) -> bool {
        seen.fetch_add(1, Relaxed).is_multiple_of(self.one_in)
    }
}

impl Default for TracingHooks {
    fn default() -> Self {
        Self::new()
    }
}

impl Hooks for TracingHooks {
    fn on_event(&self, event: &Event<'_>) {
        let kind = event.kind();
        // A level must be a constant, so each needs a call of its own.
        macro_rules! log {
            ($level:ident) => {
                tracing::event!(
                    target: "cascache",
                    Level::$level,
                    namespace = event.namespace(),
                    key = event.key().map(|key| self.shown(key)),
                    reason = kind.reason().map(|reason| reason.name()),
                    error = event.error().map(tracing::field::display),
                    "{}",
                    kind.name()
                )
            };
        }
        match (kind, event.error()) {
            (EventKind::InvalidationFailed | EventKind::NamespaceDistrusted, _) => log!(ERROR),
            (
                EventKind::LeaseLost | EventKind::WaitedForPeer(_) | EventKind::FollowingStopped,
                _,
            ) => log!(WARN),
            (EventKind::LeaseRegained | EventKind::FollowingResumed, _) => log!(INFO),
            (_, Some(_)) if self.is_sampled(&self.failures) => log!(WARN),
            (_, None) if self.is_sampled(&self.routine) => log!(DEBUG),
            _ => {}
        }
    }

    fn watch(&self, operation: &Operation<'_>, watchers: &mut Vec<Box<dyn Watcher>>) {
        let Operation { namespace, kind, keys, key } = *operation;
        // The same goes for a name.
        macro_rules! span {
            ($name:literal) => {
                tracing::info_span!(
                    target: "cascache",
                    $name,
                    namespace,
                    operation = kind.name(),
                    keys,
                    key = key.map(|key| self.shown(key)),
                    outcome = Empty
                )
            };
        }
        let span = match kind {
            OperationKind::Read | OperationKind::Fill => return,
            OperationKind::Load => span!("cascache.load"),
            _ => span!("cascache.invalidate"),
        };
        if !span.is_disabled() {
            watchers.push(Box::new(InSpan(span)));
        }
    }
}

struct InSpan(Span);

impl Watcher for InSpan {
    fn around(&self, step: &mut dyn FnMut()) {
        self.0.in_scope(step);
    }

    fn end(&self, ending: Ending, _took: Duration) {
        self.0.record("outcome", ending.name());
    }
}
