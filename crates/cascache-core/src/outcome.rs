//! What reads and writes tell their callers.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;

use crate::Error;

/// What became of a value offered to the cache. Losing a race is an outcome, not an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WriteOutcome {
    /// The value was stored.
    Stored,
    /// The version is no longer current, so the value may be stale and was dropped.
    VersionMismatch,
    /// The store turned the value down, as too heavy or for lack of room.
    Rejected,
    /// The cache is disabled.
    Disabled,
}

/// What became of the [batch entry](crate::BatchEntries) of a many-key write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BatchOutcome {
    /// Batch entries are off, or the write had fewer than two keys.
    #[default]
    Unused,
    /// The set was stored as one entry.
    Stored,
    /// The set could not be stored whole, so each key was checked and written alone.
    FellBack,
}

/// The result of [`set_if_versions`](crate::Cache::set_if_versions).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WriteReport<K = String> {
    /// What happened to each key.
    pub outcomes: HashMap<K, Result<WriteOutcome, Error>>,
    /// What happened to the batch entry.
    pub batch: BatchOutcome,
}

impl Default for WriteReport {
    fn default() -> Self {
        Self { outcomes: HashMap::new(), batch: BatchOutcome::Unused }
    }
}

/// The result of [`get_many`](crate::Cache::get_many).
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lookup<V, K: Eq + Hash = String> {
    /// The hits.
    pub found: HashMap<K, V>,
    /// The misses, once each, in request order.
    pub missing: Vec<K>,
}

impl<V, K: Eq + Hash + fmt::Debug> fmt::Debug for Lookup<V, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lookup")
            .field("found", &self.found.keys())
            .field("missing", &self.missing)
            .finish()
    }
}
