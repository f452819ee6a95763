//! The task that finds the primaries, under Sentinel or in a Cluster, and follows them.

pub(super) mod cluster;
mod sentinel;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cascache_core::{Error, ErrorKind};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::topology::Topology;
use crate::client::{Command, Reply};
use crate::config::{Address, Deployment};
use crate::transport::link::{Context, DialFor, Link};
use crate::transport::request::unexpected;

/// How often to look at most.
const PAUSE: Duration = Duration::from_millis(50);

/// Runs until the topology is closed or dropped.
pub(super) async fn follow(context: Arc<Context>, topology: Weak<Topology>) {
    let open_topology = || topology.upgrade().filter(|topology| !topology.is_closed());
    match &context.dialer.target.deployment {
        Deployment::Sentinel { service, .. } => {
            sentinel::follow(&context, service, open_topology).await
        }
        _ => cluster::follow(&context, open_topology).await,
    }
}

/// Waits for `interval`, or less if a refresh is asked for.
async fn await_next_look(requests: &mut watch::Receiver<()>, interval: Duration) {
    sleep(PAUSE).await;
    let _ = timeout(interval - PAUSE, requests.changed()).await;
}

/// A server that is asked where the primaries are.
struct Directory {
    address: Address,
    link: Option<Link>,
}

impl Directory {
    fn at(address: Address) -> Self {
        Self { address, link: None }
    }

    /// One reply for each command. The first must not be an error.
    async fn ask(
        &mut self,
        context: &Context,
        commands: Vec<Command>,
    ) -> Result<Vec<Reply>, Error> {
        let dialer = &context.dialer;
        let is_logged_in = |link: &Link| link.renew_at.is_none_or(|due| Instant::now() < due);
        let (replies, link) = match self.link.take().filter(is_logged_in) {
            Some(link) => (link.send(commands).await?, link),
            None => {
                let link = dialer.open(&self.address, DialFor::Directory).await?;
                (dialer.ask_first(&link, &self.address, commands).await?, link)
            }
        };
        if let Some(refusal @ Reply::Error(_)) = replies.first() {
            let error = link.with_address(unexpected(refusal));
            let role = if dialer.target.is_cluster() { "part of a Cluster" } else { "a Sentinel" };
            return Err(match error.kind() {
                ErrorKind::Backend => Error::new(
                    ErrorKind::Config,
                    format!("{error}; if it is not {role}, use a redis:// URL"),
                ),
                _ => error,
            });
        }
        self.link = Some(link);
        Ok(replies)
    }
}
