use std::borrow::Cow;
use std::time::Duration;

use crate::Error;

/// Something that happened in a cache. It never carries a value.
#[derive(Debug, Clone)]
pub struct Event<'a> {
    namespace: Cow<'a, str>,
    kind: EventKind,
    key: Option<Cow<'a, str>>,
    error: Option<Error>,
}

/// What an [`Event`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// An entry could not be served, so it was deleted and the read missed.
    Healed(Reason),
    /// A batch entry could not be served, so it was deleted and the read went on to single entries.
    BatchRejected(Reason),
    /// The store turned a value down, as too heavy or for lack of room.
    FillRejected,
    /// A value was not stored, because its key was invalidated while it loaded.
    FillLost,
    /// A key or a value is over a limit, the value cannot be encoded, or its loader is written
    /// wrongly. The error says which.
    Uncacheable,
    /// Whatever holds the values failed.
    StoreError,
    /// Whatever holds the versions failed.
    VersionStoreError,
    /// An invalidation, a hold or a `clear` was not confirmed.
    InvalidationFailed,
    /// This process misses on the whole namespace until it has been able to clear it.
    NamespaceDistrusted,
    /// A near cache's lease ran out: it reads through Redis.
    LeaseLost,
    /// A near cache has a lease again.
    LeaseRegained,
    /// An invalidation waited this long for the lease of a silent peer to end.
    WaitedForPeer(Duration),
    /// The cache cannot keep up with the tables that it follows, so its reads miss. The error says why,
    /// and the event comes again if that changes.
    FollowingStopped,
    /// It has caught up, and hits again.
    FollowingResumed,
    /// The log of changes in the database could not be pruned, and grows.
    PruningFailed,
    /// The [audit](crate::Builder::audit) has found a value that differs from the database, and that
    /// nobody invalidated. Its key is invalidated now.
    Stale,
    /// A loader has read a cache that is not its source, so it can store a value that is built from an
    /// old one. The error says what to declare. It comes once for each pair of caches.
    UntrackedRead,
}

/// Why an entry could not be served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The bytes are not an entry.
    Corrupt,
    /// A newer release wrote it, in a format that this one does not know.
    UnknownFormat,
    /// Another server history wrote it: before a restart, a failover or a slot's move.
    Foreign,
    /// Its key has no version.
    VersionMissing,
    /// Its key has another version by now.
    VersionMismatch,
    /// The codec could not decode it.
    Undecodable,
    /// A batch entry lacks one of the keys asked for.
    MemberMissing,
    /// A read guard rejected it.
    GuardRejected,
    /// A read guard failed.
    GuardFailed,
    /// A cache of another [schema](crate::Builder::schema) stored it, or one that has declared other
    /// sources.
    OtherSchema,
    /// It is derived, and one of its sources has been invalidated or has expired.
    SourceChanged,
}

impl<'a> Event<'a> {
    /// An event of the cache with this namespace.
    pub fn new(namespace: &'a str, kind: EventKind) -> Self {
        Self { namespace: namespace.into(), kind, key: None, error: None }
    }

    /// Names the key concerned.
    #[must_use]
    pub fn with_key(self, key: &'a str) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// Names the cause.
    #[must_use]
    pub fn with_error(self, error: &Error) -> Self {
        Self { error: Some(error.clone()), ..self }
    }

    pub(crate) fn with_cause(self, error: Option<Error>) -> Self {
        Self { error, ..self }
    }

    /// The namespace of the cache.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// What happened.
    pub fn kind(&self) -> EventKind {
        self.kind
    }

    /// The key concerned, if it was just one. Keys are often personal data: log them with care.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// The cause, if it was a failure.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    /// The same event, borrowing nothing.
    pub fn into_owned(self) -> Event<'static> {
        Event {
            namespace: self.namespace.into_owned().into(),
            kind: self.kind,
            key: self.key.map(|key| key.into_owned().into()),
            error: self.error,
        }
    }
}

impl EventKind {
    /// A stable name in snake case, for logs and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Healed(_) => "healed",
            Self::BatchRejected(_) => "batch_rejected",
            Self::FillRejected => "fill_rejected",
            Self::FillLost => "fill_lost",
            Self::Uncacheable => "uncacheable",
            Self::StoreError => "store_error",
            Self::VersionStoreError => "version_store_error",
            Self::InvalidationFailed => "invalidation_failed",
            Self::NamespaceDistrusted => "namespace_distrusted",
            Self::LeaseLost => "lease_lost",
            Self::LeaseRegained => "lease_regained",
            Self::WaitedForPeer(_) => "waited_for_peer",
            Self::FollowingStopped => "following_stopped",
            Self::FollowingResumed => "following_resumed",
            Self::PruningFailed => "pruning_failed",
            Self::Stale => "stale",
            Self::UntrackedRead => "untracked_read",
        }
    }

    /// The reason, for the kinds that have one.
    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Healed(reason) | Self::BatchRejected(reason) => Some(reason),
            _ => None,
        }
    }
}

impl Reason {
    /// A stable name in snake case, for logs and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Corrupt => "corrupt",
            Self::UnknownFormat => "unknown_format",
            Self::Foreign => "foreign",
            Self::VersionMissing => "version_missing",
            Self::VersionMismatch => "version_mismatch",
            Self::Undecodable => "undecodable",
            Self::MemberMissing => "member_missing",
            Self::GuardRejected => "guard_rejected",
            Self::GuardFailed => "guard_failed",
            Self::OtherSchema => "other_schema",
            Self::SourceChanged => "source_changed",
        }
    }

    /// Why a frame that failed to decode cannot be served.
    #[doc(hidden)]
    pub fn of_frame(error: cascache_wire::Error) -> Self {
        match error {
            cascache_wire::Error::Format(_) => Self::UnknownFormat,
            _ => Self::Corrupt,
        }
    }
}
