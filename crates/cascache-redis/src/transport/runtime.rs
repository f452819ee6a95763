//! The Tokio runtime that drives a connection, and keeping time when it does not.
//!
//! A runtime can stand still: its workers block, or nobody calls `block_on`. A caller's deadline
//! must pass all the same, and the server must not be blamed for it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Wake;
use std::thread;
use std::time::{Duration, Instant};

use cascache_core::internal::{Mutex, timeout_at, wake_at};
use cascache_core::{Error, ErrorKind};
use futures_util::future::{Either, select};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, oneshot};

/// A server's time is counted in this many ticks. A tick that comes late still counts as one, so
/// the time that the runtime stood still is not held against the server.
pub(super) const TICKS: u32 = 8;
const LONGEST_CALLER_TICK: Duration = Duration::from_millis(125);
/// A caller that sees its deadline this late was itself held up.
const LATE: Duration = Duration::from_millis(10);

pub(crate) struct Runtime {
    pub(super) handle: Handle,
    /// The connection's own thread, if it has one, ends when this is dropped.
    _stop: Option<oneshot::Sender<()>>,
}

impl Runtime {
    pub(crate) fn current() -> Result<Self, Error> {
        let message = "connect to Redis within a Tokio runtime, or use `RedisBuilder::own_thread`";
        let handle = Handle::try_current().map_err(|_| Error::new(ErrorKind::Config, message))?;
        Ok(Self { handle, _stop: None })
    }

    pub(crate) fn on_own_thread() -> Result<Self, Error> {
        let failed = |cause: std::io::Error| {
            Error::new(ErrorKind::Config, "cannot start a thread for the connection")
                .with_source(cause)
        };
        // It is built on its thread, since dropping a runtime inside another would panic.
        let (stop, stopped) = oneshot::channel();
        let (started, start) = std::sync::mpsc::channel();
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = started.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
                runtime.shutdown_background();
            }
            Err(cause) => {
                let _ = started.send(Err(cause));
            }
        };
        thread::Builder::new().name("cascache-redis".into()).spawn(run).map_err(failed)?;
        let handle = start.recv().map_err(std::io::Error::other).flatten().map_err(failed)?;
        Ok(Self { handle, _stop: Some(stop) })
    }
}

/// The output of `future`, unless it takes longer than `limit` of this runtime's running time.
pub(super) async fn timeout_while_running<F: Future>(
    limit: Duration,
    future: F,
) -> Option<F::Output> {
    let mut future = pin!(future);
    for _ in 0..TICKS {
        if let Ok(output) = tokio::time::timeout(limit / TICKS, &mut future).await {
            return Some(output);
        }
    }
    None
}

/// Keeps the deadlines of callers, on the timer thread of cascache-core.
///
/// Nearly all requests end long before their deadline, so they share one coarse tick. Only one that
/// is still waiting at the next tick sets a timer of its own.
pub(super) struct Timekeeper {
    runtime: Handle,
    tick: Duration,
    is_ticking: AtomicBool,
    ticked: Notify,
    /// When the runtime was given a task that it has not run yet.
    probed: Mutex<Option<Instant>>,
}

impl Timekeeper {
    pub(super) fn new(runtime: Handle, timeout: Duration) -> Arc<Self> {
        let tick = (timeout / TICKS).min(LONGEST_CALLER_TICK);
        Arc::new(Self {
            runtime,
            tick,
            is_ticking: Default::default(),
            ticked: Default::default(),
            probed: Default::default(),
        })
    }

    /// The output of `future`, unless `deadline` comes first.
    pub(super) async fn wait<F: Future + Unpin>(
        self: &Arc<Self>,
        deadline: Instant,
        mut future: F,
    ) -> Option<F::Output> {
        let now = Instant::now();
        let tick = pin!(self.ticked.notified());
        if !self.is_ticking.load(SeqCst) && !self.is_ticking.swap(true, SeqCst) {
            wake_at(now + self.tick, Arc::clone(self).into());
        }
        if now + self.tick < deadline
            && let Either::Left((output, _)) = select(&mut future, tick).await
        {
            return Some(output);
        }
        Box::pin(self.wait_precisely(deadline, future)).await
    }

    async fn wait_precisely<F: Future + Unpin>(
        &self,
        deadline: Instant,
        mut future: F,
    ) -> Option<F::Output> {
        match timeout_at(deadline, &mut future).await {
            // The whole runtime was blocked, and the reply may be in the socket.
            None if deadline.elapsed() > LATE => {
                timeout_at(Instant::now() + self.tick, future).await
            }
            output => output,
        }
    }

    pub(super) fn runtime_stands_still(&self) -> bool {
        self.probed.lock().is_some_and(|since| since.elapsed() > self.tick / 2)
    }

    /// The error of a caller whose time is up: `otherwise`, unless the runtime is the cause.
    pub(super) fn timeout_error(&self, otherwise: impl FnOnce() -> Error) -> Error {
        if !self.runtime_stands_still() {
            return otherwise();
        }
        let message = "the call timed out because the Tokio runtime of the Redis connection is not \
                       running: it is blocked, or nothing drives it; keep it running, or use \
                       `RedisBuilder::own_thread`";
        Error::new(ErrorKind::Timeout, message)
    }
}

/// The timer thread calls this at each tick.
impl Wake for Timekeeper {
    fn wake(self: Arc<Self>) {
        self.is_ticking.store(false, SeqCst);
        self.ticked.notify_waiters();
        let mut probed = self.probed.lock();
        if probed.is_none() {
            *probed = Some(Instant::now());
            drop(probed);
            let timekeeper = Arc::clone(&self);
            self.runtime.spawn(async move { *timekeeper.probed.lock() = None });
        }
    }
}
