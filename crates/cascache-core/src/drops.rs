//! The order in which the stores of this process drop versions.
//!
//! Take a [`Moment`], and then learn that a version is current. As long as its key's [`LastDrop`] is
//! not after that moment, no invalidation of the key has reached the store since.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// One count for all stores, so that one moment serves for all the sources of a value.
static DROPS: AtomicU64 = AtomicU64::new(0);

/// A place in the order of drops.
#[derive(Debug, Clone, Copy)]
pub struct Moment(pub(crate) u64);

impl Moment {
    /// After all drops so far.
    pub fn now() -> Self {
        Self(DROPS.load(SeqCst))
    }
}

/// When a store last dropped the version of any of some keys.
#[derive(Debug, Default)]
pub struct LastDrop(AtomicU64);

impl LastDrop {
    /// Notes one drop in each of `all`. Call it under the lock under which the versions are dropped.
    pub fn record<'a>(all: impl IntoIterator<Item = &'a Self>) {
        let drop = DROPS.fetch_add(1, SeqCst) + 1;
        all.into_iter().for_each(|last| last.0.store(drop, SeqCst));
    }

    /// Whether there has been a drop since `moment`.
    #[inline]
    pub fn is_after(&self, moment: Moment) -> bool {
        self.0.load(SeqCst) > moment.0
    }
}
