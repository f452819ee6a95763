use bytes::Bytes;

use super::{BoxFuture, Ttl};
use crate::Error;

/// Keeps how far a namespace has followed its database, and which instance is to move that on.
///
/// A cursor says that certain invalidations have been made. So it must be lost whenever they can be:
/// keep it with the versions. To lose it, or to give an older one, is always safe. So is any answer
/// about who drains.
pub trait CursorStore: Send + Sync {
    /// Takes, renews or gives up the drainer's lease. Returns the cursor, and this instance's duty.
    fn bid(&self, bid: Bid) -> BoxFuture<'_, Result<Seat, Error>>;

    /// Replaces the cursor, unless it is no longer `from`.
    fn advance(&self, from: Bytes, to: Bytes) -> BoxFuture<'_, Result<(), Error>>;
}

/// Whether an instance offers to drain the database's log for all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bid {
    /// For this long from now, unless another does.
    Drain(Ttl),
    /// No, nor any longer.
    Resign,
}

/// The answer of [`CursorStore::bid`].
#[derive(Debug, Clone)]
pub struct Seat {
    /// Empty if there is none.
    pub cursor: Bytes,
    /// That of this instance.
    pub duty: Duty,
}

/// What one instance does about the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// It invalidates what is logged, and moves the cursor.
    Drain,
    /// It watches the cursor move.
    Watch,
}
