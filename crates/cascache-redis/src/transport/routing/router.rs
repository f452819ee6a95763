//! The way to every primary.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cascache_core::backend::Token;
use cascache_core::{Error, ErrorKind};
use tokio::sync::Notify;

use super::discovery;
use super::slots::ALL_SLOTS;
use super::subscriptions::{Handler, Subscribers};
use super::topology::Topology;
use crate::config::{Address, Deployment, Options, Target};
use crate::transport::link::{Context, Dialer};
use crate::transport::runtime::Runtime;

/// Runs ops on whichever primaries own their keys.
pub struct Router {
    pub(super) topology: Arc<Topology>,
    subscribers: Subscribers,
    /// Whatever must finish in the background holds the router, and with it the runtime.
    runtime: Runtime,
}

impl Router {
    /// `on_failover` is called whenever a primary has been replaced, or may have been.
    pub(crate) fn start(
        dialer: Dialer,
        runtime: Runtime,
        on_failover: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let context = Arc::new(Context::new(dialer, runtime.handle.clone(), Box::new(on_failover)));
        let topology = Arc::new(Topology::new(Arc::clone(&context)));
        let target = &context.dialer.target;
        match target.deployment {
            Deployment::Standalone => {
                topology.adopt(Ok(vec![(ALL_SLOTS, target.seeds[0].clone())]))
            }
            _ => {
                runtime.handle.spawn(discovery::follow(context, Arc::downgrade(&topology)));
            }
        }
        Self { topology, subscribers: Subscribers::default(), runtime }
    }

    pub(super) fn context(&self) -> &Context {
        &self.topology.context
    }

    pub(crate) fn target(&self) -> &Target {
        &self.context().dialer.target
    }

    pub(crate) fn options(&self) -> &Options {
        self.context().options()
    }

    /// Runs `task` on the connection's runtime.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.handle.spawn(task);
    }

    /// Waits up to `limit` for something that the connection's runtime brings about.
    pub async fn timeout<F: Future>(&self, limit: Duration, future: F) -> Result<F::Output, Error> {
        let timekeeper = &self.context().timekeeper;
        timekeeper.wait(Instant::now() + limit, pin!(future)).await.ok_or_else(|| {
            let message = format!("Redis gave no answer within the `timeout` of {limit:?}");
            timekeeper.timeout_error(|| Error::new(ErrorKind::Timeout, message))
        })
    }

    /// An id made of `id` that changes at each reconnect. The restored snapshots of one machine have
    /// all their ids in common, but must each reconnect.
    pub fn identity(&self, id: Token) -> Token {
        self.context().salted(id)
    }

    /// See [`Subscribers::listen`].
    pub(crate) async fn listen(&self, channel: &str, handler: Handler, missed: &Notify) {
        self.subscribers.listen(&self.topology, channel, handler, missed).await;
    }

    /// Waits until every primary is connected, or one has failed to be.
    pub(crate) async fn ready(&self) -> Result<(), Error> {
        self.topology.discovered().await;
        for primary in self.topology.owners()? {
            primary.ready().await?;
        }
        Ok(())
    }

    /// The addresses of the primaries, unless one of them is down.
    pub(super) async fn primaries(&self) -> Result<Vec<Address>, Error> {
        self.await_discovery(self.deadline()).await;
        self.topology.owners()?.iter().map(|it| it.check().map(|()| it.address.clone())).collect()
    }

    /// Whether two keys may be on different servers. Any answer can turn this from no to yes.
    pub(crate) fn is_sharded(&self) -> bool {
        self.context().is_sharded()
    }

    /// Asks for the primaries to be looked up again.
    pub(crate) fn refresh_topology(&self) {
        self.context().refresh_topology();
    }

    /// Whether the connection has been closed.
    pub fn is_closed(&self) -> bool {
        self.topology.is_closed()
    }

    pub(crate) fn close(&self) {
        self.topology.close();
        self.refresh_topology();
    }

    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.options().timeout
    }

    pub(super) async fn await_discovery(&self, deadline: Instant) {
        if self.topology.is_discovering() {
            self.context().timekeeper.wait(deadline, pin!(self.topology.discovered())).await;
        }
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Router")
            .field("target", &self.context().dialer.target)
            .finish_non_exhaustive()
    }
}
