//! A cache without its types, as derived values, [`Changes`](crate::Changes) and followers need it.

use std::sync::Arc;
use std::time::Duration;

use crate::Error;
use crate::backend::{BoxFuture, Revocation, Scope, Token, Ttl, VersionState};
use crate::drops::{KeyGroup, Moment};
use crate::open_writes::OpenWrites;

pub(crate) trait AnyCache: Send + Sync {
    fn scope(&self) -> &Scope;

    /// Whether other processes see its versions.
    fn is_shared(&self) -> bool;

    /// If `token` is known, without asking anybody, to be the version of `key`: the least time until it
    /// expires. It is `now` on the clock of the `reader`.
    fn confirm(&self, key: &str, token: Token, reader: &Scope, now: Duration) -> Option<Duration>;

    /// Whether the versions in `group` that were confirmed after `moment` still are, unless they have expired.
    fn is_unchanged_since(
        &self,
        group: KeyGroup,
        moment: Moment,
        reader: &Scope,
        now: Duration,
    ) -> bool;

    /// Each key's version, from the store and not from a local copy. `None` if the cache is disabled or closed.
    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> Option<BoxFuture<'a, Result<Vec<VersionState>, Error>>>;

    /// Keeps each version that has no value for at least the given time.
    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>>;

    fn hold_ttl(&self) -> Ttl;

    fn writes(&self) -> &Arc<OpenWrites>;

    /// Fails if the cache is closed or a key is invalid.
    fn check(&self, keys: &[&str]) -> Result<(), Error>;

    /// Revokes the valid ones among `keys`. The error names all that are invalid or unconfirmed.
    fn revoke_valid<'a>(
        &'a self,
        keys: &'a [&'a str],
        how: KeyRevocation,
    ) -> BoxFuture<'a, Result<(), Error>>;

    fn clear(&self) -> BoxFuture<'_, Result<(), Error>>;
}

/// A [`Revocation`] of keys, without the keys.
#[derive(Clone, Copy)]
pub(crate) enum KeyRevocation {
    Invalidate,
    Hold { writer: Token, ttl: Ttl },
    Release { writer: Token },
}

impl KeyRevocation {
    pub(crate) fn on<'a>(self, keys: &'a [&'a str]) -> Revocation<'a> {
        match self {
            Self::Invalidate => Revocation::Keys(keys),
            Self::Hold { writer, ttl } => Revocation::Hold { keys, writer, ttl },
            Self::Release { writer } => Revocation::Release { keys, writer },
        }
    }
}
