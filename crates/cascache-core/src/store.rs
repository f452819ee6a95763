//! The seam between a [`Cache`](crate::Cache), which holds policy, and its topology.

use std::sync::Arc;
use std::time::Duration;

use crate::backend::{
    BoxFuture, CursorStore, Fill, Found, Hit, Intent, Origin, Revocation, Scope, Token, Ttl,
    VersionState,
};
use crate::derived::SourceList;
use crate::drops::{KeyGroup, Moment};
use crate::open_writes::StoreId;
use crate::{BatchOutcome, Bytes, Error, WriteOutcome};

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
    fn peek(&self, _key: &str, _now: Duration) -> Option<V> {
        None
    }

    /// [`peek`](Self::peek) for a derived value, with its sources.
    fn peek_derived(&self, _key: &str, _now: Duration) -> Option<(V, Arc<SourceList>)> {
        None
    }

    /// A version of `key` that can be proven current without waiting, and a time before which it does
    /// not expire. `now` is any time since the read began.
    fn peek_version(&self, _key: &str, _now: Duration) -> Option<(Token, Duration)> {
        None
    }

    /// Whether the versions in `group` that were [peeked](Self::peek_version) after `moment`, and have not
    /// expired, can be proven current without a lookup.
    fn is_unchanged_since(&self, _group: KeyGroup, _moment: Moment, _now: Duration) -> bool {
        false
    }

    /// Whether other processes see its versions.
    fn is_shared(&self) -> bool;

    /// Where its versions are, if other caches of this process can have theirs there too.
    fn id(&self) -> Option<StoreId> {
        None
    }

    /// Whether a key's version can stay when its value has expired.
    fn versions_outlive_values(&self) -> bool {
        false
    }

    /// Each key's version, from where versions are kept and not from a copy. Creates nothing.
    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>>;

    /// Keeps each version that has no value for at least the given time.
    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>>;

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

    /// Deletes these versions and reads their keys for a load, if it can do both in one step.
    fn retire_and_read<'a>(
        &'a self,
        _versions: &'a [(&'a str, Token)],
    ) -> Option<BoxFuture<'a, Vec<Found<V>>>> {
        None
    }

    /// Hears that the loads under these versions ended with nothing stored.
    fn abandon(&self, _loads: &[(&str, Token)]) {}

    /// Where all processes keep the namespace's cursor, if it has such a place.
    fn shared_cursor(&self) -> Option<Box<dyn CursorStore>> {
        None
    }

    /// What it holds just now.
    fn levels(&self) -> Levels {
        Levels::default()
    }

    /// Finishes pending work. Called until one call has run to its end.
    fn close(&self) -> BoxFuture<'_, Result<(), Error>>;
}

/// What a store holds at one moment, for gauges.
#[derive(Debug, Clone, Copy, Default)]
pub struct Levels {
    /// The keys whose invalidation is being retried. A whole namespace counts as one.
    pub pending_invalidations: usize,
    /// The entries of a near cache.
    pub near_copies: usize,
}

/// A typed value as a store keeps it in process memory.
#[expect(missing_debug_implementations, reason = "it is a cached value")]
pub struct LocalValue<V> {
    /// The value.
    pub value: V,
    /// The version it was loaded under.
    pub token: Token,
    /// Those of a derived value.
    pub sources: Option<Arc<SourceList>>,
}

impl<V> LocalValue<V> {
    /// A value of the cache with this `scope`.
    pub fn new(scope: &Scope, value: V, token: Token, metadata: &[u8]) -> Self {
        let sources = scope.has_sources().then(|| Arc::new(SourceList::new(metadata)));
        Self { value, token, sources }
    }

    /// A hit of `value`, which the caller has cloned from this one's.
    #[inline]
    pub fn hit<T>(&self, value: T) -> Hit<T> {
        let metadata =
            self.sources.as_ref().map_or(Bytes::new(), |it| Bytes::copy_from_slice(it.metadata()));
        Hit { metadata, origin: Origin::Local, ..Hit::new(value, self.token) }
    }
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
