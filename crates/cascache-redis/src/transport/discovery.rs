//! The task that finds the primaries, under Sentinel or in a Cluster, and follows them.

use std::sync::{Arc, Weak};
use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use tokio::time::{sleep, timeout};

use super::layout::{Owners, SLOTS};
use super::node::Context;
use super::nodes::Nodes;
use super::{Link, unexpected};
use crate::client::{Command, Reply};
use crate::config::Address;
use crate::config::Deployment;

/// How often to look when nothing hints at a change.
const INTERVAL: Duration = Duration::from_secs(1);
/// How often to look at most.
const PAUSE: Duration = Duration::from_millis(50);

pub(super) async fn follow(context: Arc<Context>, nodes: Weak<Nodes>) {
    let mut directory = Directory {
        context: &context,
        link: None,
        candidates: context.dialer.target.seeds.clone(),
    };
    let look = async {
        loop {
            let found = directory.look_up().await;
            let Some(nodes) = nodes.upgrade().filter(|nodes| !nodes.is_closed()) else { return };
            nodes.adopt(found);
            // This directory may be the one that is out of touch.
            if nodes.any_is_down() {
                directory.try_another();
            }
            drop(nodes);
            sleep(PAUSE).await;
            let _ = timeout(INTERVAL, context.doubt.notified()).await;
        }
    };
    tokio::select! {
        () = look => {}
        () = hear_of_switches(&context), if !context.dialer.target.is_cluster() => {}
    }
}

/// After a forced failover the old primary reports no fault, so only a Sentinel can tell.
async fn hear_of_switches(context: &Context) {
    let dialer = &context.dialer;
    let on_switch = |_: &[u8]| context.doubt.notify_one();
    for sentinel in dialer.target.seeds.iter().cycle() {
        let _ = dialer
            .client
            .listen(&dialer.target.directory(sentinel), "+switch-master", &on_switch)
            .await;
        sleep(INTERVAL).await;
    }
}

/// The server that is asked where the primaries are.
struct Directory<'a> {
    context: &'a Context,
    /// A link to the first of `candidates`.
    link: Option<Link>,
    candidates: Vec<Address>,
}

impl Directory<'_> {
    async fn look_up(&mut self) -> Result<Owners<Address>, Error> {
        let mut attempts = self.candidates.len();
        loop {
            match self.ask().await {
                Ok(owners) => {
                    self.learn_candidates(&owners);
                    return Ok(owners);
                }
                Err(error) => {
                    self.try_another();
                    attempts -= 1;
                    if attempts == 0 {
                        return Err(error);
                    }
                }
            }
        }
    }

    fn try_another(&mut self) {
        self.link = None;
        self.candidates.rotate_left(1);
    }

    /// Any primary of a Cluster can stand in for the seeds.
    fn learn_candidates(&mut self, owners: &Owners<Address>) {
        let target = &self.context.dialer.target;
        if target.is_cluster() {
            let known: Vec<_> =
                target.seeds.iter().chain(owners.iter().map(|(_, owner)| owner)).collect();
            self.candidates.retain(|candidate| known.contains(&candidate));
            for address in known {
                if !self.candidates.contains(address) {
                    self.candidates.push(address.clone());
                }
            }
            self.link.take_if(|link| link.address != self.candidates[0]);
        }
    }

    async fn ask(&mut self) -> Result<Owners<Address>, Error> {
        let dialer = &self.context.dialer;
        let link = match &mut self.link {
            Some(link) => link,
            none => none.insert(dialer.open(&dialer.target.directory(&self.candidates[0])).await?),
        };
        let (owners, cure) = match &dialer.target.deployment {
            Deployment::Sentinel { service, .. } => {
                (ask_sentinel(link, service).await, "is not a Sentinel")
            }
            _ => (ask_cluster(link).await, "is not part of a Cluster"),
        };
        owners.map_err(|error| match error.kind() {
            ErrorKind::Backend => {
                Error::new(ErrorKind::Config, format!("{error}; if it {cure}, use a redis:// URL"))
            }
            _ => error,
        })
    }
}

async fn ask_sentinel(link: &Link, service: &str) -> Result<Owners<Address>, Error> {
    let question =
        Command::new("SENTINEL", ["get-master-addr-by-name".to_owned(), service.to_owned()]);
    let reply = link.ask(question).await?;
    if let [host, port] = reply.as_slice()
        && let (Some(host), Some(Ok(port))) = (host.as_str(), port.as_str().map(str::parse))
    {
        return Ok(vec![(0..=SLOTS - 1, Address::new(host, port))]);
    }
    let message = format!(
        "the Sentinel at {} knows no service `{service}`; check `sentinelServiceName`",
        link.address
    );
    Err(Error::new(ErrorKind::Config, message))
}

async fn ask_cluster(link: &Link) -> Result<Owners<Address>, Error> {
    let reply = link.ask(Command::new("CLUSTER", ["SLOTS"])).await?;
    let owner = |range: &Reply| {
        let [Reply::Int(first), Reply::Int(last), primary, ..] = range.as_slice() else {
            return None;
        };
        let [host, Reply::Int(port), ..] = primary.as_slice() else { return None };
        let address = Address::new(host.as_str().unwrap_or_default(), u16::try_from(*port).ok()?);
        Some((
            u16::try_from(*first).ok()?..=u16::try_from(*last).ok()?,
            address.or_host_of(&link.address),
        ))
    };
    let owners: Option<Owners<_>> = reply.as_slice().iter().map(owner).collect();
    let mut owners = owners.ok_or_else(|| unexpected(&reply))?;
    if owners.is_empty() {
        return Err(
            link.blame(Error::new(ErrorKind::Unavailable, "the Cluster has no slots assigned"))
        );
    }
    owners.sort_by_key(|(slots, _)| *slots.start());
    Ok(owners)
}
