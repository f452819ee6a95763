//! The writer's side: log an invalidation, and wait until no node can serve what it ended.

use std::future::pending;
use std::time::{Duration, Instant};

use cascache_core::Error;
use cascache_core::backend::Scope;
use cascache_core::hooks::EventKind;
use cascache_core::internal::{sleep, sleep_until};
use tokio::sync::watch;

use super::{Board, Change, Position, Status};
use crate::transport::{Backoff, Router};

/// A node that takes this long to acknowledge is not just slow.
const SILENCE: Duration = Duration::from_millis(50);

/// How a cache stands to the board of its namespace.
#[derive(Debug, Clone)]
pub(crate) enum Role {
    /// It is no near cache, and takes part only if it finds a board.
    Guest,
    /// It is a near cache, whose node hears how far all nodes have applied the log.
    Member(watch::Receiver<Option<Position>>),
}

/// Call it after the records are gone.
pub(crate) async fn announce(
    router: &Router,
    scope: &Scope,
    role: &Role,
    change: Change<'_>,
) -> Result<(), Error> {
    let board = Board::of(router, scope);
    let (entry, leases_left) = board.append(&change, role).await?;
    if leases_left.is_zero() {
        return Ok(());
    }
    let announced = Instant::now();
    let mut status = Status::Unknown;
    tokio::select! {
        biased;
        () = settled_by_push(role, entry) => {}
        () = settled_by_poll(&board, role, entry, &mut status) => {}
        // Any later lease comes with the entry, or with a new epoch. So this needs no Redis.
        () = sleep_until(announced + leases_left) => {}
    }
    let waited = announced.elapsed();
    if status == Status::AwaitingNode && waited >= SILENCE {
        scope.emit(scope.event(EventKind::WaitedForPeer(waited)));
    }
    Ok(())
}

async fn settled_by_push(role: &Role, entry: Position) {
    if let Role::Member(settled) = role
        && settled.clone().wait_for(|at| at.is_some_and(|at| at.reaches(entry))).await.is_ok()
    {
        return;
    }
    pending::<()>().await;
}

/// Leaves in `latest` what was last in the way.
async fn settled_by_poll(board: &Board<'_>, role: &Role, entry: Position, latest: &mut Status) {
    let first = Duration::from_millis(if let Role::Guest = role { 1 } else { 10 });
    let mut backoff = Backoff::new(first, SILENCE);
    loop {
        sleep(backoff.pause()).await;
        match board.status(entry).await {
            Ok(Status::AppliedByAll) => return,
            status => *latest = status.unwrap_or(Status::Unknown),
        }
    }
}
