//! An op on its way, and what becomes of it.

use std::sync::Arc;

use cascache_core::Error;
use cascache_core::backend::Token;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::{Op, SizeEstimate, Stamp};
use crate::client::Reply;
use crate::config::Address;

/// One item for each call of a request, which mostly has just one.
pub(crate) type PerCall<T> = SmallVec<[T; 1]>;

/// An op, and what earlier attempts have taught about how to send it.
pub(super) struct Call {
    pub(super) op: Op,
    pub(super) route: Route,
    pub(super) script_by: ScriptBy,
    /// Raised when its reply, or another beside it, was far larger than expected.
    pub(super) least_weight: u16,
}

pub(super) enum Route {
    ByKey,
    To(Box<Address>),
    /// The slot is migrating, and this node takes the key if it is asked to.
    Ask(Box<Address>),
}

/// How a script is named to the server.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum ScriptBy {
    Digest,
    Source,
}

impl Call {
    pub(super) fn new(op: Op) -> Self {
        Self { op, route: Route::ByKey, script_by: ScriptBy::Digest, least_weight: 0 }
    }

    pub(super) fn is_asking(&self) -> bool {
        matches!(self.route, Route::Ask(_))
    }

    /// Its weight, if each value that it brings back weighs `value_weight`.
    pub(super) fn weight(&self, value_weight: usize) -> usize {
        (self.op.weight() + self.op.values() * value_weight).max(self.least_weight.into())
    }
}

/// What came of one attempt at a call.
pub(super) enum Outcome {
    Answered(Answer),
    /// It may or may not have run, and is worth another attempt.
    Retry(Box<Call>, Error),
    Failed(Error),
}

impl Outcome {
    pub(super) fn into_result(self) -> Result<Answer, Error> {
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
    /// The id of the connection.
    pub(super) link: Token,
    /// The number of its pipeline among those of its primary.
    pub(super) pipeline: u64,
}

impl Answer {
    /// Whether both are from one pipeline.
    pub(crate) fn came_with(&self, other: &Self) -> bool {
        (self.link, self.pipeline) == (other.link, other.pipeline)
    }
}

/// The calls of one caller to one primary.
pub(super) struct Request {
    pub(super) calls: PerCall<Call>,
    pub(super) sizes: Option<Arc<SizeEstimate>>,
    pub(super) done: oneshot::Sender<PerCall<Outcome>>,
}

impl Request {
    pub(super) fn weight(&self) -> usize {
        weight_of(&self.calls, self.sizes.as_deref())
    }

    pub(super) fn end(self, outcome: impl FnMut(Call) -> Outcome) {
        let _ = self.done.send(self.calls.into_iter().map(outcome).collect());
    }
}

pub(super) fn weight_of(calls: &[Call], sizes: Option<&SizeEstimate>) -> usize {
    let value_weight = sizes.map_or(0, SizeEstimate::weight);
    calls.iter().map(|call| call.weight(value_weight)).sum()
}
