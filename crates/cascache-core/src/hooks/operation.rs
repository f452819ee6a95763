//! Operations that hooks can follow from start to end, for spans and timings.

use std::time::Duration;

/// Something that a cache has begun to do.
#[derive(Debug, Clone, Copy)]
pub struct Operation<'a> {
    /// That of the cache.
    pub namespace: &'a str,
    /// What it is.
    pub kind: OperationKind,
    /// How many keys it concerns.
    pub keys: usize,
    /// The key, if there is just one.
    pub key: Option<&'a str>,
}

/// The kinds of [`Operation`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OperationKind {
    /// One call of a loader.
    Load,
    /// A read that has to wait for the store. Hits in process memory never do.
    Read,
    /// Storing values.
    Fill,
    /// Invalidating keys.
    Invalidate,
    /// Holding keys before a write.
    Hold,
    /// Invalidating them after it, and lifting the holds.
    Release,
    /// Invalidating a namespace.
    Clear,
}

/// How an [`Operation`] ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// With no error.
    Succeeded,
    /// With an error, for any of its keys.
    Failed,
    /// Its future was dropped.
    Cancelled,
}

/// Follows one [`Operation`].
pub trait Watcher: Send + Sync {
    /// Calls `step`, which does some of the work, once.
    fn around(&self, step: &mut dyn FnMut()) {
        step();
    }

    /// Hears that the operation has ended.
    fn end(&self, ending: Ending, took: Duration);
}

impl OperationKind {
    /// A stable name, for spans and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Load => "load",
            Self::Read => "read",
            Self::Fill => "fill",
            Self::Invalidate => "invalidate",
            Self::Hold => "hold",
            Self::Release => "release",
            Self::Clear => "clear",
        }
    }
}

impl Ending {
    /// A stable name, for spans and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Succeeded => "ok",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}
