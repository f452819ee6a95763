//! The seam between a [`Cache`](crate::Cache), which holds policy, and its topology.

use crate::backend::{BoxFuture, Fill, Found, Intent, Revocation, Scope, Token, VersionState};
use crate::{BatchOutcome, Error, WriteOutcome};

/// A topology that [`Builder::build`](crate::Builder::build) accepts.
///
/// Only the cascache crates implement this. To bring a backend of your own, give it to
/// [`Composed`](crate::Composed).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a store of `{V}`",
    note = "build on `MemoryStore::new(n)`, `redis.store(codec)`, `redis.near(codec, n)` or `Composed::new(provider, codec)`"
)]
pub trait IntoStore<V> {
    /// Validates the options and binds the store to one cache.
    #[doc(hidden)]
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error>;
}

/// The typed store of one cache. Keys arrive valid and distinct; answers come in their order.
pub trait Store<V>: Send + Sync + 'static {
    /// The value, if it can be proven current without waiting.
    fn peek(&self, _key: &str) -> Option<V> {
        None
    }

    /// Reads and validates each key.
    fn read<'a>(&'a self, keys: &'a [&'a str], intent: Intent) -> BoxFuture<'a, Vec<Found<V>>>;

    /// Each key's version, created if there is none.
    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>>;

    /// Stores each value whose version is still current.
    fn fill<'a>(&'a self, fills: &'a [Fill<'a, V>]) -> BoxFuture<'a, Filled>;

    /// Deletes versions, and the values under them.
    fn revoke<'a>(&'a self, what: Revocation<'a>) -> BoxFuture<'a, Result<(), Error>>;

    /// Hears that the loads under these versions ended with nothing stored.
    fn abandon(&self, _loads: &[(&str, Token)]) {}

    /// Finishes pending work. Called until one call has run to its end.
    fn close(&self) -> BoxFuture<'_, Result<(), Error>>;
}

/// The answer of [`Store::fill`].
#[derive(Debug)]
pub struct Filled {
    /// One for each fill.
    pub outcomes: Vec<Result<WriteOutcome, Error>>,
    /// The fate of the batch entry.
    pub batch: BatchOutcome,
}

impl FromIterator<Result<WriteOutcome, Error>> for Filled {
    fn from_iter<I: IntoIterator<Item = Result<WriteOutcome, Error>>>(outcomes: I) -> Self {
        Self { outcomes: outcomes.into_iter().collect(), batch: BatchOutcome::Unused }
    }
}
