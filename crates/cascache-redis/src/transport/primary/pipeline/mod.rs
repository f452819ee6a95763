//! Requests that travel together, and the way from the server's replies back to each of their calls.

mod plan;
#[cfg(test)]
mod tests;

use std::mem;
use std::time::Instant;

use cascache_core::backend::Token;
use cascache_core::{Error, ErrorKind};

pub(crate) use self::plan::MIN_MERGED_READS;
use self::plan::{Place, Plan};
use super::window::Load;
use crate::client::{Command, Reply};
use crate::config::Address;
use crate::transport::request::{
    Answer, Call, MAX_WEIGHT, Outcome, Quirks, Request, Route, ScriptBy, Stamp, not_the_primary,
    unexpected,
};

/// The calls of a reply that was too large go again in at least this many parts.
const PARTS: usize = 16;

/// The server at the other end, and the link to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Peer {
    pub(super) stamp: Stamp,
    pub(super) link: Token,
}

/// Which ways of merging commands the server allows.
#[derive(Clone, Copy)]
pub(super) struct Shortcuts {
    pub(super) is_cluster: bool,
    pub(super) quirks: Quirks,
    /// Not on a full server, which would refuse the read along with the write.
    pub(super) writes_placeholders: bool,
}

/// What the replies tell about the server.
#[derive(Default)]
pub(super) struct News {
    pub(super) is_full: bool,
    pub(super) slots_have_moved: bool,
    /// Those that the probe at the link's start could not see, or that the server has got since.
    pub(super) quirks: Quirks,
}

pub(super) struct Pipeline {
    requests: Vec<Request>,
    /// One for each of their calls.
    places: Vec<Place>,
    peer: Peer,
    is_cluster: bool,
    pub(super) load: Load,
}

impl Pipeline {
    pub(super) fn new(
        requests: Vec<Request>,
        peer: Peer,
        shortcuts: Shortcuts,
    ) -> (Self, Vec<Command>) {
        let calls: Vec<_> = requests.iter().flat_map(|request| &request.calls).collect();
        let Plan { commands, places, .. } = Plan::new(&calls, requests.len() > 1, peer, shortcuts);
        let load = load_of(&requests, &places);

        (Self { requests, places, peer, is_cluster: shortcuts.is_cluster, load }, commands)
    }

    /// Hands out `replies`, which `peer` at `address` gave to its pipeline of this `number`.
    pub(super) fn finish(
        self,
        replies: Vec<Reply>,
        number: u64,
        peer: Peer,
        address: &Address,
    ) -> News {
        let arrived = Instant::now();
        let mut news = News::default();
        if peer != self.peer {
            self.retry(&Error::new(ErrorKind::Unavailable, "the server's replication id changed"));
            return news;
        }
        let mut replies = reply_to_each(self.places, replies, &mut news).into_iter();
        for request in self.requests {
            if let Some(sizes) = &request.sizes {
                let values = request.calls.iter().map(|call| call.op.values()).sum();
                sizes.observe(
                    values,
                    replies.as_slice()[..request.calls.len()]
                        .iter()
                        .flatten()
                        .map(Reply::size)
                        .sum(),
                );
            }
            request.end(|mut call| match replies.next().unwrap_or(Ok(Reply::Nil)) {
                Err(refusal) => Outcome::Retry(Box::new(call), refusal),
                Ok(Reply::Error(line))
                    if follow_redirect(&mut call, &line, self.is_cluster.then_some(address)) =>
                {
                    news.slots_have_moved |= line.starts_with("MOVED");
                    let error =
                        Error::new(ErrorKind::Unavailable, "Redis kept redirecting the request");
                    Outcome::Retry(Box::new(call), error)
                }
                Ok(reply) if reply.is_cross_slot() && !self.is_cluster => {
                    news.quirks.hides_shards = true;
                    Outcome::Retry(Box::new(call), unexpected(&reply))
                }
                Ok(reply) if reply.is_script_flags_error() => {
                    news.quirks.rejects_script_flags = true;
                    Outcome::Retry(Box::new(call), unexpected(&reply))
                }
                Ok(reply) => {
                    news.slots_have_moved |= reply.is_error("CLUSTERDOWN");
                    Outcome::Answered(Answer {
                        reply,
                        stamp: peer.stamp,
                        arrived,
                        link: peer.link,
                        pipeline: number,
                    })
                }
            });
        }
        news
    }

    /// Sends every call again, since the Cluster node at `address` has become a replica. Of its
    /// `replies`, only the redirections count.
    pub(super) fn redirect(self, replies: Vec<Reply>, address: &Address) {
        let mut replies = reply_to_each(self.places, replies, &mut News::default()).into_iter();
        for request in self.requests {
            request.end(|mut call| {
                if let Some(Ok(Reply::Error(line))) = replies.next() {
                    follow_redirect(&mut call, &line, Some(address));
                }
                Outcome::Retry(Box::new(call), not_the_primary())
            });
        }
    }

    pub(super) fn fail(self, error: &Error) {
        self.requests
            .into_iter()
            .for_each(|request| request.end(|_| Outcome::Failed(error.clone())));
    }

    pub(super) fn retry(self, error: &Error) {
        for request in self.requests {
            request.end(|call| Outcome::Retry(Box::new(call), error.clone()));
        }
    }

    /// Sends every call again, in smaller parts, since a reply to this many `reads` was too large to
    /// wait for.
    pub(super) fn retry_in_parts(mut self, reads: usize, error: &Error) {
        let weight = (MAX_WEIGHT * PARTS / reads).min(MAX_WEIGHT) as u16;
        for request in &mut self.requests {
            request.sizes.iter().for_each(|sizes| sizes.assume_large());
            for call in request.calls.iter_mut().filter(|call| call.op.values() > 0) {
                call.least_weight = call.least_weight.max(weight);
            }
        }
        self.retry(error);
    }
}

/// What these requests ask of the link. A call that repeats another is not sent, and does not count.
fn load_of(requests: &[Request], places: &[Place]) -> Load {
    let mut load = Load { requests: requests.len(), weight: 0, reads: 0 };
    let mut places = places.iter();
    for request in requests {
        let value_weight = request.sizes.as_ref().map_or(0, |sizes| sizes.weight());
        for (call, place) in request.calls.iter().zip(&mut places) {
            if !matches!(place, Place::SameAs(_)) {
                load.weight += call.weight(value_weight);
                load.reads += call.op.values().min(1);
            }
        }
    }
    load
}

/// The reply to each call, or the refusal of its placeholder, without which it would succeed.
fn reply_to_each(
    places: Vec<Place>,
    mut replies: Vec<Reply>,
    news: &mut News,
) -> Vec<Result<Reply, Error>> {
    let take = |reply: &mut Reply| mem::replace(reply, Reply::Nil);
    let mut each: Vec<Result<Reply, Error>> = Vec::with_capacity(places.len());
    for place in places {
        each.push(match place {
            Place::Whole(command) => Ok(take(&mut replies[command])),
            Place::OrWritten(command, placeholder) => match take(&mut replies[command]) {
                Reply::Nil => Ok(Reply::Bytes(placeholder)),
                reply
                    if ["OOM", "MISCONF", "NOREPLICAS"].iter().any(|code| reply.is_error(code)) =>
                {
                    news.is_full = true;
                    Err(unexpected(&reply))
                }
                reply => Ok(reply),
            },
            Place::Element(command, element) => Ok(match &mut replies[command] {
                Reply::Array(elements) if element < elements.len() => take(&mut elements[element]),
                error @ Reply::Error(_) => error.clone(),
                _ => Reply::Error("ERR the reply does not have one result for each key".into()),
            }),
            Place::SameAs(earlier) => each[earlier].clone(),
        });
    }
    each
}

/// If the error `line` says how `call` must be made instead, changes it so.
fn follow_redirect(call: &mut Call, line: &str, cluster_node: Option<&Address>) -> bool {
    let mut words = line.split(' ');
    let code = words.next();
    let target = words.nth(1).and_then(Address::parse);
    match (code, target.zip(cluster_node).map(|(target, node)| Box::new(target.or_host_of(node)))) {
        (Some("NOSCRIPT"), _) => call.script_by = ScriptBy::Source,
        (Some("ASK"), Some(target)) => call.route = Route::Ask(target),
        (Some("MOVED"), Some(target)) => call.route = Route::To(target),
        _ => return false,
    }
    true
}
