use std::fmt;

use bytes::Bytes;

use super::{BoxFuture, Ttl};
use crate::Error;

/// A store of bytes, for [`Composed`](crate::Composed).
///
/// # Contract
///
/// - **Transparent:** a get returns exactly the bytes of an earlier set of that key, or nothing.
/// - **Atomic per key,** and safe for concurrent use.
/// - It may evict anything at any time and may ignore TTLs. It may even return an outdated entry:
///   the cache validates whatever it reads.
///
/// `cascache_testkit::conformance::provider` checks this.
pub trait Provider: Send + Sync + 'static {
    /// The bytes under `key`.
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>>;

    /// The bytes under each key, in order. Override it to save round trips.
    fn get_many<'a>(
        &'a self,
        keys: &'a [String],
    ) -> BoxFuture<'a, Result<Vec<Option<Bytes>>, Error>> {
        Box::pin(async move {
            let mut values = Vec::with_capacity(keys.len());
            for key in keys {
                values.push(self.get(key).await?);
            }
            Ok(values)
        })
    }

    /// Stores `entry`, replacing any other. A refusal by policy is an outcome, not an error.
    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>>;

    /// Deletes the entry, if there is one.
    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>>;

    /// Deletes the entry only if it still holds `expected`.
    ///
    /// The default takes two steps, so it can delete a newer entry, at the price of one miss.
    /// Override it if the backend can do it in one.
    fn delete_if<'a>(
        &'a self,
        key: &'a str,
        expected: &'a [u8],
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            match self.get(key).await? {
                Some(bytes) if bytes == expected => self.delete(key).await,
                _ => Ok(()),
            }
        })
    }

    /// The provider's insert-if-absent, if it has one.
    fn adder(&self) -> Option<&dyn Adder> {
        None
    }

    /// Called when a cache closes. Leave open what other caches share.
    fn close(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async { Ok(()) })
    }
}

/// Atomic insert-if-absent, offered through [`Provider::adder`].
///
/// # Contract
///
/// Of several racing adds at most one stores. [`AddOutcome::Exists`] is said only when a live entry
/// is there: a refusal is [`AddOutcome::Rejected`].
///
/// `cascache_testkit::conformance::adder` checks this.
pub trait Adder: Send + Sync {
    /// Stores `entry` unless `key` has one.
    fn add<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<AddOutcome, Error>>;
}

/// What a [`Provider`] is asked to store.
#[derive(Clone)]
#[non_exhaustive]
pub struct Entry {
    /// The bytes to give back.
    pub bytes: Bytes,
    /// What the entry counts against a capacity.
    pub cost: u64,
    /// How long to keep it; `None` leaves that to the provider.
    pub ttl: Option<Ttl>,
}

impl Entry {
    /// An entry from its parts.
    pub fn new(bytes: impl Into<Bytes>, cost: u64, ttl: Option<Ttl>) -> Self {
        Self { bytes: bytes.into(), cost, ttl }
    }
}

/// The answer of [`Provider::set`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SetOutcome {
    /// The entry was stored.
    Stored,
    /// The provider's policy refused it.
    Rejected,
}

/// The answer of [`Adder::add`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AddOutcome {
    /// The entry was stored.
    Stored,
    /// The key already has an entry, which stays.
    Exists,
    /// The provider's policy refused it.
    Rejected,
}

/// What a [cost function](crate::Builder::cost) is told about an entry.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct CostInput<'a> {
    /// The key in the provider.
    pub key: &'a str,
    /// The whole frame.
    pub bytes: &'a [u8],
    /// Whether it is a batch entry.
    pub kind: EntryKind,
    /// How many values it holds.
    pub members: usize,
}

/// The two kinds of entry in a provider.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EntryKind {
    /// The value of one key.
    Single,
    /// The values of a set of keys.
    Batch,
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry")
            .field("cost", &self.cost)
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for CostInput<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CostInput")
            .field("kind", &self.kind)
            .field("members", &self.members)
            .finish_non_exhaustive()
    }
}
