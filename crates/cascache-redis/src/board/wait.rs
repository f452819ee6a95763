//! The writer's side: waiting until no node can serve what an entry has ended.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cascache_core::backend::Scope;
use cascache_core::hooks::EventKind;
use cascache_core::internal::{Mutex, sleep, sleep_until};
use tokio::sync::watch;

use super::{Board, LONGEST_LEASE, Position, Status};
use crate::transport::Backoff;

/// A node that takes longer than this to acknowledge is reported as silent.
const SILENCE: Duration = Duration::from_millis(50);

/// How a cache stands to the board of its namespace.
#[derive(Debug, Clone)]
pub(crate) enum Role {
    /// It is no near cache, and takes part only if it finds a board.
    Guest,
    /// It is no near cache either, but can afford to wait: if it finds no board, it waits out any
    /// lease that a lost one may have granted. So it keeps the whole promise.
    Operator,
    Member(Arc<Member>),
}

/// What a near cache's node tells its writers.
#[derive(Debug, Default)]
pub(crate) struct Member {
    /// How far all nodes have applied the log.
    settled: watch::Sender<Option<Position>>,
    patience: Mutex<Duration>,
}

impl Member {
    pub(crate) fn settle(&self, position: Position) {
        self.settled.send_replace(Some(position));
    }

    /// How long writers would rather wait for leases to end than have their entries pushed.
    pub(super) fn patience(&self) -> Duration {
        *self.patience.lock()
    }

    pub(crate) fn set_patience(&self, patience: Duration) {
        *self.patience.lock() = patience;
    }
}

/// An entry in the log.
#[derive(Clone, Copy)]
pub(crate) struct Appended {
    pub(super) position: Position,
    /// When every lease that was granted before it will have ended.
    pub(super) leases_end: Instant,
    /// Nodes acknowledge only entries that are pushed to them.
    pub(super) was_pushed: bool,
}

impl Appended {
    fn found_no_board(&self) -> bool {
        self.position.seq == 0
    }
}

impl Board<'_> {
    /// Waits until every node has applied `entries` or has run out of lease.
    pub(crate) async fn await_nodes(&self, scope: &Scope, role: &Role, entries: &[Appended]) {
        if matches!(role, Role::Operator) && entries.iter().any(Appended::found_no_board) {
            sleep(LONGEST_LEASE).await;
        }
        let start = Instant::now();
        let mut status = Status::Unknown;
        for entry in entries.iter().filter(|entry| Instant::now() < entry.leases_end) {
            tokio::select! {
                            biased;
                            () = settled_by_push(role, entry.position) => {}
                            () = self.settled_by_poll(role, entry.position, &mut status), if entry.was_pushed => {}
                            // A node that renews after the entry learns of it then. So once the earlier leases
            // have ended, no node can serve the old copy, whether Redis answers or not.
                            () = sleep_until(entry.leases_end) => {}
                        }
        }
        let waited = start.elapsed();
        let is_paced = matches!(role, Role::Member(member) if waited < member.patience());
        if status == Status::AwaitingNode && waited >= SILENCE && !is_paced {
            scope.emit(scope.event(EventKind::WaitedForPeer(waited)));
        }
    }

    /// Asks the board until the entry is settled. `latest` is left with the last reason why it was not.
    async fn settled_by_poll(&self, role: &Role, entry: Position, latest: &mut Status) {
        let first = Duration::from_millis(if let Role::Member(_) = role { 10 } else { 1 });
        let mut backoff = Backoff::new(first, SILENCE);
        loop {
            sleep(backoff.pause()).await;
            match self.status(entry).await {
                Ok(Status::AppliedByAll) => return,
                status => *latest = status.unwrap_or(Status::Unknown),
            }
        }
    }
}

async fn settled_by_push(role: &Role, entry: Position) {
    let reaches_entry = |settled: &Option<Position>| settled.is_some_and(|at| at.reaches(entry));
    match role {
        Role::Member(member) => {
            let _ = member.settled.subscribe().wait_for(reaches_entry).await;
        }
        Role::Guest | Role::Operator => pending().await,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_push_settles_the_entries_up_to_its_own_on_its_board() {
        let member = Arc::new(Member::default());
        member.settle(Position::new([1; 8], 5));
        let role = Role::Member(member);
        let is_settled = |(epoch, seq)| {
            settled_by_push(&role, Position::new([epoch; 8], seq)).now_or_never().is_some()
        };
        assert_eq!([(1, 4), (1, 5), (1, 6), (2, 4)].map(is_settled), [true, true, false, false]);
    }
}
