//! Sending ops to the nodes that own their keys, and again where that is called for.

use std::collections::HashMap;
use std::sync::Arc;
use std::{fmt, iter, mem};

use cascache_core::internal::Mutex;
use cascache_core::{Bytes, Error, ErrorKind};
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::layout::{Layout, Owners, SLOTS};
use super::node::{Context, Node, PIPELINE_WEIGHT};
use super::op::ScriptBy;
use super::pipeline::{Call, Outcome, Route};
use super::{Answer, Arg, Dialer, Op, Script, discovery};
use crate::builder::Options;
use crate::client::{Address, Reply};
use crate::target::Deployment;

/// Enough for a cut socket, a moved slot, a migrating slot and a missing script in a row.
const ATTEMPTS: usize = 6;
/// The weight at which a script takes no more keys, so that it never blocks Redis for long.
const SCRIPT_WEIGHT: usize = 256;

/// The way to every primary.
pub struct Router {
    nodes: Arc<Nodes>,
}

pub(super) struct Nodes {
    context: Arc<Context>,
    layout: watch::Sender<Layout>,
    /// The owners of slots, and any other node that a redirection has named since the last look-up.
    by_address: Mutex<HashMap<Address, Arc<Node>>>,
}

impl Nodes {
    fn at(&self, address: &Address) -> Arc<Node> {
        let spawn = || Arc::new(Node::spawn(&self.context, address.clone()));
        Arc::clone(self.by_address.lock().entry(address.clone()).or_insert_with(spawn))
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(&*self.layout.borrow(), Layout::Failed(error) if error.kind() == ErrorKind::Closed)
    }

    pub(super) fn any_is_down(&self) -> bool {
        self.by_address.lock().values().any(|node| node.check().is_err())
    }

    /// Takes in a look-up. A failed one leaves the primaries that are known in place.
    pub(super) fn adopt(&self, found: Result<Owners<Address>, Error>) {
        let is_owner =
            |address: &Address| found.iter().flatten().any(|(_, owner)| owner == address);
        let mut deposed = false;
        self.layout.send_modify(|layout| match (&*layout, &found) {
            (Layout::Failed(error), _) if error.kind() == ErrorKind::Closed => {}
            (Layout::Known(_), Err(_)) => {}
            (_, Err(error)) => *layout = Layout::Failed(error.clone()),
            (_, Ok(owners)) => {
                deposed = layout
                    .owners()
                    .is_ok_and(|old| old.iter().any(|(_, node)| !is_owner(&node.address)));
                self.by_address.lock().retain(|address, _| is_owner(address));
                *layout = Layout::Known(
                    owners.iter().map(|(slots, owner)| (slots.clone(), self.at(owner))).collect(),
                );
            }
        });
        if deposed {
            (self.context.on_new_primary)();
        }
    }
}

impl Router {
    pub(crate) fn start(dialer: Dialer, on_new_primary: impl Fn() + Send + Sync + 'static) -> Self {
        let on_new_primary = Box::new(on_new_primary);
        let context = Arc::new(Context { dialer, doubt: Default::default(), on_new_primary });
        let layout = watch::Sender::new(Layout::Discovering);
        let nodes =
            Arc::new(Nodes { context: Arc::clone(&context), layout, by_address: Mutex::default() });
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
        let closed = Error::new(ErrorKind::Closed, "the Redis connection has been closed");
        self.nodes.layout.send_replace(Layout::Failed(closed));
        self.nodes.by_address.lock().clear();
        self.doubt_layout();
    }

    /// The reply to each op, which may be an error reply. Ops run in no particular order.
    pub async fn replies(&self, ops: Vec<Op>) -> Vec<Result<Reply, Error>> {
        self.run(ops).await.into_iter().map(|answer| Ok(answer?.reply)).collect()
    }

    pub(crate) async fn run_one(&self, op: Op) -> Result<Reply, Error> {
        Ok(self.run(vec![op]).await.swap_remove(0)?.reply)
    }

    /// Runs `ops` a pipeline's worth at a time, each within its own deadline.
    pub(crate) async fn run(&self, ops: Vec<Op>) -> Vec<Result<Answer, Error>> {
        let mut answers = Vec::new();
        answers.resize_with(ops.len(), || None);
        let mut ops = ops.into_iter().enumerate();
        while ops.len() > 0 {
            let (mut calls, mut weight) = (Vec::with_capacity(ops.len().min(PIPELINE_WEIGHT)), 0);
            while weight < PIPELINE_WEIGHT
                && let Some((place, op)) = ops.next()
            {
                weight += op.weight();
                calls.push(Call {
                    op,
                    place,
                    script_by: ScriptBy::Digest,
                    route: Route::ByKey,
                    outcome: Outcome::Unsent,
                });
            }
            self.settle(calls, &mut answers).await;
        }
        let restless =
            || Err(Error::new(ErrorKind::Unavailable, "Redis kept redirecting the request"));
        answers.into_iter().map(|answer| answer.unwrap_or_else(restless)).collect()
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

    /// Runs `ops`, and answers once for each key of a [spread](Self::spread) script and once for any
    /// other op.
    pub(crate) async fn run_by_key(&self, ops: Vec<Op>) -> Vec<Result<Answer, Error>> {
        let keys_of =
            |op: &Op| if let Op::Eval { keys, .. } = op { Some(keys.len()) } else { None };
        let counts: Vec<_> = ops.iter().map(keys_of).collect();
        let mut answers = Vec::with_capacity(counts.iter().map(|count| count.unwrap_or(1)).sum());
        for (count, answer) in counts.into_iter().zip(self.run(ops).await) {
            let Some(count) = count else {
                answers.push(answer);
                continue;
            };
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

    fn deadline(&self) -> Instant {
        Instant::now() + self.options().timeout
    }

    async fn discovered(&self) {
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

    async fn settle(&self, mut calls: Vec<Call>, answers: &mut [Option<Result<Answer, Error>>]) {
        let deadline = self.deadline();
        if matches!(*self.nodes.layout.borrow(), Layout::Discovering) {
            let _ = Box::pin(timeout_at(deadline, self.discovered())).await;
        }
        for _ in 0..ATTEMPTS {
            let mut groups = self.group(mem::take(&mut calls), answers);
            let send = |(node, calls): (Arc<Node>, Vec<Call>)| async move {
                let places: Vec<_> = calls.iter().map(|call| call.place).collect();
                let sent = node.send(calls, deadline).await;
                (node, places, sent)
            };
            let exchanges = match groups.pop() {
                Some(only) if groups.is_empty() => vec![send(only).await],
                last => join_all(groups.into_iter().chain(last).map(send)).await,
            };
            for (node, places, sent) in exchanges {
                match sent {
                    Ok(sent) => calls.extend(
                        sent.into_iter().filter_map(|call| self.review(call, &node, answers)),
                    ),
                    Err(error) => places
                        .into_iter()
                        .for_each(|place| answers[place] = Some(Err(error.clone()))),
                }
            }
            if calls.is_empty() {
                return;
            }
        }
    }

    fn group(
        &self,
        calls: Vec<Call>,
        answers: &mut [Option<Result<Answer, Error>>],
    ) -> Vec<(Arc<Node>, Vec<Call>)> {
        let layout = self.nodes.layout.borrow();
        if let Layout::Known(owners) = &*layout
            && !self.dialer().target.is_cluster()
        {
            return vec![(Arc::clone(&owners[0].1), calls)];
        }
        let mut groups: Vec<(Arc<Node>, Vec<Call>)> = Vec::new();
        for call in calls {
            let node = match &call.route {
                Route::ByKey => layout.owner(call.op.key()).cloned(),
                Route::Moved(address) | Route::Ask(address) => {
                    layout.owners().map(|_| self.nodes.at(address))
                }
            };
            match node {
                Ok(node) => match groups.iter_mut().find(|(seen, _)| Arc::ptr_eq(seen, &node)) {
                    Some((_, group)) => group.push(call),
                    None => groups.push((node, vec![call])),
                },
                Err(error) => answers[call.place] = Some(Err(error)),
            }
        }
        groups
    }

    /// Records what became of `call`, and gives it back if it should go again.
    fn review(
        &self,
        mut call: Call,
        node: &Node,
        answers: &mut [Option<Result<Answer, Error>>],
    ) -> Option<Call> {
        let (answer, again) = match mem::replace(&mut call.outcome, Outcome::Unsent) {
            Outcome::Answered(answer) if self.redirect(&mut call, &answer.reply, node) => {
                (None, true)
            }
            Outcome::Answered(answer) => (Some(Ok(answer)), false),
            Outcome::Interrupted(error) => (Some(Err(error)), true),
            Outcome::Failed(error) => (Some(Err(error)), false),
            Outcome::Unsent => (None, true),
        };
        answers[call.place] = answer;
        again.then_some(call)
    }

    /// Follows a reply that says how the call must be made instead.
    fn redirect(&self, call: &mut Call, reply: &Reply, node: &Node) -> bool {
        let Reply::Error(line) = reply else { return false };
        let mut words = line.split(' ');
        let code = words.next();
        let address =
            words.nth(1).and_then(Address::parse).filter(|_| self.dialer().target.is_cluster());
        match (code, address.map(|address| address.or_host_of(&node.address))) {
            (Some("NOSCRIPT"), _) => call.script_by = ScriptBy::Source,
            (Some("ASK"), Some(address)) => call.route = Route::Ask(address),
            (Some("MOVED"), Some(address)) => {
                self.doubt_layout();
                call.route = Route::Moved(address);
            }
            _ => return false,
        }
        true
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Router").field("target", &self.dialer().target).finish_non_exhaustive()
    }
}
