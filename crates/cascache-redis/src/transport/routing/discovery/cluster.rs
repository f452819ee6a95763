//! Asking the nodes of a Cluster which of them owns which slots.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};

use super::{Directory, await_next_look};
use crate::client::{Command, Reply};
use crate::config::Address;
use crate::transport::link::Context;
use crate::transport::request::unexpected;
use crate::transport::routing::slots::Owners;
use crate::transport::routing::topology::Topology;

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn follow(context: &Context, topology: impl Fn() -> Option<Arc<Topology>>) {
    let seeds = &context.dialer.target.seeds;
    let mut nodes = Nodes(seeds.iter().cloned().map(Directory::at).collect());
    let mut requests = context.refresh_requests();
    let mut is_first = true;
    loop {
        let found = match nodes.look_up(context).await {
            // Going back to the view of a node that is cut off would undo a failover.
            Ok(View { is_cut_off: true, .. }) if !is_first => None,
            view => Some(view.map(|view| view.owners)),
        };
        let Some(topology) = topology() else { return };
        if let Some(Ok(owners)) = &found {
            nodes.learn(seeds.iter().chain(owners.iter().map(|(_, owner)| owner)).collect());
            is_first = false;
        }
        found.into_iter().for_each(|found| topology.adopt(found));
        if topology.any_is_down() {
            nodes.turn_to_next();
        }
        drop(topology);
        await_next_look(&mut requests, INTERVAL).await;
    }
}

/// The nodes that can be asked. Only the first has a link.
struct Nodes(VecDeque<Directory>);

/// What one node knows.
struct View {
    owners: Owners<Address>,
    /// It does not reach a majority of the primaries, who may have elected others since.
    is_cut_off: bool,
}

impl Nodes {
    /// The view of the first node that is not cut off, or else of any.
    async fn look_up(&mut self, context: &Context) -> Result<View, Error> {
        let mut best = ask(&mut self.0[0], context).await;
        for _ in 1..self.0.len() {
            if best.as_ref().is_ok_and(|view| !view.is_cut_off) {
                break;
            }
            self.turn_to_next();
            best = match (ask(&mut self.0[0], context).await, best) {
                (Err(_), Ok(view)) => Ok(view),
                (next, _) => next,
            };
        }
        best
    }

    fn turn_to_next(&mut self) {
        self.0[0].link = None;
        self.0.rotate_left(1);
    }

    /// Any primary can stand in for the seeds.
    fn learn(&mut self, known: Vec<&Address>) {
        self.0.retain(|node| known.contains(&&node.address));
        for address in known {
            if self.0.iter().all(|node| node.address != *address) {
                self.0.push_back(Directory::at(address.clone()));
            }
        }
    }
}

async fn ask(node: &mut Directory, context: &Context) -> Result<View, Error> {
    let questions = ["SLOTS", "NODES"].map(|question| Command::new("CLUSTER", [question]));
    let replies = node.ask(context, questions.into()).await?;
    let owners = read_owners(&replies[0], &node.address).ok_or_else(|| unexpected(&replies[0]))?;
    if owners.is_empty() {
        let message = format!("Redis at {}: the Cluster has no slots assigned", node.address);
        return Err(Error::new(ErrorKind::Unavailable, message));
    }
    Ok(View { owners, is_cut_off: is_cut_off(&replies[1]) })
}

fn read_owners(slots: &Reply, speaker: &Address) -> Option<Owners<Address>> {
    let owner = |range: &Reply| {
        let [Reply::Int(first), Reply::Int(last), primary, ..] = range.as_slice() else {
            return None;
        };
        let [host, Reply::Int(port), ..] = primary.as_slice() else { return None };
        let address = Address::new(host.as_str().unwrap_or_default(), u16::try_from(*port).ok()?);
        Some((
            u16::try_from(*first).ok()?..=u16::try_from(*last).ok()?,
            address.or_host_of(speaker),
        ))
    };
    let mut owners: Owners<_> = slots.as_slice().iter().map(owner).collect::<Option<_>>()?;
    owners.sort_by_key(|(slots, _)| *slots.start());
    Some(owners)
}

fn is_cut_off(nodes: &Reply) -> bool {
    let primaries = node_lines(nodes).filter(|node| !node.slots.is_empty());
    let (failing, reached): (Vec<_>, Vec<_>) =
        primaries.partition(|node| node.has_flag("fail") || node.has_flag("fail?"));
    !failing.is_empty() && failing.len() >= reached.len()
}

/// One line of the reply to `CLUSTER NODES`.
pub(in crate::transport::routing) struct NodeLine<'a> {
    flags: &'a str,
    pub(in crate::transport::routing) config_epoch: &'a str,
    pub(in crate::transport::routing) slots: Vec<&'a str>,
}

impl NodeLine<'_> {
    pub(in crate::transport::routing) fn has_flag(&self, name: &str) -> bool {
        self.flags.split(',').any(|flag| flag == name)
    }
}

pub(in crate::transport::routing) fn node_lines(
    reply: &Reply,
) -> impl Iterator<Item = NodeLine<'_>> {
    reply.as_str().unwrap_or_default().lines().filter_map(|line| {
        // id, address, flags, primary, ping, pong, epoch, link, then the slots.
        let mut fields = line.split(' ');
        Some(NodeLine {
            flags: fields.nth(2)?,
            config_epoch: fields.nth(3)?,
            slots: fields.skip(1).collect(),
        })
    })
}
