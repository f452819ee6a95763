//! The callers' side of one primary: its queues, its circuit breaker and their deadlines.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cascache_core::backend::BoxFuture;
use cascache_core::{Error, ErrorKind};
use futures_util::future::Either;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::oneshot::error::RecvError;
use tokio::sync::{mpsc, oneshot};

use super::driver::{self, Health, Vitals};
use super::queues::Queues;
use crate::config::Address;
use crate::transport::link::{Context, timed_out};
use crate::transport::request::{Call, Outcome, PerCall, Request, SizeEstimate, weight_of};

/// A request that moves this many KiB, or has this many calls, is heavy. It queues apart, so that it
/// holds up no invalidation or small read.
const HEAVY_KIB: usize = 8;
const HEAVY_CALLS: usize = 256;
/// How many more timeouts a heavy request may take, as long as the server answers others.
const MAX_EXTENSIONS: usize = 3;

/// The handle of a primary's task, which ends when this is dropped.
pub(crate) struct Primary {
    pub(crate) address: Address,
    light: mpsc::Sender<Request>,
    heavy: mpsc::Sender<Request>,
    status: Arc<Vitals>,
    context: Arc<Context>,
}

/// A request that is in a queue, or waits for room there.
struct Submitted<'a> {
    outcomes: Either<oneshot::Receiver<PerCall<Outcome>>, AfterRoom<'a>>,
    extensions: usize,
}

/// The wait for room and then for the outcomes. It is rare, so it is boxed.
type AfterRoom<'a> = BoxFuture<'a, Result<PerCall<Outcome>, RecvError>>;

impl Primary {
    pub(crate) fn start(context: &Arc<Context>, address: Address) -> Self {
        let [(light, light_queue), (heavy, heavy_queue)] =
            [(); 2].map(|()| mpsc::channel(context.options().max_queued_requests));
        let queues = Queues::new(light_queue, heavy_queue);
        let status = Arc::default();
        let driver = driver::run(Arc::clone(context), address.clone(), queues, Arc::clone(&status));
        context.runtime.spawn(driver);
        Self { address, light, heavy, status, context: Arc::clone(context) }
    }

    /// Fails while the breaker is open.
    pub(crate) fn check(&self) -> Result<(), Error> {
        match &*self.status.health.borrow() {
            Health::Down(error) => Err(error.clone()),
            Health::Connecting | Health::Up => Ok(()),
        }
    }

    /// Waits for the first attempt to connect.
    pub(crate) async fn ready(&self) -> Result<(), Error> {
        let mut health = self.status.health.subscribe();
        tokio::select! {
            _ = health.wait_for(|health| !matches!(health, Health::Connecting)) => {}
            () = self.light.closed() => return Err(runtime_has_ended()),
        }
        self.check()
    }

    /// Makes one attempt at each call. They are queued at once, which keeps them out of the future:
    /// every read has one, and copies it.
    pub(crate) fn send(
        &self,
        calls: PerCall<Call>,
        sizes: Option<&Arc<SizeEstimate>>,
        deadline: Instant,
    ) -> impl Future<Output = PerCall<Outcome>> {
        let count = calls.len();
        let queued = self.check().map(|()| self.submit(calls, sizes));
        async move {
            let outcomes = match queued {
                Ok(queued) => self.await_outcomes(queued, deadline).await,
                Err(error) => Err(error),
            };
            outcomes.unwrap_or_else(|error| {
                (0..count).map(|_| Outcome::Failed(error.clone())).collect()
            })
        }
    }

    fn submit(&self, calls: PerCall<Call>, sizes: Option<&Arc<SizeEstimate>>) -> Submitted<'_> {
        let is_heavy = calls.len() >= HEAVY_CALLS
            || weight_of(&calls, sizes.map(Arc::as_ref)) >= calls.len() + HEAVY_KIB;
        let (queue, extensions) =
            if is_heavy { (&self.heavy, MAX_EXTENSIONS) } else { (&self.light, 0) };
        let (done, outcomes) = oneshot::channel();
        let outcomes = match queue.try_send(Request { calls, sizes: sizes.cloned(), done }) {
            Ok(()) | Err(TrySendError::Closed(_)) => Either::Left(outcomes),
            Err(TrySendError::Full(request)) => Either::Right(Box::pin(async {
                // A request that is refused takes its sender with it.
                let _ = queue.send(request).await;
                outcomes.await
            }) as AfterRoom<'_>),
        };
        Submitted { outcomes, extensions }
    }

    async fn await_outcomes(
        &self,
        mut request: Submitted<'_>,
        mut deadline: Instant,
    ) -> Result<PerCall<Outcome>, Error> {
        let timekeeper = &self.context.timekeeper;
        let timeout = self.context.options().timeout;
        for _ in 0..=request.extensions {
            let replies = self.status.replies.load(Relaxed);
            match timekeeper.wait(deadline, &mut request.outcomes).await {
                Some(outcomes) => return outcomes.map_err(|_| runtime_has_ended()),
                None if self.status.replies.load(Relaxed) == replies => break,
                None => deadline += timeout,
            }
        }
        Err(timekeeper.timeout_error(|| timed_out(&self.address, timeout)))
    }
}

fn runtime_has_ended() -> Error {
    let message = "the Tokio runtime of the Redis connection has ended; to outlive it, use \
                   `RedisBuilder::own_thread`";
    Error::new(ErrorKind::Closed, message)
}
