use super::{BoxFuture, CursorStore, Scope, Token, Ttl};
use crate::open_writes::StoreId;
use crate::{Error, ErrorKind};

/// Where versions live. The cache's promise reaches as far as its gen store is shared.
///
/// # Contract
///
/// - Each operation is atomic per key, and sees every revocation that had returned when it began.
/// - A token is installed at most once. A deleted one never comes back: not by a resent command,
///   a restart or a rollback.
/// - Forgetting is always safe, and state must be bounded: give every version a time limit.
/// - A held key has no version and gets none. Only its own writer's release, or time, ends a hold.
/// - Answers come one for each key, in order.
///
/// `cascache_testkit::conformance::gen_store` checks this.
pub trait GenStore: Send + Sync + 'static {
    /// Each key's version. Creates nothing.
    fn current<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>>;

    /// Each key's version, [minted](Token::mint) if it has none. A store with no room for another
    /// may answer [`VersionState::Absent`].
    fn reserve<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>>;

    /// Whether each token is still its key's version. If so, keeps it for at least the given time,
    /// since a value is about to be stored under it.
    fn confirm<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>>;

    /// Deletes versions. After a partial failure, [name the keys](Error::with_unconfirmed_keys)
    /// in doubt; an error that names none leaves all in doubt.
    fn revoke<'a>(
        &'a self,
        scope: &'a Scope,
        what: Revocation<'a>,
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// Whether other processes see these versions. If so, `build` refuses a cache on it that has a
    /// [source](crate::Builder::source) whose versions they do not see.
    fn is_shared(&self) -> bool {
        true
    }

    /// Called when the cache of `scope` closes. Leave open what other caches share.
    fn close<'a>(&'a self, scope: &'a Scope) -> BoxFuture<'a, Result<(), Error>> {
        let _ = scope;
        Box::pin(async { Ok(()) })
    }

    /// How many invalidations of the namespace are being retried.
    #[doc(hidden)]
    fn pending_invalidations(&self, _scope: &Scope) -> usize {
        0
    }

    /// Equal for those that reach the same versions. With none, a cache knows only of its own writes.
    #[doc(hidden)]
    fn store_id(&self) -> Option<StoreId> {
        None
    }

    /// Where all processes keep the namespace's cursor. With none, each follows the database by itself.
    #[doc(hidden)]
    fn shared_cursor(&self, _scope: &Scope) -> Option<Box<dyn CursorStore>> {
        None
    }
}

/// What a [`GenStore`] knows of a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum VersionState {
    /// The key has this version.
    Current(Token),
    /// The key has no version, which matches nothing.
    Absent,
    /// A write is under way: nothing may be served or stored.
    Held,
}

/// The ways in which versions are deleted. Answer one that you do not know with
/// [`unsupported`](Self::unsupported).
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Revocation<'a> {
    /// Delete the versions of these keys. Holds stay.
    Keys(&'a [&'a str]),
    /// Delete every version in the namespace. Holds stay.
    Namespace,
    /// Delete each version only if it is still its key's: the value under it was bad.
    Versions(&'a [(&'a str, Token)]),
    /// Delete the versions of these keys and add a hold to each, beside any others.
    Hold {
        /// The keys about to be written.
        keys: &'a [&'a str],
        /// Whose hold it is.
        writer: Token,
        /// When it ends by itself.
        ttl: Ttl,
    },
    /// Lift one writer's holds, and delete any version that the keys have got meanwhile.
    Release {
        /// The keys that were written.
        keys: &'a [&'a str],
        /// Whose holds to lift.
        writer: Token,
    },
}

impl<'a> Revocation<'a> {
    /// The error for a revocation that a store does not know.
    pub fn unsupported(&self) -> Error {
        Error::new(ErrorKind::Config, "the store is too old for this operation; upgrade it")
    }

    /// The keys that lose whatever version they have.
    #[doc(hidden)]
    pub fn keys(&self) -> &'a [&'a str] {
        match *self {
            Self::Keys(keys) | Self::Hold { keys, .. } | Self::Release { keys, .. } => keys,
            Self::Namespace | Self::Versions(_) => &[],
        }
    }
}
