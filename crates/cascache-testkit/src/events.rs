use std::sync::Arc;

use cascache_core::hooks::{Event, EventKind, Hooks};
use cascache_core::internal::Mutex;

/// [`Hooks`] that keep every event. Clones share them.
#[derive(Debug, Clone, Default)]
pub struct EventLog(Arc<Mutex<Vec<Event<'static>>>>);

impl EventLog {
    /// The events so far, oldest first.
    pub fn events(&self) -> Vec<Event<'static>> {
        self.0.lock().clone()
    }

    /// How many events of `kind` there have been.
    pub fn count(&self, kind: EventKind) -> usize {
        self.0.lock().iter().filter(|event| event.kind() == kind).count()
    }
}

impl Hooks for EventLog {
    fn on_event(&self, event: &Event<'_>) {
        self.0.lock().push(event.clone().into_owned());
    }
}
