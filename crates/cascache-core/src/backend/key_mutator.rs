use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::{BoxFuture, GenStore, Scope, Token, Ttl, VersionState};
use crate::{Error, WriteOutcome};

/// A [`GenStore`] that keeps each value in one record with its version, so that a read, a
/// compare-and-write and an invalidation are one atomic step each.
///
/// # Contract
///
/// - That of [`GenStore`]. Deleting a version deletes its value.
/// - A payload is returned byte for byte, and only under the key's current version.
/// - A record that cannot be read is a miss: emit an event and delete it, but never a hold or a
///   record that has taken its place.
///
/// `cascache_testkit::conformance::key_mutator` checks this.
pub trait KeyMutator: GenStore {
    /// Reads each key. Under [`Intent::Load`], a miss also reserves a version.
    fn read<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
        intent: Intent,
    ) -> BoxFuture<'a, Vec<Found<Bytes>>>;

    /// Stores each payload whose version is still current, and keeps both for its TTL.
    fn fill<'a>(
        &'a self,
        scope: &'a Scope,
        fills: &'a [Fill<'a, [u8]>],
    ) -> BoxFuture<'a, Vec<Result<WriteOutcome, Error>>>;

    /// Hears that the loads under these versions ended with nothing stored, so that nobody need
    /// wait for them. It is called from destructors and must not block.
    fn abandon(&self, scope: &Scope, loads: &[(&str, Token)]) {
        let _ = (scope, loads);
    }

    /// Whether it stores each [`Fill::metadata`] and returns it, byte for byte, as [`Hit::metadata`].
    /// If not, `build` refuses a cache with a [schema](crate::Builder::schema) or with
    /// [sources](crate::Builder::source).
    fn keeps_metadata(&self) -> bool {
        false
    }

    /// Keeps each version that is current and has no value for at least the given time, since a
    /// derived value depends on it. Unlike [`confirm`](GenStore::confirm), it never extends a value.
    ///
    /// The default does nothing, so such derived values end early.
    fn keep_versions<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        let _ = (scope, versions);
        Box::pin(async { Ok(()) })
    }

    /// Deletes each version that is still current and then reads its key under [`Intent::Load`], if it
    /// can do both in one step.
    #[doc(hidden)]
    fn retire_and_read<'a>(
        &'a self,
        _scope: &'a Scope,
        _versions: &'a [(&'a str, Token)],
    ) -> Option<BoxFuture<'a, Vec<Found<Bytes>>>> {
        None
    }
}

/// What a reader will do about a miss.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Intent {
    /// Nothing.
    Get,
    /// Load the value and store it, for which it needs a version.
    Load,
}

/// What a read found for one key.
#[derive(Debug)]
#[non_exhaustive]
pub enum Found<T> {
    /// A value under the current version.
    Hit(Hit<T>),
    /// No value. With the key's version, if it has one.
    Miss(Option<Token>),
    /// A write is under way.
    Held,
    /// The store failed.
    Failed(Error),
}

impl<T> From<VersionState> for Found<T> {
    /// What a read finds when the key has no value.
    fn from(state: VersionState) -> Self {
        match state {
            VersionState::Current(token) => Self::Miss(Some(token)),
            VersionState::Absent => Self::Miss(None),
            VersionState::Held => Self::Held,
        }
    }
}

/// A value that was current when it was read.
#[non_exhaustive]
pub struct Hit<T> {
    /// The value.
    pub value: T,
    /// The version it was loaded under.
    pub token: Token,
    /// The [metadata](Fill::metadata) that it was stored with.
    pub metadata: Bytes,
    /// The TTL that its record had left. A near cache keeps its copy no longer.
    #[doc(hidden)]
    pub remaining: Option<Duration>,
    pub(crate) origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Local,
    Store,
}

impl<T> Hit<T> {
    /// A hit of `value`, loaded under `token`.
    pub fn new(value: T, token: Token) -> Self {
        Self { value, token, metadata: Bytes::new(), remaining: None, origin: Origin::Store }
    }
}

/// A value to store if its version is still current.
#[non_exhaustive]
pub struct Fill<'a, T: ?Sized> {
    /// The key, without its namespace.
    pub key: &'a str,
    /// The value.
    pub value: &'a T,
    /// The version it was loaded under.
    pub token: Token,
    /// How long to keep it.
    pub ttl: Ttl,
    /// What the cache must know of the value when it reads it back. It is empty unless the store
    /// [keeps metadata](KeyMutator::keeps_metadata).
    pub metadata: &'a [u8],
    /// The TTL, if the caller or the value chose it: a batch entry must not outlast that.
    pub(crate) chosen_ttl: Option<Ttl>,
}

impl<'a, T: ?Sized> Fill<'a, T> {
    /// A fill from its parts.
    pub fn new(key: &'a str, value: &'a T, token: Token, ttl: Ttl) -> Self {
        Self { key, value, token, ttl, metadata: &[], chosen_ttl: Some(ttl) }
    }
}

impl<T> fmt::Debug for Hit<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hit").field("token", &self.token).finish_non_exhaustive()
    }
}

impl<T: ?Sized> fmt::Debug for Fill<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fill")
            .field("token", &self.token)
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}
