//! Turning queued requests into one pipeline, and its replies back into answers.
//!
//! Only requests that have not been sent are merged, so every answer was read after its caller asked.

use cascache_core::backend::Token;
use cascache_core::{Bytes, Error, ErrorKind};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::dispatch::restless;
use super::op::ScriptBy;
use super::{Answer, Op, Placeholder, Stamp, number, unexpected};
use crate::client::{Command, Reply};
use crate::config::Address;

/// Fewer reads than this go one by one. Besides sparing a miss a round trip, that keeps a stored
/// word like `message` from heading a short array, which fred would swallow as a push.
const MIN_MERGED_READS: usize = 6;

/// An op on its way, and what became of its latest attempt.
pub(super) struct Call {
    pub(super) op: Op,

    pub(super) script_by: ScriptBy,
    pub(super) route: Route,
    pub(super) outcome: Outcome,
}

impl Call {
    pub(super) fn new(op: Op) -> Self {
        Self { op, script_by: ScriptBy::Digest, route: Route::ByKey, outcome: Outcome::Unsent }
    }

    /// Stands in for a call that is lost, or away on another attempt.
    pub(super) fn failed(error: Error) -> Self {
        Self { outcome: Outcome::Failed(error), ..Self::new(Op::get(Bytes::new())) }
    }

    pub(super) fn all_failed(count: usize, error: &Error) -> Vec<Self> {
        (0..count).map(|_| Self::failed(error.clone())).collect()
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.outcome, Outcome::Unsent | Outcome::Interrupted(_))
    }
}

pub(super) enum Route {
    ByKey,
    Moved(Box<Address>),
    /// The slot is migrating, and this node takes the key if it is asked to.
    Ask(Box<Address>),
}

impl Route {
    pub(super) fn is_ask(&self) -> bool {
        matches!(self, Self::Ask(_))
    }
}

pub(super) enum Outcome {
    Unsent,
    Answered(Answer),
    /// It may or may not have run, and is worth another attempt.
    Interrupted(Error),
    Failed(Error),
}

impl Outcome {
    pub(super) fn into_result(self) -> Result<Answer, Error> {
        match self {
            Self::Answered(answer) => Ok(answer),
            Self::Interrupted(error) | Self::Failed(error) => Err(error),
            Self::Unsent => Err(restless()),
        }
    }
}

pub(super) struct Request {
    pub(super) calls: Vec<Call>,
    pub(super) deadline: Instant,
    /// Taken when the caller is told that it is too late. The calls stay, to match up the replies.
    pub(super) done: Option<oneshot::Sender<Vec<Call>>>,
}

impl Request {
    pub(super) fn weight(&self) -> usize {
        self.calls.iter().map(|call| call.op.weight()).sum()
    }

    pub(super) fn end(mut self, outcome: impl Fn() -> Outcome) {
        self.calls.iter_mut().for_each(|call| call.outcome = outcome());
        self.answer();
    }

    pub(super) fn is_wanted(&self, now: Instant) -> bool {
        now < self.deadline && self.done.as_ref().is_some_and(|done| !done.is_closed())
    }

    fn answer(self) {
        let _ = self.done.map(|done| done.send(self.calls));
    }
}

/// What may be done to save commands and round trips.
#[derive(Clone, Copy)]
pub(super) struct Shortcuts {
    /// Not in a Cluster, where an MGET must stay within one slot.
    pub(super) merge_reads: bool,
    /// Not on a full server, which would refuse the read along with the write.
    pub(super) reserve_on_read: bool,
}

pub(super) struct Pipeline {
    requests: Vec<Request>,
    pub(super) sent: Instant,
    stamp: Stamp,
    /// The place of the command that asks the server who it is.
    question: usize,
    /// How many reads the MGET at the end stands for.
    merged: usize,
    /// The records that reads offered to write, in order.
    reservations: Vec<Option<Bytes>>,
}

impl Pipeline {
    pub(super) fn new(
        requests: Vec<Request>,
        stamp: Stamp,
        shortcuts: Shortcuts,
        question: Command,
    ) -> (Self, Vec<Command>) {
        let calls = || requests.iter().flat_map(|request| &request.calls);
        let reads = calls().filter(|call| matches!(call.op, Op::Get { .. })).count();
        let merged = if shortcuts.merge_reads && reads >= MIN_MERGED_READS { reads } else { 0 };
        let mut commands = Vec::with_capacity(calls().count() - merged + 2);
        let (mut keys, mut reservations) = (Vec::with_capacity(merged), Vec::new());
        for call in calls() {
            if let Op::Get { key, .. } = &call.op
                && merged > 0
            {
                keys.push(key.clone());
                continue;
            }
            if call.route.is_ask() {
                commands.push(Command::bare("ASKING"));
            }
            match &call.op {
                Op::Get { key, or_reserve: Some(Placeholder { encode, owner, ttl }) }
                    if shortcuts.reserve_on_read && !call.route.is_ask() =>
                {
                    let record = encode(stamp, Token::mint(), *owner);
                    let [nx, get, px] = ["NX", "GET", "PX"].map(Bytes::from);
                    commands.push(Command::new(
                        "SET",
                        [key.clone(), record.clone(), nx, get, px, number(ttl.as_millis())],
                    ));
                    reservations.push(Some(record));
                }
                op => {
                    commands.push(op.command(stamp, call.script_by, &call.route));
                    reservations.push(None);
                }
            }
        }
        if merged > 0 {
            commands.push(Command { name: "MGET", args: keys });
        }
        // Data is vouched for by an answer that follows it. A delete may as well follow the answer: a
        // primary that is demoted just before it is no worse than one demoted just after. That makes
        // an invalidation one write to the socket, since fred flushes after every script.
        let place = if calls().all(|call| call.op.only_invalidates()) { 0 } else { commands.len() };
        commands.insert(place, question);

        (
            Self { requests, sent: Instant::now(), stamp, question: place, merged, reservations },
            commands,
        )
    }

    /// Takes out of `replies` the one that tells who gave them.
    pub(super) fn take_identity(&self, replies: &mut Vec<Reply>) -> Reply {
        replies.remove(self.question)
    }

    /// Hands out `replies`, which the primary with `stamp` gave. Tells whether it was too full to
    /// take a reservation.
    pub(super) fn finish(self, mut replies: Vec<Reply>, stamp: Stamp) -> bool {
        if stamp != self.stamp {
            let error = Error::new(ErrorKind::Unavailable, "the server's replication id changed");
            self.abort(|| Outcome::Interrupted(error.clone()));
            return false;
        }
        let merged = match replies.pop_if(|_| self.merged > 0) {
            None => Vec::new(),
            Some(Reply::Array(values)) if values.len() == self.merged => values,
            Some(error @ Reply::Error(_)) => vec![error; self.merged],
            Some(other) => {
                self.abort(|| Outcome::Failed(unexpected(&other)));
                return false;
            }
        };
        let (mut merged, mut replies) = (merged.into_iter(), replies.into_iter());
        let mut reservations = self.reservations.into_iter();
        let mut full = false;
        for mut request in self.requests {
            for call in &mut request.calls {
                let (reply, reservation) = if self.merged > 0 && matches!(call.op, Op::Get { .. }) {
                    (merged.next(), None)
                } else {
                    let asking = usize::from(call.route.is_ask());
                    (replies.nth(asking), reservations.next().flatten())
                };
                call.outcome = match (reply, reservation) {
                    (Some(Reply::Nil), Some(record)) => {
                        Outcome::Answered(Answer { reply: Reply::Bytes(record), stamp })
                    }
                    (Some(refusal @ Reply::Error(_)), Some(_)) if refuses_writes(&refusal) => {
                        full = true;
                        Outcome::Interrupted(unexpected(&refusal))
                    }
                    (Some(reply), _) => Outcome::Answered(Answer { reply, stamp }),
                    (None, _) => Outcome::Unsent,
                };
            }
            request.answer();
        }
        full
    }

    /// When the first of the callers who still wait must be answered.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.requests
            .iter()
            .filter(|request| request.done.is_some())
            .map(|request| request.deadline)
            .min()
    }

    /// Fails the callers whose time is up.
    pub(super) fn expire(&mut self, now: Instant, error: &Error) {
        for request in self.requests.iter_mut().filter(|request| request.deadline <= now) {
            let _ = request
                .done
                .take()
                .map(|done| done.send(Call::all_failed(request.calls.len(), error)));
        }
    }

    pub(super) fn abort(self, outcome: impl Fn() -> Outcome) {
        self.requests.into_iter().for_each(|request| request.end(&outcome));
    }
}

/// Whether the server would still have answered a plain read.
fn refuses_writes(reply: &Reply) -> bool {
    ["OOM", "MISCONF", "NOREPLICAS"].iter().any(|code| reply.is_error(code))
}
