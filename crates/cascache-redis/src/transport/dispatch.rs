//! Sending ops to the nodes that own their keys, and again where that is called for.

use std::sync::{Arc, LazyLock};
use std::{iter, mem};

use cascache_core::{Bytes, Error, ErrorKind};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use super::layout::Layout;
use super::link::timed_out;
use super::node::{Node, PIPELINE_WEIGHT};
use super::op::ScriptBy;
use super::pipeline::{Call, Outcome, Route};
use super::{Answer, Arg, Op, Router, Script};
use crate::client::Reply;
use crate::config::Address;

/// Enough for a cut socket, a moved slot, a migrating slot and a missing script in a row.
const ATTEMPTS: usize = 6;
/// The weight at which a script takes no more keys, so that it never blocks Redis for long.
const SCRIPT_WEIGHT: usize = 256;

impl Router {
    /// The reply to each op, which may be an error reply. Ops run in no particular order.
    pub async fn replies(&self, ops: Vec<Op>) -> Vec<Result<Reply, Error>> {
        self.run(ops).await.map(|answer| Ok(answer?.reply)).collect()
    }

    pub(crate) async fn run_one(&self, op: Op) -> Result<Reply, Error> {
        Ok(self.run([op]).await.next().unwrap_or_else(|| Err(restless()))?.reply)
    }

    /// Runs `ops` a pipeline's worth at a time, each within its own deadline.
    pub(crate) fn run<I: IntoIterator<Item = Op>>(
        &self,
        ops: I,
    ) -> impl Future<Output = impl Iterator<Item = Result<Answer, Error>> + use<I>> + use<'_, I>
    {
        let calls = ops.into_iter().map(Call::new).collect();
        async { self.complete(calls).await.into_iter().map(|call| call.outcome.into_result()) }
    }

    /// Ops that run `script` over many keys: `ARGV` has the stamp, then `shared`, then each key's
    /// own arguments. In a Cluster each key goes alone, as no two need stay on one node.
    pub(crate) fn spread<const N: usize>(
        &self,
        script: &'static Script,
        shared: &[Arg],
        items: impl Iterator<Item = (Bytes, [Arg; N])>,
    ) -> Vec<Op> {
        let limit = if self.dialer().target.is_cluster() { 1 } else { SCRIPT_WEIGHT };
        let (mut ops, mut weight) = (Vec::new(), limit);
        for (key, own) in items {
            if weight >= limit {
                ops.push(Op::Eval { script, keys: Vec::new(), args: shared.to_vec() });
                weight = 0;
            }
            weight += 1 + own.iter().map(Arg::len).sum::<usize>() / 1_024;
            if let Some(Op::Eval { keys, args, .. }) = ops.last_mut() {
                keys.push(key);
                args.extend(own);
            }
        }
        ops
    }

    /// Runs [spread](Self::spread) scripts, and answers once for each key.
    pub(crate) async fn run_by_key(&self, ops: Vec<Op>) -> Vec<Result<Answer, Error>> {
        let keys_of = |op: &Op| if let Op::Eval { keys, .. } = op { keys.len() } else { 1 };
        let counts: Vec<_> = ops.iter().map(keys_of).collect();
        let mut answers = Vec::with_capacity(counts.iter().sum());
        for (count, answer) in counts.into_iter().zip(self.run(ops).await) {
            match answer.and_then(|Answer { reply, stamp }| Ok((reply.into_results(count)?, stamp)))
            {
                Ok((replies, stamp)) => {
                    answers.extend(replies.into_iter().map(|reply| Ok(Answer { reply, stamp })));
                }
                Err(error) => answers.extend(iter::repeat_n(error, count).map(Err)),
            }
        }
        answers
    }

    async fn complete(&self, calls: Vec<Call>) -> Vec<Call> {
        if calls.iter().map(|call| call.op.weight()).sum::<usize>() > PIPELINE_WEIGHT {
            return Box::pin(self.complete_in_chunks(calls)).await;
        }
        self.settle(calls).await
    }

    async fn complete_in_chunks(&self, calls: Vec<Call>) -> Vec<Call> {
        let (mut done, mut calls) = (Vec::with_capacity(calls.len()), calls.into_iter());
        while calls.len() > 0 {
            let (mut chunk, mut weight) = (Vec::new(), 0);
            while weight < PIPELINE_WEIGHT
                && let Some(call) = calls.next()
            {
                weight += call.op.weight();
                chunk.push(call);
            }
            done.extend(self.settle(chunk).await);
        }
        done
    }

    /// Nearly always one node owns all the keys and answers at the first attempt. That path is kept
    /// free of everything else, since every read takes it.
    async fn settle(&self, mut calls: Vec<Call>) -> Vec<Call> {
        let deadline = self.deadline();
        if let Some(node) = self.sole_owner(&calls) {
            calls = node.send(calls, deadline).await;
            calls.iter_mut().for_each(|call| self.review(call, &node));
        }
        if calls.iter().any(Call::is_open) {
            self.within(self.persist(calls, deadline)).await
        } else {
            calls
        }
    }

    fn sole_owner(&self, calls: &[Call]) -> Option<Arc<Node>> {
        let layout = self.nodes.layout.borrow();
        let owner = layout.owner(calls.first()?.op.key()).ok()?;
        let owns =
            |call: &Call| layout.owner(call.op.key()).is_ok_and(|other| Arc::ptr_eq(other, owner));
        calls[1..].iter().all(owns).then(|| Arc::clone(owner))
    }

    async fn persist(&self, mut calls: Vec<Call>, deadline: Instant) -> Vec<Call> {
        let _ = timeout_at(deadline, self.discovered()).await;
        for _ in 0..ATTEMPTS {
            let send = |Group { node, places, calls }| async move {
                // A node times its queue from the front, and a retry is due before those ahead of it.
                let too_late = |_| {
                    Call::all_failed(
                        Vec::len(&places),
                        &timed_out(&node.address, self.options().timeout),
                    )
                };
                let mut calls =
                    timeout_at(deadline, node.send(calls, deadline)).await.unwrap_or_else(too_late);
                calls.iter_mut().for_each(|call| self.review(call, &node));
                places.into_iter().zip(calls)
            };
            let groups = self.take_open(&mut calls);
            if groups.is_empty() {
                break;
            }
            for (place, call) in join_all(groups.into_iter().map(send)).await.into_iter().flatten()
            {
                calls[place] = call;
            }
        }
        calls
    }

    /// Takes the calls that need another attempt out of `calls`, grouped by node.
    fn take_open(&self, calls: &mut [Call]) -> Vec<Group> {
        let layout: &Layout = &self.nodes.layout.borrow();
        let mut groups: Vec<Group> = Vec::new();
        for (place, call) in calls.iter_mut().enumerate().filter(|(_, call)| call.is_open()) {
            let node = match &call.route {
                Route::ByKey => layout.owner(call.op.key()).cloned(),
                Route::Moved(address) | Route::Ask(address) => {
                    layout.owners().map(|_| self.nodes.at(address))
                }
            };
            let Ok(node) = node.map_err(|error| call.outcome = Outcome::Failed(error)) else {
                continue;
            };
            let at = groups
                .iter()
                .position(|group| Arc::ptr_eq(&group.node, &node))
                .unwrap_or_else(|| {
                    groups.push(Group { node, places: Vec::new(), calls: Vec::new() });
                    groups.len() - 1
                });
            groups[at].places.push(place);
            groups[at].calls.push(mem::replace(call, Call::failed(restless())));
        }
        groups
    }

    /// Reopens a call whose reply says how it must be made instead.
    fn review(&self, call: &mut Call, node: &Node) {
        let Outcome::Answered(Answer { reply: Reply::Error(line), .. }) = &call.outcome else {
            return;
        };
        let mut words = line.split(' ');
        let code = words.next();
        let address =
            words.nth(1).and_then(Address::parse).filter(|_| self.dialer().target.is_cluster());
        match (code, address.map(|address| Box::new(address.or_host_of(&node.address)))) {
            (Some("NOSCRIPT"), _) => call.script_by = ScriptBy::Source,
            (Some("ASK"), Some(address)) => call.route = Route::Ask(address),
            (Some("MOVED"), Some(address)) => {
                self.doubt_layout();
                call.route = Route::Moved(address);
            }
            _ => return,
        }
        call.outcome = Outcome::Interrupted(restless());
    }
}

struct Group {
    node: Arc<Node>,
    places: Vec<usize>,
    calls: Vec<Call>,
}

pub(super) fn restless() -> Error {
    static RESTLESS: LazyLock<Error> =
        LazyLock::new(|| Error::new(ErrorKind::Unavailable, "Redis kept redirecting the request"));
    RESTLESS.clone()
}
