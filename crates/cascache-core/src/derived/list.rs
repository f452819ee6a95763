//! The list of sources that is kept with a value in process memory.
//!
//! To look up each source at each hit is slow once the copies outgrow the processor's cache. So the
//! list notes when they were last looked up, and a hit asks each source's store only whether it has
//! dropped the version since.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use smallvec::SmallVec;

use crate::clock::nanos;
use crate::drops::Moment;

/// Enough for three or four sources, which a hit then finds in one visit to memory.
const INLINE: usize = 96;

/// The metadata of a derived value, and when its sources were last found current.
#[derive(Debug)]
pub struct SourceList {
    metadata: SmallVec<[u8; INLINE]>,
    // Each of these two is true by itself, so they need not change together.
    confirmed_after: AtomicU64,
    /// No source expires before this, in nanoseconds on the clock of the value's cache.
    lasts_until: AtomicU64,
}

impl SourceList {
    pub(crate) fn new(metadata: &[u8]) -> Self {
        let (confirmed_after, lasts_until) = Default::default();
        Self { metadata: SmallVec::from_slice(metadata), confirmed_after, lasts_until }
    }

    #[inline]
    pub(crate) fn metadata(&self) -> &[u8] {
        &self.metadata
    }

    /// A moment after which each source was found current, unless one may have expired by `now`.
    #[inline]
    pub(super) fn confirmed_after(&self, now: Duration) -> Option<Moment> {
        (nanos(now) < self.lasts_until.load(SeqCst))
            .then(|| Moment(self.confirmed_after.load(SeqCst)))
    }

    pub(super) fn note_confirmed(&self, after: Moment, until: Duration) {
        self.confirmed_after.store(after.0, SeqCst);
        self.lasts_until.store(nanos(until), SeqCst);
    }
}
