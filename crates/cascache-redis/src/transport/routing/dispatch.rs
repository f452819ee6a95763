//! Sending ops to the primaries that own their keys: in parts if they are many or large, and again
//! where that is called for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use cascache_core::internal::Meter;
use cascache_core::{Error, ErrorKind};
use futures_util::future::join_all;

use super::router::Router;
use crate::client::Reply;
use crate::config::Address;
use crate::transport::primary::Primary;
use crate::transport::request::{
    Answer, Call, MAX_WEIGHT, Op, Outcome, PerCall, Route, SizeEstimate, weight_of,
};

/// Enough for a cut socket, a moved slot, a migrating slot and a missing script in a row.
const MAX_RETRIES: usize = 6;

type Sizes<'a> = Option<&'a Arc<SizeEstimate>>;

impl Router {
    /// The answer to each op, which may be an error reply. Ops run in no particular order.
    pub(crate) fn run<I: IntoIterator<Item = Op>>(
        &self,
        ops: I,
    ) -> impl Future<Output = Answers> + use<'_, I> {
        self.dispatch(ops.into_iter().map(Call::new).collect(), None)
    }

    /// [`run`](Self::run) for ops that bring back values, whose `sizes` it uses and updates.
    pub(crate) fn read<'a, I: IntoIterator<Item = Op>>(
        &'a self,
        ops: I,
        sizes: &'a Arc<SizeEstimate>,
    ) -> impl Future<Output = Answers> + use<'a, I> {
        self.dispatch(ops.into_iter().map(Call::new).collect(), Some(sizes))
    }

    /// [`read`](Self::read), with the replies alone.
    pub async fn replies(
        &self,
        ops: Vec<Op>,
        sizes: &Arc<SizeEstimate>,
    ) -> Vec<Result<Reply, Error>> {
        self.read(ops, sizes).await.map(|answer| Ok(answer?.reply)).collect()
    }

    /// Runs scripts that answer with a number, and fails if any does.
    pub(crate) async fn run_all(&self, ops: Vec<Op>) -> Result<(), Error> {
        self.run(ops).await.try_for_each(|answer| answer?.reply.into_int().map(drop))
    }

    pub(crate) async fn run_one(&self, op: Op) -> Result<Reply, Error> {
        Ok(self.run([op]).await.only()?.reply)
    }

    /// Runs `op` on the primary at `address`, whatever its key.
    pub(super) async fn run_at(&self, address: &Address, op: Op) -> Result<Answer, Error> {
        let call = Call { route: Route::To(Box::new(address.clone())), ..Call::new(op) };
        self.dispatch([call].into(), None).await.only()
    }

    /// Nearly always one primary owns all the keys and answers at the first attempt. That path is
    /// kept free of everything else, since every read takes it.
    async fn dispatch(&self, calls: PerCall<Call>, sizes: Sizes<'_>) -> Answers {
        let meter = match Meter::start() {
            Ok(meter) => meter,
            Err(error) => return Answers::failed(calls.len(), &error),
        };
        let deadline = self.deadline();
        let parts = match calls.len() {
            1 => 1,
            _ => weight_of(&calls, sizes.map(Arc::as_ref)).div_ceil(MAX_WEIGHT).max(1),
        };
        let answers = match self.sole_owner(&calls).filter(|_| parts == 1) {
            None => Box::pin(self.send_in_parts(Dispatch::unsent(calls), sizes)).await,
            Some(primary) => {
                let outcomes = primary.send(calls, sizes, deadline).await;
                if outcomes.iter().any(|outcome| matches!(outcome, Outcome::Retry(..))) {
                    let rest = Dispatch::after_one_attempt(outcomes, deadline);
                    Box::pin(self.send_in_parts(rest, sizes)).await
                } else {
                    Answers(outcomes.into_iter())
                }
            }
        };
        meter.stop(
            answers.ended(),
            self.options().timeout.saturating_mul(parts.try_into().unwrap_or(u32::MAX)),
        );
        answers
    }

    fn sole_owner(&self, calls: &[Call]) -> Option<Arc<Primary>> {
        let layout = self.topology.layout();
        let owner_of = |call: &Call| {
            layout.owner(&call.op.key).ok().filter(|_| matches!(call.route, Route::ByKey))
        };
        let owner = owner_of(calls.first()?)?;
        let is_same = |call| owner_of(call).is_some_and(|other| Arc::ptr_eq(other, owner));
        calls[1..].iter().all(is_same).then(|| Arc::clone(owner))
    }

    /// Each part has a deadline of its own, which covers its retries.
    async fn send_in_parts(&self, mut dispatch: Dispatch, sizes: Sizes<'_>) -> Answers {
        while !dispatch.pending.is_empty() {
            let (part, deadline) = dispatch.next_part(sizes.map_or(0, |sizes| sizes.weight()));
            let deadline = deadline.unwrap_or_else(|| self.deadline());
            self.await_discovery(deadline).await;
            let send = async |(primary, pending): (Arc<Primary>, Vec<Unsent>)| {
                let (tickets, calls): (Vec<_>, _) =
                    pending.into_iter().map(|it| (it.ticket, it.call)).unzip();
                tickets.into_iter().zip(primary.send(calls, sizes, deadline).await)
            };
            let groups = self.group_by_primary(part, &mut dispatch);
            let outcomes: Vec<_> =
                join_all(groups.into_iter().map(send)).await.into_iter().flatten().collect();
            let timeout = outcomes.iter().find_map(|(_, outcome)| match outcome {
                Outcome::Failed(error) if error.kind() == ErrorKind::Timeout => Some(error.clone()),
                _ => None,
            });
            dispatch.record(outcomes, deadline);
            // No breaker opens for this, so each further part would wait as long in vain.
            if let Some(error) =
                timeout.filter(|_| self.context().timekeeper.runtime_stands_still())
            {
                dispatch.fail_the_rest(&error);
            }
        }
        Answers(dispatch.outcomes.into_iter().flatten().collect::<PerCall<_>>().into_iter())
    }

    /// Calls that no primary can take are failed in `dispatch`.
    fn group_by_primary(
        &self,
        part: Vec<Unsent>,
        dispatch: &mut Dispatch,
    ) -> Vec<(Arc<Primary>, Vec<Unsent>)> {
        let layout = self.topology.layout();
        let mut groups = Vec::<(_, Vec<_>)>::new();
        for pending in part {
            let primary = match &pending.call.route {
                Route::ByKey => layout.owner(&pending.call.op.key).cloned(),
                Route::To(address) | Route::Ask(address) => {
                    layout.owners().map(|_| self.topology.primary_at(address))
                }
            };
            match primary {
                Err(error) => {
                    dispatch.outcomes[pending.ticket.place] =
                        Some(Outcome::Failed(self.explain(error)))
                }
                Ok(primary) => {
                    match groups.iter_mut().find(|(other, _)| Arc::ptr_eq(other, &primary)) {
                        Some((_, group)) => group.push(pending),
                        None => groups.push((primary, vec![pending])),
                    }
                }
            }
        }
        groups
    }

    fn explain(&self, error: Error) -> Error {
        match error.kind() {
            ErrorKind::Timeout => self.context().timekeeper.timeout_error(|| error),
            _ => error,
        }
    }
}

/// One answer for each op, in order.
pub(crate) struct Answers(smallvec::IntoIter<[Outcome; 1]>);

impl Answers {
    fn failed(count: usize, error: &Error) -> Self {
        let outcomes: PerCall<_> = (0..count).map(|_| Outcome::Failed(error.clone())).collect();
        Self(outcomes.into_iter())
    }

    /// When the last answer arrived, or now if one has failed.
    fn ended(&self) -> Instant {
        let arrivals = self.0.as_slice().iter().map(|outcome| match outcome {
            Outcome::Answered(answer) => Some(answer.arrived),
            Outcome::Retry(..) | Outcome::Failed(_) => None,
        });
        let last = arrivals.reduce(|last, next| Some(last?.max(next?)));
        last.flatten().unwrap_or_else(Instant::now)
    }

    pub(crate) fn only(mut self) -> Result<Answer, Error> {
        self.next().expect("one op has one answer")
    }
}

impl Iterator for Answers {
    type Item = Result<Answer, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(Outcome::into_result)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

/// The calls of one caller, while some are still to be sent.
struct Dispatch {
    /// Retries first.
    pending: VecDeque<Unsent>,
    outcomes: Vec<Option<Outcome>>,
    /// That of the part whose retries are at the front.
    deadline: Option<Instant>,
}

struct Unsent {
    ticket: Attempts,
    call: Call,
}

struct Attempts {
    place: usize,
    attempts: usize,
}

impl Dispatch {
    fn unsent(calls: PerCall<Call>) -> Self {
        let outcomes = calls.iter().map(|_| None).collect();
        let pending = |(place, call)| Unsent { ticket: Attempts { place, attempts: 0 }, call };
        Self {
            pending: calls.into_iter().enumerate().map(pending).collect(),
            outcomes,
            deadline: None,
        }
    }

    fn after_one_attempt(outcomes: PerCall<Outcome>, deadline: Instant) -> Self {
        let mut dispatch = Self::unsent(PerCall::new());
        dispatch.outcomes.resize_with(outcomes.len(), || None);
        dispatch.record(
            (0..).map(|place| Attempts { place, attempts: 0 }).zip(outcomes).collect(),
            deadline,
        );
        dispatch
    }

    fn next_part(&mut self, value_weight: usize) -> (Vec<Unsent>, Option<Instant>) {
        let mut part = Vec::new();
        let mut weight = 0;
        // Calls that are new must not share the time that retries have left.
        let is_retry = self.deadline.is_some();
        while weight < MAX_WEIGHT
            && let Some(pending) =
                self.pending.pop_front_if(|next| !is_retry || next.ticket.attempts > 0)
        {
            weight += pending.call.weight(value_weight);
            part.push(pending);
        }
        (part, self.deadline.take())
    }

    fn record(&mut self, outcomes: Vec<(Attempts, Outcome)>, deadline: Instant) {
        for (Attempts { place, attempts }, outcome) in outcomes.into_iter().rev() {
            match outcome {
                Outcome::Retry(call, _) if attempts < MAX_RETRIES => {
                    self.pending.push_front(Unsent {
                        ticket: Attempts { place, attempts: attempts + 1 },
                        call: *call,
                    });
                    // A heavy request may have been given more time than its deadline.
                    self.deadline = Some(deadline).filter(|deadline| Instant::now() < *deadline);
                }
                last => self.outcomes[place] = Some(last),
            }
        }
    }

    fn fail_the_rest(&mut self, error: &Error) {
        for Unsent { ticket, .. } in self.pending.drain(..) {
            self.outcomes[ticket.place] = Some(Outcome::Failed(error.clone()));
        }
    }
}
