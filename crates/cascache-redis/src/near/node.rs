//! The node's side: the task that renews the lease and applies the log.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::copies::Copies;
use super::lease::Lease;
use super::pace::{Pace, RenewalPlan};
use crate::board::{Board, Change, Member, Position, Push, Renewal, Renewing, board_name};
use crate::records::{Backend, Failovers};

/// Pushes beyond this are dropped; the next renewal fetches their entries.
const PUSH_BACKLOG: usize = 256;

pub(super) struct Node<V> {
    pub(super) backend: Backend,
    pub(super) scope: Scope,
    pub(super) copies: Arc<Copies<V>>,
    pub(super) member: Arc<Member>,
    pub(super) longest_lease: Duration,
}

/// A node that keeps its lease.
struct Renewer<'a, V> {
    node: &'a Node<V>,
    board: &'a Board<'a>,
    pushes: mpsc::Receiver<(Position, Bytes)>,
    lease: Lease,
    pace: Pace,
    /// The end of the log at the last renewal.
    last_entry: Option<Position>,
    /// A renewal has brought entries, and no push has come since.
    has_missed_push: bool,
    failovers: Failovers,
    standing: Standing,
}

/// What operators were last told of the lease.
enum Standing {
    Joining,
    /// The last renewal was sent at this time.
    Leased(Duration),
    Lapsed,
}

impl<V: Clone + Send + Sync> Node<V> {
    /// Runs until `stop` is dropped or sent a channel, on which it then reports that it has left.
    pub(super) async fn run(self, stop: oneshot::Receiver<oneshot::Sender<()>>) {
        let board = Board::of(self.backend.router(), &self.scope);
        let resubscribe = Notify::new();
        let (push, pushes) = mpsc::channel(PUSH_BACKLOG);
        let renewer = Renewer {
            node: &self,
            board: &board,
            pushes,
            lease: Lease::default(),
            pace: Pace::new(self.scope.id(), self.copies.keeps(), self.longest_lease),
            last_entry: None,
            has_missed_push: false,
            failovers: self.backend.outbox().failovers(),
            standing: Standing::Joining,
        };
        let left = tokio::select! {
            left = stop => left.ok(),
            () = self.listen(push, &resubscribe) => None,
            () = renewer.run(&resubscribe) => None,
        };
        // Writers stop waiting for a node that has left, so it stops serving first.
        self.copies.serve_until(Duration::ZERO);
        let _ = board.leave(self.scope.id()).await;
        drop(left);
    }

    async fn listen(&self, entries: mpsc::Sender<(Position, Bytes)>, resubscribe: &Notify) {
        let member = Arc::clone(&self.member);
        let on_message = move |message: &[u8]| match Push::decode(message) {
            Some(Push::Entry(position, entry)) => {
                let _ = entries.try_send((position, Bytes::copy_from_slice(entry)));
            }
            Some(Push::Settled(position)) => member.settle(position),
            None => {}
        };
        let channel = board_name(&self.scope);
        self.backend.router().listen(&channel, Arc::new(on_message), resubscribe).await;
    }
}

impl<V: Clone + Send + Sync> Renewer<'_, V> {
    async fn run(mut self, resubscribe: &Notify) {
        while !self.node.backend.router().is_closed() {
            let plan = self.pace.plan(self.node.scope.now());
            let acknowledged = self.lease.position();
            self.node.member.set_patience(plan.patience);
            let next_renewal = Instant::now() + plan.renew_after;
            self.renew(plan).await;
            if plan.renewing == Renewing::Prompt && self.lease.position() != acknowledged {
                self.apply_pushes();
            } else if !self.await_news(plan.renewing, next_renewal).await
                && std::mem::take(&mut self.has_missed_push)
            {
                resubscribe.notify_waiters();
            }
        }
    }

    async fn renew(&mut self, plan: RenewalPlan) {
        let Node { backend, scope, copies, .. } = self.node;
        let sent = scope.now();
        let renewal =
            self.board.renew(scope.id(), plan.lease, self.lease.position(), plan.renewing).await;
        // A copy from a deposed primary must not outlast it, though the board may be elsewhere.
        if std::mem::replace(&mut self.failovers, backend.outbox().failovers()) != self.failovers {
            copies.drop_copies(Change::Everything);
        }
        self.report_lapse(renewal.as_ref().err());
        if let Ok(renewal) = renewal {
            self.observe(sent, plan, &renewal);
            self.lease.renewed(sent, plan.lease, renewal, |change| copies.drop_copies(change));
            copies.serve_until(self.lease.until());
            self.report_lease(sent);
        }
    }

    fn observe(&mut self, sent: Duration, plan: RenewalPlan, renewal: &Renewal) {
        let grown_from =
            |earlier: Option<Position>| earlier.map_or(0, |it| renewal.last.entries_since(it));
        self.has_missed_push |= plan.expects_pushes && grown_from(self.lease.position()) > 0;
        let entries = grown_from(self.last_entry.replace(renewal.last));
        self.pace.observe(sent, renewal, entries);
    }

    /// Applies pushes until `deadline`. A prompt node returns `true` at the first that calls for a
    /// renewal.
    async fn await_news(&mut self, renewing: Renewing, deadline: Instant) -> bool {
        while let Ok(Some(push)) = timeout_at(deadline, self.pushes.recv()).await {
            if (self.apply(push) | self.apply_pushes()) && renewing == Renewing::Prompt {
                return true;
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        false
    }

    /// Applies the pushes that have come, and tells whether any was news.
    fn apply_pushes(&mut self) -> bool {
        let mut is_news = false;
        while let Ok(push) = self.pushes.try_recv() {
            is_news |= self.apply(push);
        }
        is_news
    }

    fn apply(&mut self, (position, entry): (Position, Bytes)) -> bool {
        self.has_missed_push = false;
        self.lease.pushed(position, &entry, |change| self.node.copies.drop_copies(change))
    }

    /// A short lease that lapses for a moment is routine. A whole configured one is an event.
    fn report_lapse(&mut self, cause: Option<&Error>) {
        let Node { scope, longest_lease, .. } = self.node;
        let has_lapsed = match self.standing {
            Standing::Joining => cause.is_some(),
            Standing::Leased(renewed) => Lease::end(renewed, *longest_lease) <= scope.now(),
            Standing::Lapsed => false,
        };
        if has_lapsed {
            self.standing = Standing::Lapsed;
            let event = scope.event(EventKind::LeaseLost);
            scope.emit(cause.into_iter().fold(event, |event, cause| event.with_error(cause)));
        }
    }

    fn report_lease(&mut self, sent: Duration) {
        let scope = &self.node.scope;
        if scope.now() < self.lease.until()
            && let Standing::Lapsed = std::mem::replace(&mut self.standing, Standing::Leased(sent))
        {
            scope.emit(scope.event(EventKind::LeaseRegained));
        }
    }
}
