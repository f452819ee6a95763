//! The task that talks to one primary, and its circuit breaker.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::link::timed_out;
use super::pipeline::{Call, Outcome, Pipeline, Request, Shortcuts};
use super::{Dialer, Link, Stamp};
use crate::client::Address;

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
    timeout: Duration,
}

impl Node {
    pub(super) fn spawn(context: &Arc<Context>, address: Address) -> Self {
        let options = &context.dialer.options;
        let (queue, requests) = mpsc::channel(options.max_queued_requests);
        let (report, health) = watch::channel(Health::Connecting);
        let driver = Driver {
            context: Arc::clone(context),
            address: address.clone(),
            requests,
            report,
            stamp: None,
        };
        context.dialer.runtime.spawn(driver.run());
        Self { address, queue, health, timeout: options.timeout }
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

    pub(super) async fn send(
        &self,
        calls: Vec<Call>,
        deadline: Instant,
    ) -> Result<Vec<Call>, Error> {
        self.check()?;
        let (done, answered) = oneshot::channel();
        let exchange = async {
            self.queue.send(Request { calls, done }).await.ok()?;
            answered.await.ok()
        };
        match timeout_at(deadline, exchange).await {
            Ok(Some(calls)) => Ok(calls),
            Ok(None) => Err(Error::new(
                ErrorKind::Closed,
                "the Tokio runtime of the Redis connection has ended",
            )),
            Err(_) => Err(timed_out(&self.address, self.timeout)),
        }
    }
}

struct Driver {
    context: Arc<Context>,
    address: Address,
    requests: mpsc::Receiver<Request>,
    report: watch::Sender<Health>,
    stamp: Option<Stamp>,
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
        while !self.requests.is_closed() {
            let failure = match self.context.dialer.open_primary(&self.address).await {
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
                    self.serve(&link, stamp).await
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
            while let Some(request) = self.requests.recv().await {
                request.end(|| Outcome::Failed(error.clone()));
            }
        };
        tokio::select! {
            () = refuse => {}
            () = sleep(pause) => {}
        }
    }

    /// Serves requests until the link breaks or the node is dropped.
    async fn serve(&mut self, link: &Link, mut stamp: Stamp) -> Option<Break> {
        let stamps = self.context.dialer.options.stamps;
        let merge_reads = !self.context.dialer.target.is_cluster();
        let (mut pipelines, mut exchanges) = (VecDeque::<Pipeline>::new(), FuturesOrdered::new());
        let mut full_until: Option<Instant> = None;
        let broken = loop {
            tokio::select! {
                biased;
                Some(replies) = exchanges.next() => {
                    let mut replies: Vec<_> = match replies {
                        Ok(replies) => replies,
                        Err(error) if Error::kind(&error) == ErrorKind::Unavailable => break Break::Cut(error),
                        Err(error) => break Break::Down(error),
                    };
                    let current = match stamps.read_answer(&replies.pop()?) {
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
                first = self.requests.recv(), if pipelines.len() < PIPELINES_IN_FLIGHT => {
                    let requests = self.take_queued(first?);
                    full_until.take_if(|until| *until <= Instant::now());
                    let shortcuts = Shortcuts { merge_reads, reserve_on_read: full_until.is_none() };
                    let (pipeline, mut commands) = Pipeline::new(requests, stamp, shortcuts);
                    commands.push(stamps.question());
                    pipelines.push_back(pipeline);
                    exchanges.push_back(link.send(commands));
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

    /// A pipeline's worth of requests, less those whose callers have given up.
    fn take_queued(&mut self, first: Request) -> Vec<Request> {
        let mut weight = first.weight();
        let mut requests = vec![first];
        while weight < PIPELINE_WEIGHT
            && let Ok(request) = self.requests.try_recv()
        {
            weight += request.weight();
            requests.push(request);
        }
        requests.retain(|request| !request.done.is_closed());
        requests
    }
}
