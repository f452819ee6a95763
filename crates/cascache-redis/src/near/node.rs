//! The node's side: the task that renews the lease and applies the log.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::copies::Copies;
use super::lease::Lease;
use crate::board::{Board, Change, Keeps, Position, Push, board_name};
use crate::records::Backend;

const RENEWALS_PER_LEASE: u32 = 4;
/// Pushes beyond this are dropped; the next renewal fetches their entries.
const PUSH_BACKLOG: usize = 256;
const RESUBSCRIBE_PAUSE: Duration = Duration::from_millis(100);

type Pushes = mpsc::Receiver<(Position, Bytes)>;

pub(super) struct Node<V> {
    pub(super) backend: Backend,
    pub(super) scope: Scope,
    pub(super) copies: Arc<Copies<V>>,
    pub(super) keeps: Keeps,
    pub(super) lease_length: Duration,
    pub(super) settled: watch::Sender<Option<Position>>,
}

/// What operators were last told of the lease.
#[derive(PartialEq, Eq)]
enum Standing {
    Joining,
    Leased,
    Lapsed,
}

impl<V: Clone + Send + Sync> Node<V> {
    /// Runs until `stop` is dropped or sent a channel, on which it then reports that it has left.
    pub(super) async fn run(self, stop: oneshot::Receiver<oneshot::Sender<()>>) {
        let board = Board::of(self.backend.router(), &self.scope);
        let (push, pushes) = mpsc::channel(PUSH_BACKLOG);
        let deaf = Notify::new();
        let left = tokio::select! {
            left = stop => left.ok(),
            () = self.listen(push, &deaf) => None,
            () = self.keep_lease(&board, pushes, &deaf) => None,
        };
        // Writers stop waiting for a node that has left, so it stops serving first.
        self.copies.serve_until(Duration::ZERO);
        let _ = board.leave(self.scope.id()).await;
        drop(left);
    }

    async fn keep_lease(&self, board: &Board<'_>, mut pushes: Pushes, deaf: &Notify) {
        let mut lease = Lease::new(self.lease_length);
        let mut standing = Standing::Joining;
        // The log has grown, and no push has been heard since.
        let mut unheard = false;
        let outbox = self.backend.outbox();
        let mut failovers = outbox.failovers();
        while !self.backend.router().is_closed() {
            let (sent, acknowledged) = (self.scope.now(), lease.position());
            let next = Instant::now() + self.lease_length / RENEWALS_PER_LEASE;
            let renewal =
                board.renew(self.scope.id(), self.lease_length, acknowledged, self.keeps).await;
            // A copy from a deposed primary must not outlast it, though the board may be elsewhere.
            if std::mem::replace(&mut failovers, outbox.failovers()) != failovers {
                self.copies.drop_copies(Change::Everything);
            }
            self.report_lapse(&lease, &mut standing, renewal.as_ref().err());
            if let Ok(renewal) = renewal {
                lease.renewed(sent, renewal, |change| self.copies.drop_copies(change));
                self.copies.serve_until(lease.until());
                self.report_lease(&lease, &mut standing);
            }

            let has_news = lease.position() != acknowledged;
            unheard |= has_news && acknowledged.is_some();
            let mut due = has_news && self.keeps == Keeps::Copies;
            loop {
                while let Ok(push) = pushes.try_recv() {
                    unheard = false;
                    due |= self.apply(&mut lease, push);
                }
                if due {
                    break;
                }
                let Ok(Some(push)) = timeout_at(next, pushes.recv()).await else {
                    if std::mem::take(&mut unheard) {
                        deaf.notify_waiters();
                    }
                    break;
                };
                unheard = false;
                due = self.apply(&mut lease, push);
            }
        }
    }

    /// Applies a push, and tells whether a writer is waiting for a renewal.
    fn apply(&self, lease: &mut Lease, (position, entry): (Position, Bytes)) -> bool {
        lease.pushed(position, &entry, |change| self.copies.drop_copies(change))
            && self.keeps == Keeps::Copies
    }

    fn report_lapse(&self, lease: &Lease, standing: &mut Standing, cause: Option<&Error>) {
        let lapsed = match standing {
            Standing::Joining => cause.is_some(),
            Standing::Leased => lease.until() <= self.scope.now(),
            Standing::Lapsed => false,
        };
        if lapsed {
            *standing = Standing::Lapsed;
            let event = self.scope.event(EventKind::LeaseLost);
            self.scope.emit(cause.into_iter().fold(event, |event, cause| event.with_error(cause)));
        }
    }

    fn report_lease(&self, lease: &Lease, standing: &mut Standing) {
        if self.scope.now() < lease.until()
            && std::mem::replace(standing, Standing::Leased) == Standing::Lapsed
        {
            self.scope.emit(self.scope.event(EventKind::LeaseRegained));
        }
    }

    /// Stays subscribed on the board's server, anew whenever the subscription turns out to be `deaf`.
    async fn listen(&self, entries: mpsc::Sender<(Position, Bytes)>, deaf: &Notify) {
        let (router, channel) = (self.backend.router(), board_name(&self.scope));
        let on_message = |message: &[u8]| match Push::decode(message) {
            Some(Push::Entry(position, entry)) => {
                drop(entries.try_send((position, Bytes::copy_from_slice(entry))));
            }
            Some(Push::Settled(position)) => drop(self.settled.send_replace(Some(position))),
            None => {}
        };
        loop {
            tokio::select! {
                _ = router.listen(&channel, &on_message) => {}
                () = deaf.notified() => continue,
            }
            sleep(RESUBSCRIBE_PAUSE).await;
        }
    }
}
