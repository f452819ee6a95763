//! The way to every primary.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;

use cascache_core::Error;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};

use super::layout::{Layout, SLOTS};
use super::node::{Context, Node};
use super::nodes::Nodes;
use super::{Dialer, discovery};
use crate::config::Address;
use crate::config::Deployment;
use crate::config::Options;

/// Runs ops on whichever primaries own their keys.
pub struct Router {
    pub(super) nodes: Arc<Nodes>,
}

impl Router {
    pub(crate) fn start(dialer: Dialer, on_new_primary: impl Fn() + Send + Sync + 'static) -> Self {
        let on_new_primary = Box::new(on_new_primary);
        let context = Arc::new(Context { dialer, doubt: Default::default(), on_new_primary });
        let nodes = Arc::new(Nodes::new(Arc::clone(&context)));
        let Dialer { target, runtime, .. } = &context.dialer;
        match target.deployment {
            Deployment::Standalone => {
                nodes.adopt(Ok(vec![(0..=SLOTS - 1, target.seeds[0].clone())]));
            }
            _ => {
                drop(
                    runtime.spawn(discovery::follow(Arc::clone(&context), Arc::downgrade(&nodes))),
                );
            }
        }
        Self { nodes }
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.nodes.context.dialer
    }

    pub(crate) fn options(&self) -> &Options {
        &self.dialer().options
    }

    /// Runs `task` on the connection's runtime.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.dialer().runtime.spawn(task);
    }

    /// Lets `future` use the timers and sockets of that runtime, whichever executor polls it.
    pub fn within<'a, F: Future + 'a>(&'a self, future: F) -> impl Future<Output = F::Output> + 'a {
        within(&self.dialer().runtime, future)
    }

    /// Waits until every primary is connected, or one has failed to be.
    pub(crate) async fn ready(&self) -> Result<(), Error> {
        self.discovered().await;
        for node in self.owners()? {
            node.ready().await?;
        }
        Ok(())
    }

    /// The primaries, unless one of them is down.
    pub(crate) async fn primaries(&self) -> Result<Vec<Address>, Error> {
        let _ = timeout_at(self.deadline(), self.discovered()).await;
        self.owners()?.iter().map(|node| node.check().map(|()| node.address.clone())).collect()
    }

    pub(crate) fn owner_of(&self, key: &[u8]) -> Result<Address, Error> {
        self.nodes.layout.borrow().owner(key).map(|node| node.address.clone())
    }

    /// Asks for the primaries to be looked up again.
    pub(crate) fn doubt_layout(&self) {
        self.nodes.context.doubt.notify_one();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.nodes.is_closed()
    }

    pub(crate) fn close(&self) {
        self.nodes.close();
        self.doubt_layout();
    }

    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.options().timeout
    }

    pub(super) async fn discovered(&self) {
        if matches!(*self.nodes.layout.borrow(), Layout::Discovering) {
            let _ = self
                .nodes
                .layout
                .subscribe()
                .wait_for(|layout| !matches!(layout, Layout::Discovering))
                .await;
        }
    }

    fn owners(&self) -> Result<Vec<Arc<Node>>, Error> {
        let mut nodes: Vec<Arc<Node>> = Vec::new();
        for (_, node) in self.nodes.layout.borrow().owners()? {
            if !nodes.iter().any(|seen| Arc::ptr_eq(seen, node)) {
                nodes.push(Arc::clone(node));
            }
        }
        Ok(nodes)
    }
}

/// The future is boxed, which also keeps these rare paths out of the size of the common ones.
pub(super) fn within<'a, F: Future + 'a>(
    runtime: &'a Handle,
    future: F,
) -> impl Future<Output = F::Output> + 'a {
    let mut future = Box::pin(future);
    poll_fn(move |context| {
        let _entered = runtime.enter();
        future.as_mut().poll(context)
    })
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Router").field("target", &self.dialer().target).finish_non_exhaustive()
    }
}
