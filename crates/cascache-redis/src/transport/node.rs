//! The task that talks to one primary, and its circuit breaker.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use futures_util::future::{MaybeDone, maybe_done};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::link::timed_out;
use super::pipeline::{Call, Outcome, Pipeline, Request, Shortcuts};
use super::router::within;
use super::{Dialer, Link, Stamp};
use crate::config::Address;
use crate::config::Options;

/// The weight at which a pipeline takes no more requests.
pub(super) const PIPELINE_WEIGHT: usize = 1_024;
/// While this many are in flight, requests queue up and so get merged.
const PIPELINES_IN_FLIGHT: usize = 4;
const FIRST_RECONNECT_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// How long reads stay plain after the server has refused a write.
const FULL_FOR: Duration = Duration::from_secs(1);

/// What all the nodes of a router share.
pub(super) struct Context {
    pub(super) dialer: Dialer,
    /// Asks for the primaries to be looked up again.
    pub(super) doubt: Notify,
    pub(super) on_new_primary: Box<dyn Fn() + Send + Sync>,
}

#[derive(Clone)]
enum Health {
    Connecting,
    Up,
    /// The breaker is open: calls fail at once with this error.
    Down(Error),
}

/// The handle of a node's task, which ends when this is dropped.
pub(super) struct Node {
    pub(super) address: Address,
    queue: mpsc::Sender<Request>,
    health: watch::Receiver<Health>,
    context: Arc<Context>,
}

impl Node {
    pub(super) fn spawn(context: &Arc<Context>, address: Address) -> Self {
        let options = &context.dialer.options;
        let (queue, requests) = mpsc::channel(options.max_queued_requests);
        let (report, health) = watch::channel(Health::Connecting);
        let driver = Driver {
            context: Arc::clone(context),
            address: address.clone(),
            requests: Queue { first: None, rest: requests },
            report,
            stamp: None,
        };
        context.dialer.runtime.spawn(driver.run());
        Self { address, queue, health, context: Arc::clone(context) }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        match &*self.health.borrow() {
            Health::Down(error) => Err(error.clone()),
            Health::Connecting | Health::Up => Ok(()),
        }
    }

    /// Waits for the first attempt to connect.
    pub(super) async fn ready(&self) -> Result<(), Error> {
        let _ = self.health.clone().wait_for(|health| !matches!(health, Health::Connecting)).await;
        self.check()
    }

    /// Gives `calls` back with their outcomes, by `deadline`. The node's task keeps that time, which
    /// takes one timer instead of one for each caller.
    pub(super) async fn send(&self, calls: Vec<Call>, deadline: Instant) -> Vec<Call> {
        let (count, dialer) = (calls.len(), &self.context.dialer);
        let failed = |error: Error| Call::all_failed(count, &error);
        if let Err(error) = self.check() {
            return failed(error);
        }
        let (done, answered) = oneshot::channel();
        if let Err(TrySendError::Full(request)) =
            self.queue.try_send(Request { calls, deadline, done: Some(done) })
            && within(&dialer.runtime, async {
                timeout_at(deadline, self.queue.send(request)).await
            })
            .await
            .is_err()
        {
            return failed(timed_out(&self.address, dialer.options.timeout));
        }
        answered.await.unwrap_or_else(|_| {
            failed(Error::new(
                ErrorKind::Closed,
                "the Tokio runtime of the Redis connection has ended",
            ))
        })
    }
}

struct Driver {
    context: Arc<Context>,
    address: Address,
    requests: Queue,
    report: watch::Sender<Health>,
    stamp: Option<Stamp>,
}

/// The requests that are waiting, oldest first.
struct Queue {
    first: Option<Request>,
    rest: mpsc::Receiver<Request>,
}

impl Queue {
    /// `None` once the node has been dropped.
    async fn next(&mut self) -> Option<Request> {
        match self.first.take() {
            None => self.rest.recv().await,
            first => first,
        }
    }

    /// The next request, or with no `room` for it only the expiry of those that wait.
    async fn next_if_room(&mut self, room: usize, too_late: &Error) -> Option<Request> {
        if room == 0 {
            self.expire(too_late).await;
        }
        self.next().await
    }

    /// Fails each request when it is due, for as long as it is polled.
    async fn expire(&mut self, error: &Error) {
        while let Some(request) = self.next().await {
            sleep_until(self.first.insert(request).deadline).await;
            self.first
                .take()
                .into_iter()
                .for_each(|due| due.end(|| Outcome::Failed(error.clone())));
        }
    }

    /// A pipeline's worth of requests, less those that are overdue or whose callers have gone.
    fn batch(&mut self, first: Request, too_late: &Error) -> Vec<Request> {
        let mut weight = first.weight();
        let mut requests = vec![first];
        while weight < PIPELINE_WEIGHT
            && let Ok(request) = self.rest.try_recv()
        {
            weight += request.weight();
            requests.push(request);
        }
        let now = Instant::now();
        for request in requests.extract_if(.., |request| !request.is_wanted(now)) {
            request.end(|| Outcome::Failed(too_late.clone()));
        }
        requests
    }
}

/// How a link failed.
enum Break {
    /// The socket closed. That is routine, so calls wait for one reconnect and go again.
    Cut(Error),
    /// The server is silent or unfit.
    Down(Error),
}

impl Driver {
    async fn run(mut self) {
        let mut pause = FIRST_RECONNECT_PAUSE;
        let too_late = timed_out(&self.address, self.context.dialer.options.timeout);
        while !self.requests.rest.is_closed() {
            let opened = tokio::select! {
                opened = self.context.dialer.open_primary(&self.address) => opened,
                () = self.requests.expire(&too_late) => return,
            };
            let failure = match opened {
                Ok((link, stamp)) => {
                    pause = FIRST_RECONNECT_PAUSE;
                    // With no stamp to go by, any new socket may lead to another server.
                    if self
                        .stamp
                        .replace(stamp)
                        .is_some_and(|old| old != stamp || stamp == Stamp::ANY)
                    {
                        (self.context.on_new_primary)();
                    }
                    self.report.send_replace(Health::Up);
                    self.serve(&link, stamp, &too_late).await
                }
                Err(error) => Some(Break::Down(error)),
            };
            self.context.doubt.notify_one();
            if let Some(Break::Down(error)) = failure {
                self.refuse_for(pause, error).await;
                pause = (pause * 2).min(LONGEST_RECONNECT_PAUSE);
            }
        }
    }

    async fn refuse_for(&mut self, pause: Duration, error: Error) {
        self.report.send_replace(Health::Down(error.clone()));
        let refuse = async {
            while let Some(request) = self.requests.next().await {
                request.end(|| Outcome::Failed(error.clone()));
            }
        };
        tokio::select! {
            () = refuse => {}
            () = sleep(pause) => {}
        }
    }

    /// Serves requests until the link breaks or the node is dropped.
    async fn serve(&mut self, link: &Link, mut stamp: Stamp, too_late: &Error) -> Option<Break> {
        let Options { stamps, timeout, .. } = self.context.dialer.options;
        let merge_reads = !self.context.dialer.target.is_cluster();
        let (mut pipelines, mut exchanges) = (VecDeque::<Pipeline>::new(), VecDeque::new());
        let mut full_until: Option<Instant> = None;
        let mut alarm = pin!(sleep(Duration::ZERO));
        let broken = loop {
            // A caller's time may have gone on queueing. The server is to blame only after a whole timeout.
            let silent_at = pipelines.front().map(|oldest| oldest.sent + timeout);
            let due = pipelines.iter().filter_map(Pipeline::deadline).chain(silent_at).min();
            if let Some(due) = due.filter(|due| *due != alarm.deadline()) {
                alarm.as_mut().reset(due);
            }
            tokio::select! {
                biased;
                replies = first_of(&mut exchanges) => {
                    let mut replies: Vec<_> = match replies {
                        Ok(replies) => replies,
                        Err(error) if Error::kind(&error) == ErrorKind::Unavailable => break Break::Cut(error),
                        Err(error) => break Break::Down(error),
                    };
                    let current = match stamps.read_answer(&pipelines.front()?.take_identity(&mut replies)) {
                        Ok(current) => current,
                        Err(error) => break Break::Down(link.blame(error)),
                    };
                    if current != stamp {
                        (stamp, self.stamp) = (current, Some(current));
                        (self.context.on_new_primary)();
                    }
                    if pipelines.pop_front()?.finish(replies, stamp) {
                        full_until = Some(Instant::now() + FULL_FOR);
                    }
                }
                () = &mut alarm, if due.is_some() => {
                    let now = Instant::now();
                    if silent_at <= Some(now) {
                        break Break::Down(too_late.clone());
                    }
                    pipelines.iter_mut().for_each(|pipeline| pipeline.expire(now, too_late));
                }
                first = self.requests.next_if_room(PIPELINES_IN_FLIGHT - pipelines.len(), too_late) => {
                    let requests = self.requests.batch(first?, too_late);
                    if requests.is_empty() {
                        continue;
                    }
                    full_until.take_if(|until| *until <= Instant::now());
                    let shortcuts = Shortcuts { merge_reads, reserve_on_read: full_until.is_none() };
                    let (pipeline, commands) = Pipeline::new(requests, stamp, shortcuts, stamps.question());
                    pipelines.push_back(pipeline);
                    exchanges.push_back(Box::pin(maybe_done(link.send_untimed(commands))));
                }
            }
        };
        if let Break::Down(error) = &broken {
            self.report.send_replace(Health::Down(error.clone()));
        }
        for pipeline in pipelines {
            pipeline.abort(|| match &broken {
                Break::Cut(error) => Outcome::Interrupted(error.clone()),
                Break::Down(error) => Outcome::Failed(error.clone()),
            });
        }
        Some(broken)
    }
}

/// Drives all of `futures` until the first has ended. `FuturesOrdered` would wake its own task after
/// each round, which makes Tokio rouse a second thread for every request.
async fn first_of<F: Future>(futures: &mut VecDeque<Pin<Box<MaybeDone<F>>>>) -> F::Output {
    poll_fn(|context| {
        for future in futures.iter_mut() {
            let _ = future.as_mut().poll(context);
        }
        let output = futures.front_mut().and_then(|first| first.as_mut().take_output());
        output.inspect(|_| drop(futures.pop_front())).map_or(Poll::Pending, Poll::Ready)
    })
    .await
}
