//! Following a database, as far as core takes part in it.
//!
//! A [`Follower`] reads what the database has logged and invalidates those keys: a *catch-up*. Core
//! has one rule to keep. **A hit needs a catch-up that began at most `max_lag` before the read did, and
//! that ended before the read asked any store.** The [`Gate`] tells whether there has been one.

mod gate;

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;

pub use self::gate::Gate;
use crate::Error;
use crate::backend::{BoxFuture, CursorStore, Scope};
use crate::erased::{AnyCache, KeyRevocation};

/// What [`Builder::follows`](crate::Builder::follows) takes: a `Table` of `Postgres`.
///
/// Only the cascache crates implement this.
#[diagnostic::on_unimplemented(
    message = "a cache cannot follow `{Self}`",
    note = "pass `postgres.table(\"users\").key([\"id\"])`, with the feature `postgres`"
)]
pub trait Followable: Any + Send + Sync {
    /// Starts to follow `all` that the cache was given, of which this is the first.
    #[doc(hidden)]
    fn follow(
        &self,
        all: &[Box<dyn Followable>],
        cache: FollowingCache,
    ) -> Result<Arc<dyn Follower>, Error>;
}

/// Makes the catch-ups of one cache.
pub trait Follower: Send + Sync {
    /// Waits, briefly, for a catch-up that will do for a read that began at this time on the cache's
    /// clock. Tells whether there has been one.
    fn await_catch_up(&self, read_began: Duration) -> BoxFuture<'_, bool>;

    /// How far behind its database the cache may be, and still hit.
    fn max_lag(&self) -> Duration;
}

/// A cache as its [`Follower`] has it. This does not keep the cache alive.
pub struct FollowingCache {
    pub(crate) cache: Weak<dyn AnyCache>,
    /// Its gate.
    pub gate: Arc<Gate>,
    /// Where its store keeps a cursor for all processes, if it can.
    pub shared_cursor: Option<Box<dyn CursorStore>>,
}

impl FollowingCache {
    /// Whether it has been neither closed nor dropped.
    pub fn is_alive(&self) -> bool {
        self.cache.upgrade().is_some_and(|cache| cache.check(&[]).is_ok())
    }

    /// Invalidates `keys`, which must be valid and distinct.
    pub async fn invalidate(&self, keys: &[&str]) -> Result<(), Error> {
        self.upgrade()?.revoke_valid(keys, KeyRevocation::Invalidate).await
    }

    /// Invalidates every key.
    pub async fn clear(&self) -> Result<(), Error> {
        self.upgrade()?.clear().await
    }

    fn upgrade(&self) -> Result<Arc<dyn AnyCache>, Error> {
        self.cache.upgrade().ok_or_else(Error::closed)
    }
}

impl fmt::Debug for FollowingCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FollowingCache").field("gate", &self.gate).finish_non_exhaustive()
    }
}

/// The gates that a read of one cache must pass: its own, and those of all its sources.
#[derive(Clone, Default)]
pub(crate) struct Gates(Vec<(Arc<Gate>, Arc<dyn Follower>)>);

impl Gates {
    pub(crate) fn add(&mut self, gate: &Arc<Gate>, follower: &Arc<dyn Follower>) {
        if !self.0.iter().any(|(known, _)| Arc::ptr_eq(known, gate)) {
            self.0.push((Arc::clone(gate), Arc::clone(follower)));
        }
    }

    pub(crate) fn add_all(&mut self, others: &Self) {
        for (gate, follower) in &others.0 {
            self.add(gate, follower);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a read may go on that began `now`, on the clock of the `reader`.
    #[inline]
    pub(crate) fn are_open(&self, reader: &Scope, now: Duration) -> bool {
        self.0.iter().all(|(gate, _)| gate.is_open_at(gate.scope().now_given(reader, now)))
    }

    /// The same for a read that begins now, and can wait a little.
    pub(crate) async fn pass(&self) -> bool {
        let waits = self.0.iter().filter_map(|(gate, follower)| {
            let now = gate.scope().now();
            (!gate.is_open_at(now)).then(|| follower.await_catch_up(now))
        });
        let waits: Vec<_> = waits.collect();
        waits.is_empty() || !Box::pin(join_all(waits)).await.contains(&false)
    }

    /// The longest that a commit can take to end a value.
    pub(crate) fn max_lag(&self) -> Duration {
        self.0.iter().map(|(_, follower)| follower.max_lag()).max().unwrap_or_default()
    }

    /// That of the gate which is furthest behind.
    pub(crate) fn lag(&self) -> Option<Duration> {
        self.0.iter().map(|(gate, _)| gate.lag()).max()
    }
}
