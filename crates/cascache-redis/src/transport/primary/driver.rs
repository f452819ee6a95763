//! The task that keeps a link to one primary, and sends it what is queued.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

use cascache_core::{Error, ErrorKind};
use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture, MaybeDone, maybe_done};
use tokio::sync::watch;
use tokio::task::yield_now;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::pipeline::{Peer, Pipeline, Shortcuts};
use super::probe::{Probed, Prober};
use super::queues::Queues;
use super::verifier::{Objection, Verifier};
use super::window::{Room, Silence, Window};
use crate::client::{Command, Reply};
use crate::config::Address;
use crate::transport::Backoff;
use crate::transport::link::{Context, Link, timed_out};
use crate::transport::request::{Identity, Outcome, Quirks, Request, ServerRole, Stamp};
use crate::transport::runtime::TICKS;
use crate::transport::trace::{ConnectionEvent, trace};

/// How long reads write no placeholders after the server has refused one.
const FULL_FOR: Duration = Duration::from_secs(1);

/// Two cuts within this time, with no answer between them, have one cause.
const CUTS_IN_A_ROW: Duration = Duration::from_secs(2);

/// What the task tells the callers.
#[derive(Default)]
pub(super) struct Vitals {
    pub(super) health: watch::Sender<Health>,
    /// How many pipelines have been answered.
    pub(crate) replies: AtomicU64,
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
    Clogged(usize, Box<Opened>),
    /// The server is silent or unfit.
    Down(Error),
}

/// What is in flight on one link.
struct InFlight<'a> {
    link: &'a Link,
    peer: Peer,
    rejects_script_flags: bool,
    window: Window,
    /// Oldest first.
    pipelines: VecDeque<Pipeline>,
}

impl<'a> InFlight<'a> {
    fn new(link: &'a Link, stamp: Stamp) -> Self {
        Self {
            link,
            peer: Peer { stamp, link: link.id },
            rejects_script_flags: link.quirks.rejects_script_flags,
            window: Window::default(),
            pipelines: VecDeque::new(),
        }
    }
}

struct Driver {
    context: Arc<Context>,
    address: Address,
    queues: Queues,
    status: Arc<Vitals>,
    verifier: Verifier,
    full_until: Option<Instant>,
    /// Whether the link has answered any request.
    has_served: bool,
    /// When a link was last cut, if no request has been answered since.
    cut_at: Option<Instant>,
}

/// Runs until the primary's handle is dropped.
pub(super) async fn run(
    context: Arc<Context>,
    address: Address,
    queues: Queues,
    status: Arc<Vitals>,
) {
    let mut driver = Driver {
        context,
        address,
        queues,
        status,
        verifier: Default::default(),
        full_until: Default::default(),
        has_served: Default::default(),
        cut_at: Default::default(),
    };
    let mut backoff = Backoff::after_failure();
    let mut spare = None;
    while !driver.queues.is_closed() {
        let broken = match driver.connect(spare.take()).await {
            Ok((link, stamp)) => driver.serve(&link, stamp).await,
            Err(error) => Some(Break::Down(error)),
        };
        if std::mem::take(&mut driver.has_served) {
            backoff.reset();
        }
        driver.context.refresh_topology();
        match broken {
            Some(Break::Down(error)) => driver.refuse_for(backoff.pause(), error).await,
            Some(Break::Clogged(_, opened)) => spare = Some(*opened),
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
        self.context.has_hidden_shards.fetch_or(link.quirks.hides_shards, SeqCst);
        let is_reconnect = self.verifier.has_seen_server();
        let Identity { stamp, .. } = self.verify(&link, &identity).map_err(|objection| {
            let (Objection::Unfit(error) | Objection::Outdated(error)) = objection;
            link.with_address(error)
        })?;
        if is_reconnect {
            trace(&self.address, ConnectionEvent::ConnectionRegained);
            self.context.reconnected();
            // With stamps turned off, a failover cannot be seen, so each reconnect counts as one.
            if stamp == Stamp::ANY {
                (self.context.on_failover)();
            }
        }
        if let Health::Down(_) = self.status.health.send_replace(Health::Up) {
            trace(&self.address, ConnectionEvent::BreakerClosed);
        }
        Ok((link, stamp))
    }

    fn verify(&mut self, link: &Link, identity: &Reply) -> Result<Identity, Objection> {
        self.verifier.verify(&self.context, &self.address, link, identity)
    }

    /// Serves requests until the link breaks, or with `None` until the primary has been dropped.
    async fn serve(&mut self, link: &Link, stamp: Stamp) -> Option<Break> {
        let prober = Prober::new(link, self.context.options().stamps);
        let mut traffic = InFlight::new(link, stamp);
        let mut exchanges = VecDeque::new();
        let mut ticks = interval(self.context.options().timeout / TICKS);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // Only a second link can tell a reply that is too large from a server that is slow.
        let mut spare = Fuse::terminated();
        let context = Arc::clone(&self.context);
        let address = self.address.clone();
        let mut logins = Box::pin(context.dialer.keep_logged_in(link, &address));
        let mut refusal = Box::pin(context.dialer.watch_writability(&address));
        let broken = loop {
            let room = traffic.window.room();
            let window = &mut traffic.window;
            tokio::select! {
                biased;
                replies = first_of(&mut exchanges) => match self.receive(&mut traffic, replies) {
                    Ok(()) => spare = Fuse::terminated(),
                    Err(broken) => break broken,
                },
                _ = ticks.tick(), if !window.is_empty() => match window.tick() {
                    Silence::Nothing => {}
                    Silence::Suspect => spare = Box::pin(self.open_spare()).fuse(),
                    Silence::Down => break Break::Down(self.timed_out()),
                },
                Ok(opened) = &mut spare, if !spare.is_terminated() => {
                    break Break::Clogged(window.most_reads(), Box::new(opened));
                }
                error = &mut logins, if link.renew_at.is_some() => break self.link_failed(error),
                error = &mut refusal, if link.may_need_replicas() => break self.link_failed(error),
                first = self.queues.next(room), if room != Room::None => {
                    let commands = self.gather(&mut traffic, first?, room).await;
                    exchanges.extend(commands.map(|it| Box::pin(maybe_done(prober.send(it)))));
                }
            }
        };
        if let Break::Cut(error) | Break::Down(error) = &broken {
            trace(&self.address, ConnectionEvent::ConnectionLost(error));
        }
        self.abort(traffic.pipelines, &broken);
        Some(broken)
    }

    /// Makes a pipeline of `first` and the requests behind it. Returns its commands, unless all their
    /// callers have gone.
    async fn gather(
        &mut self,
        traffic: &mut InFlight<'_>,
        first: Request,
        room: Room,
    ) -> Option<Vec<Command>> {
        if traffic.window.expects_more_callers() {
            yield_now().await;
        }
        let requests = Some(self.queues.batch(first, room)).filter(|it| !it.is_empty())?;
        let (pipeline, commands) = Pipeline::new(requests, traffic.peer, self.shortcuts(traffic));
        traffic.window.sent(pipeline.load, Instant::now());
        traffic.pipelines.push_back(pipeline);
        Some(commands)
    }

    /// Hands out the replies to the oldest pipeline, once their server is verified.
    fn receive(
        &mut self,
        traffic: &mut InFlight<'_>,
        replies: Result<Probed, Error>,
    ) -> Result<(), Break> {
        traffic.window.answered(Instant::now());
        if self.queues.has_light_requests() {
            traffic.window.note_waiting_callers();
        }
        let Probed { replies, identity } = replies.map_err(|error| self.link_failed(error))?;
        let link = traffic.link;
        let identity = self.verify(link, &identity).map_err(|objection| match objection {
            Objection::Unfit(error) => Break::Down(link.with_address(error)),
            Objection::Outdated(error) => self.link_failed(link.with_address(error)),
        })?;
        traffic.peer.stamp = identity.stamp;
        (self.has_served, self.cut_at) = (true, None);
        let number = self.status.replies.fetch_add(1, Relaxed);
        let Some(pipeline) = traffic.pipelines.pop_front() else { return Ok(()) };
        if identity.role == ServerRole::Replica {
            pipeline.redirect(replies, &self.address);
            self.context.refresh_topology();
            return Ok(());
        }
        let news = pipeline.finish(replies, number, traffic.peer, &self.address);
        if news.is_full {
            self.full_until = Some(Instant::now() + FULL_FOR);
        }
        traffic.rejects_script_flags |= news.quirks.rejects_script_flags;
        if news.quirks.hides_shards {
            self.context.has_hidden_shards.store(true, SeqCst);
        }
        if news.slots_have_moved {
            self.context.refresh_topology();
        }
        Ok(())
    }

    /// One cut is routine. A server that cuts each new link at its first request counts as down, as a
    /// Cluster node does through fred, which hangs up on `CLUSTERDOWN`.
    fn link_failed(&mut self, error: Error) -> Break {
        let is_repeated =
            self.cut_at.replace(Instant::now()).is_some_and(|it| it.elapsed() < CUTS_IN_A_ROW);
        match error.kind() {
            ErrorKind::Unavailable if !is_repeated => Break::Cut(error),
            _ => Break::Down(error),
        }
    }

    fn open_breaker(&self, error: &Error) {
        if !matches!(self.status.health.send_replace(Health::Down(error.clone())), Health::Down(_))
        {
            trace(&self.address, ConnectionEvent::BreakerOpened(error));
        }
    }

    fn open_spare(&self) -> impl Future<Output = Result<Opened, Error>> + use<> {
        let context = Arc::clone(&self.context);
        let address = self.address.clone();
        async move { context.dialer.open_primary(&address).await }
    }

    fn abort(&self, pipelines: VecDeque<Pipeline>, broken: &Break) {
        if let Break::Down(error) = broken {
            self.open_breaker(error);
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
        self.open_breaker(&error);
        let refuse = async {
            while let Some(request) = self.queues.next(Room::Any).await {
                request.end(|_| Outcome::Failed(error.clone()));
            }
        };
        let _ = timeout(pause, refuse).await;
    }

    fn shortcuts(&mut self, traffic: &InFlight<'_>) -> Shortcuts {
        self.full_until.take_if(|until| *until <= Instant::now());
        Shortcuts {
            is_cluster: self.context.dialer.target.is_cluster(),
            quirks: Quirks {
                hides_shards: self.context.has_hidden_shards.load(Relaxed),
                rejects_script_flags: traffic.rejects_script_flags,
            },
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
        let Some(output) = output else { return Poll::Pending };
        futures.pop_front();
        Poll::Ready(output)
    })
    .await
}
