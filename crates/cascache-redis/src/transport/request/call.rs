//! An op on its way, and what becomes of it.

use std::sync::Arc;
use std::time::Instant;

use cascache_core::Error;
use cascache_core::backend::Token;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::op::Op;
use super::size::SizeEstimate;
use super::stamp::Stamp;
use crate::client::Reply;
use crate::config::Address;

/// One item for each call of a request, which mostly has just one.
pub(crate) type PerCall<T> = SmallVec<[T; 1]>;

/// An op, and what earlier attempts have taught about how to send it.
pub(crate) struct Call {
    pub(crate) op: Op,
    pub(crate) route: Route,
    pub(crate) script_by: ScriptBy,
    /// Raised when its reply, or another beside it, was far larger than expected.
    pub(crate) least_weight: u16,
}

pub(crate) enum Route {
    ByKey,
    To(Box<Address>),
    /// The slot is migrating, and this node takes the key if it is asked to.
    Ask(Box<Address>),
}

/// How a script is named to the server.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ScriptBy {
    Digest,
    Source,
}

impl Call {
    pub(crate) fn new(op: Op) -> Self {
        Self { op, route: Route::ByKey, script_by: ScriptBy::Digest, least_weight: 0 }
    }

    pub(crate) fn is_asking(&self) -> bool {
        matches!(self.route, Route::Ask(_))
    }

    /// Its weight, if each value that it brings back weighs `value_weight`.
    pub(crate) fn weight(&self, value_weight: usize) -> usize {
        (self.op.weight() + self.op.values() * value_weight).max(self.least_weight.into())
    }
}

/// What came of one attempt at a call.
pub(crate) enum Outcome {
    Answered(Answer),
    /// It may or may not have run, and is worth another attempt.
    Retry(Box<Call>, Error),
    Failed(Error),
}

impl Outcome {
    pub(crate) fn into_result(self) -> Result<Answer, Error> {
        match self {
            Self::Answered(answer) => Ok(answer),
            Self::Retry(_, error) | Self::Failed(error) => Err(error),
        }
    }
}

/// A reply, and who gave it.
pub(crate) struct Answer {
    pub(crate) reply: Reply,
    pub(crate) stamp: Stamp,
    pub(crate) arrived: Instant,
    /// The id of the connection.
    pub(crate) link: Token,
    /// The number of its pipeline among those of its primary.
    pub(crate) pipeline: u64,
}

impl Answer {
    /// Whether both are from one pipeline.
    pub(crate) fn came_with(&self, other: &Self) -> bool {
        (self.link, self.pipeline) == (other.link, other.pipeline)
    }
}

/// The calls of one caller to one primary.
pub(crate) struct Request {
    pub(crate) calls: PerCall<Call>,
    pub(crate) sizes: Option<Arc<SizeEstimate>>,
    pub(crate) done: oneshot::Sender<PerCall<Outcome>>,
}

impl Request {
    pub(crate) fn weight(&self) -> usize {
        weight_of(&self.calls, self.sizes.as_deref())
    }

    pub(crate) fn end(self, outcome: impl FnMut(Call) -> Outcome) {
        let _ = self.done.send(self.calls.into_iter().map(outcome).collect());
    }
}

pub(crate) fn weight_of(calls: &[Call], sizes: Option<&SizeEstimate>) -> usize {
    let value_weight = sizes.map_or(0, SizeEstimate::weight);
    calls.iter().map(|call| call.weight(value_weight)).sum()
}
