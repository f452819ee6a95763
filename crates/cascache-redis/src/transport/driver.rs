//! The task that keeps a link to one primary, and sends it what is queued.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use cascache_core::{Error, ErrorKind};
use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture, MaybeDone, maybe_done};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::call::Outcome;
use super::context::Context;
use super::link::{Link, timed_out};
use super::pipeline::{Peer, Pipeline, Shortcuts};
use super::queues::Queues;
use super::replication::Replicas;
use super::runtime::TICKS;
use super::window::{Room, Silence, Window};
use super::{Backoff, Stamp};
use crate::client::Reply;
use crate::config::Address;

/// How long reads write no placeholders after the server has refused one.
const FULL_FOR: Duration = Duration::from_secs(1);

/// What the task tells the callers.
#[derive(Default)]
pub(super) struct Status {
    pub(super) health: watch::Sender<Health>,
    /// How many pipelines have been answered.
    pub(super) replies: AtomicU64,
}

#[derive(Default)]
pub(super) enum Health {
    #[default]
    Connecting,
    Up,
    /// The breaker is open: calls fail at once with this error.
    Down(Error),
}

/// A new link, and the reply to its identity probe.
type Opened = (Link, Reply);

/// How a link ended.
enum Break {
    /// The socket closed. That is routine, so calls wait for one reconnect and go again.
    Cut(Error),
    /// A reply to this many reads is still coming, while the server has answered on a spare link. Its
    /// calls go again on that one, in smaller parts.
    Clogged(usize, Opened),
    /// The server is silent or unfit.
    Down(Error),
}

struct Driver {
    context: Arc<Context>,
    address: Address,
    queues: Queues,
    status: Arc<Status>,
    /// That of the server when it last answered.
    stamp: Option<Stamp>,
    replicas: Replicas,
    is_suspect: bool,
    full_until: Option<Instant>,
}

/// Runs until the primary's handle is dropped.
pub(super) async fn run(
    context: Arc<Context>,
    address: Address,
    queues: Queues,
    status: Arc<Status>,
) {
    let (stamp, replicas, is_suspect, full_until) = Default::default();
    let mut driver =
        Driver { context, address, queues, status, stamp, replicas, is_suspect, full_until };
    let (mut backoff, mut spare) = (Backoff::after_failure(), None);
    while !driver.queues.is_closed() {
        let broken = match driver.connect(spare.take()).await {
            Ok((link, stamp)) => {
                backoff.reset();
                driver.serve(&link, stamp).await
            }
            Err(error) => Some(Break::Down(error)),
        };
        driver.context.refresh_topology();
        match broken {
            Some(Break::Down(error)) => driver.refuse_for(backoff.pause(), error).await,
            Some(Break::Clogged(_, opened)) => spare = Some(opened),
            Some(Break::Cut(_)) | None => {}
        }
    }
}

impl Driver {
    async fn connect(&mut self, spare: Option<Opened>) -> Result<(Link, Stamp), Error> {
        let (link, identity) = match spare {
            Some(opened) => opened,
            None => self.context.dialer.open_primary(&self.address).await?,
        };
        let is_reconnect = self.stamp.is_some();
        let stamp = self.verify(&link, &identity)?;
        if is_reconnect {
            self.context.reconnected();
            // With no stamp to go by, any new socket may lead to another server.
            if stamp == Stamp::ANY {
                (self.context.on_failover)();
            }
        }
        self.status.health.send_replace(Health::Up);
        Ok((link, stamp))
    }

    /// The server's stamp, if its reply to the identity probe shows a primary that can be trusted.
    fn verify(&mut self, link: &Link, identity: &Reply) -> Result<Stamp, Error> {
        let stamp = self
            .context
            .options()
            .stamps
            .read_identity(identity)
            .map_err(|error| link.with_address(error))?;
        if self.stamp.replace(stamp).is_some_and(|earlier| earlier != stamp) {
            (self.context.on_failover)();
        }
        let is_suspect = self.context.dialer.target.is_sentinel()
            && self.replicas.some_are_lost(identity.as_str().unwrap_or_default(), Instant::now())
            && self.context.confirmed_primary.lock().as_ref() != Some(&self.address);
        if !std::mem::replace(&mut self.is_suspect, is_suspect) && is_suspect {
            (self.context.on_failover)();
        }
        if is_suspect {
            let message = "the server has lost replicas and no majority of the URL's Sentinels names \
                           it as the primary, so it may have been replaced";
            return Err(link.with_address(Error::new(ErrorKind::Unavailable, message)));
        }
        Ok(stamp)
    }

    /// Serves requests until the link breaks, or with `None` until the primary has been dropped.
    async fn serve(&mut self, link: &Link, stamp: Stamp) -> Option<Break> {
        let mut peer = Peer { stamp, link: link.id };
        let (mut window, mut pipelines, mut exchanges) =
            (Window::default(), VecDeque::new(), VecDeque::new());
        let mut ticks = interval(self.context.options().timeout / TICKS);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (context, address) = (Arc::clone(&self.context), self.address.clone());
        // Only a second link can tell a reply that is too large from a server that is slow.
        let mut spare = Fuse::terminated();
        let broken = loop {
            let room = window.room();
            tokio::select! {
                biased;
                replies = first_of(&mut exchanges) => {
                    window.answered();
                    spare = Fuse::terminated();
                    if let Err(broken) = self.receive(link, &mut peer, &mut pipelines, replies) {
                        break broken;
                    }
                }
                _ = ticks.tick(), if !window.is_empty() => match window.tick() {
                    Silence::Nothing => {}
                    Silence::Suspect => spare = Box::pin(context.dialer.open_primary(&address)).fuse(),
                    Silence::Down => break Break::Down(self.timed_out()),
                },
                Ok(opened) = &mut spare, if !spare.is_terminated() => break Break::Clogged(window.oldest_reads(), opened),
                first = self.queues.next(room), if room != Room::None => {
                    let requests = self.queues.batch(first?, room);
                    if !requests.is_empty() {
                        let (pipeline, commands) = Pipeline::new(requests, peer, self.shortcuts());
                        window.sent(pipeline.load);
                        pipelines.push_back(pipeline);
                        exchanges.push_back(Box::pin(maybe_done(link.send_untimed(commands))));
                    }
                }
            }
        };
        self.abort(pipelines, &broken);
        Some(broken)
    }

    /// Hands out the replies to the oldest of `pipelines`, once their server is verified.
    fn receive(
        &mut self,
        link: &Link,
        peer: &mut Peer,
        pipelines: &mut VecDeque<Pipeline>,
        replies: Result<Vec<Reply>, Error>,
    ) -> Result<(), Break> {
        let replies = replies.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => Break::Cut(error),
            _ => Break::Down(error),
        })?;
        peer.stamp = self.verify(link, pipelines[0].identity_in(&replies)).map_err(Break::Down)?;
        self.status.replies.fetch_add(1, Relaxed);
        let Some(pipeline) = pipelines.pop_front() else { return Ok(()) };
        let news = pipeline.finish(replies, *peer, &self.address);
        if news.is_full {
            self.full_until = Some(Instant::now() + FULL_FOR);
        }
        if news.slots_have_moved {
            self.context.refresh_topology();
        }
        Ok(())
    }

    fn abort(&self, pipelines: VecDeque<Pipeline>, broken: &Break) {
        if let Break::Down(error) = broken {
            self.status.health.send_replace(Health::Down(error.clone()));
        }
        for pipeline in pipelines {
            match broken {
                Break::Cut(error) => pipeline.retry(error),
                Break::Clogged(reads, _) => pipeline.retry_in_parts(*reads, &self.timed_out()),
                Break::Down(error) => pipeline.fail(error),
            }
        }
    }

    async fn refuse_for(&mut self, pause: Duration, error: Error) {
        self.status.health.send_replace(Health::Down(error.clone()));
        let refuse = async {
            while let Some(request) = self.queues.next(Room::Any).await {
                request.end(|_| Outcome::Failed(error.clone()));
            }
        };
        let _ = timeout(pause, refuse).await;
    }

    fn shortcuts(&mut self) -> Shortcuts {
        self.full_until.take_if(|until| *until <= Instant::now());
        Shortcuts {
            stamps: self.context.options().stamps,
            is_cluster: self.context.dialer.target.is_cluster(),
            writes_placeholders: self.full_until.is_none(),
        }
    }

    fn timed_out(&self) -> Error {
        timed_out(&self.address, self.context.options().timeout)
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
