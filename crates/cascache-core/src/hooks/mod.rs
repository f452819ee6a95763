//! Events: what a cache tells its operators.

mod buffered;
mod event;
pub(crate) mod operation;

pub use buffered::Buffered;
pub use event::{Event, EventKind, Reason};

use self::operation::{Operation, Watcher};

/// Receives a cache's events. Any closure over `&Event` will do.
///
/// # Contract
///
/// It runs outside the cache's locks, on a caller's task or a background one. It must not block or
/// panic; put anything slow behind [`Buffered`]. To fan out, call
/// [`Builder::hooks`](crate::Builder::hooks) several times or pass a `Vec<Box<dyn Hooks>>`.
///
/// `cascache_testkit::conformance::hooks` plays every kind of event to an implementation.
///
/// ```
/// use cascache::Cache;
/// use cascache::hooks::{Event, EventKind};
///
/// let builder = Cache::<u32>::builder("stock").hooks(|event: &Event<'_>| {
///     if event.kind() == EventKind::InvalidationFailed {
///         eprintln!("{}: {:?}", event.namespace(), event.error());
///     }
/// });
/// ```
pub trait Hooks: Send + Sync + 'static {
    /// Handles one event.
    fn on_event(&self, event: &Event<'_>);

    /// Adds whatever is to follow `operation`.
    #[doc(hidden)]
    fn watch(&self, _operation: &Operation<'_>, _watchers: &mut Vec<Box<dyn Watcher>>) {}
}

impl<F: Fn(&Event<'_>) + Send + Sync + 'static> Hooks for F {
    fn on_event(&self, event: &Event<'_>) {
        self(event);
    }
}

impl Hooks for Vec<Box<dyn Hooks>> {
    fn on_event(&self, event: &Event<'_>) {
        self.iter().for_each(|hooks| hooks.on_event(event));
    }

    fn watch(&self, operation: &Operation<'_>, watchers: &mut Vec<Box<dyn Watcher>>) {
        self.iter().for_each(|hooks| hooks.watch(operation, watchers));
    }
}
