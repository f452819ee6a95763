use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use super::{Event, Hooks};
use crate::{Error, ErrorKind};

/// Runs slow [`Hooks`] on a thread of their own, behind a bounded queue.
///
/// The cache never waits: an event that does not fit is dropped and counted. Clones share the
/// queue, and the thread ends with the last of them. Only events pass through it: for spans and
/// timings, give `TracingHooks` and `MetricsHooks` to the builder directly.
///
/// ```
/// use cascache::hooks::{Buffered, Event};
///
/// let hooks = Buffered::spawn(|event: &Event<'_>| eprintln!("{:?}", event.kind()), 1_024)?;
/// let builder = cascache::Cache::<u32>::builder("stock").hooks(hooks.clone());
/// assert_eq!(hooks.dropped(), 0);
/// # Ok::<(), cascache::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Buffered {
    queue: SyncSender<Event<'static>>,
    dropped: Arc<AtomicU64>,
}

impl Buffered {
    /// Starts the thread, with room for `capacity` events: from 1 to 1,000,000.
    pub fn spawn(hooks: impl Hooks, capacity: usize) -> Result<Self, Error> {
        if !(1..=1_000_000).contains(&capacity) {
            return Err(Error::bad_option("capacity", "must be from 1 to 1,000,000"));
        }
        let (queue, events) = sync_channel::<Event<'static>>(capacity);
        thread::Builder::new()
            .name("cascache-hooks".into())
            .spawn(move || events.iter().for_each(|event| hooks.on_event(&event)))
            .map_err(|cause| {
                Error::new(ErrorKind::Config, "cannot start a thread for hooks").with_source(cause)
            })?;
        Ok(Self { queue, dropped: Arc::default() })
    }

    /// How many events found the queue full.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

impl Hooks for Buffered {
    fn on_event(&self, event: &Event<'_>) {
        if self.queue.try_send(event.clone().into_owned()).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}
