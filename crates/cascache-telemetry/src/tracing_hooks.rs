use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cascache_core::ErrorKind;
use cascache_core::hooks::{Event, EventKind, Hooks};
use cascache_core::internal::{Ending, Operation, OperationKind, Watcher};
use tracing::field::Empty;
use tracing::{Level, Span};

use crate::streaks::Streaks;

/// Logs events, and opens a span for each load and invalidation, under the target `cascache`.
///
/// The spans are `cascache.load`, in which the loader runs, and `cascache.invalidate`, at `INFO`. Their
/// fields are `namespace`, `operation`, `keys` (how many), `key` (if just one) and `outcome`.
///
/// | Level | Events | Sampled |
/// |---|---|---|
/// | `ERROR` | a failed invalidation, a distrusted namespace, a stale value | never |
/// | `WARN` | a lease lost, a wait for a peer, following stopped, an untracked read | never |
/// | `WARN` | any other event with an error | yes |
/// | `INFO` | a lease regained, following resumed | never |
/// | `DEBUG` | the rest | yes |
///
/// While a backend is down, every call fails. Of such events it logs the 1st, the 10th, the 100th and
/// so on, and one each minute, with their number in the field `count`.
#[derive(Debug)]
#[must_use]
pub struct TracingHooks {
    keys: Keys,
    one_in: u64,
    // Counted apart, so that a flood of routine events cannot hide the first failure.
    failures: AtomicU64,
    routine: AtomicU64,
    streaks: Streaks,
}

#[derive(Debug)]
enum Keys {
    Redacted,
    Shown,
}

impl TracingHooks {
    /// Hooks that sample nothing, and redact keys.
    pub fn new() -> Self {
        Self {
            keys: Keys::Redacted,
            one_in: 1,
            failures: 0.into(),
            routine: 0.into(),
            streaks: Streaks::default(),
        }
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
        let mut count = None;
        if let Some(cause) = backend_fault(event) {
            count = self.streaks.count((event.namespace().to_owned(), kind, cause), Instant::now());
            if count.is_none() {
                return;
            }
        }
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
                    count,
                    "{}",
                    kind.name()
                )
            };
        }
        match (kind, event.error()) {
            (
                EventKind::InvalidationFailed | EventKind::NamespaceDistrusted | EventKind::Stale,
                _,
            ) => log!(ERROR),
            (
                EventKind::LeaseLost
                | EventKind::WaitedForPeer(_)
                | EventKind::FollowingStopped
                | EventKind::UntrackedRead,
                _,
            ) => log!(WARN),
            (EventKind::LeaseRegained | EventKind::FollowingResumed, _) => log!(INFO),
            (_, Some(_)) if count.is_some() || self.is_sampled(&self.failures) => log!(WARN),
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

/// The class of the error, if `event` is one that every call has while a backend is in trouble.
fn backend_fault(event: &Event<'_>) -> Option<ErrorKind> {
    let is_of_a_call = matches!(
        event.kind(),
        EventKind::StoreError | EventKind::VersionStoreError | EventKind::InvalidationFailed
    );
    event.error().filter(|_| is_of_a_call).map(|error| error.kind())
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
