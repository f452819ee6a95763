//! How large replies will be, which must be guessed before they are asked for.
//!
//! A client shows nothing of a reply until all of it has come. One reply of 150 MB therefore looks
//! like a dead server, and holds up everything behind it. So requests are split by *weight*: one for
//! each key, and one for each KiB that is sent or expected.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The weight at which a request is split, and a pipeline takes no more.
pub(crate) const MAX_WEIGHT: usize = 1_024;
pub(super) const BYTES_PER_WEIGHT: usize = 1_024;

const UNKNOWN: usize = usize::MAX;
const GUESS_IF_UNKNOWN: usize = 128 << 10;
/// When a reply is averaged in, the old estimate weighs as much as this many of its keys.
const MEMORY: usize = 4;

/// The mean size of one cache's recent values.
#[derive(Debug)]
pub struct SizeEstimate(AtomicUsize);

impl SizeEstimate {
    /// The weight of the value of one key.
    pub(crate) fn weight(&self) -> usize {
        let bytes = self.0.load(Relaxed);
        (if bytes == UNKNOWN { GUESS_IF_UNKNOWN } else { bytes }) / BYTES_PER_WEIGHT
    }

    /// Whether values have been seen, and were several KiB each.
    pub(crate) fn are_known_to_be_large(&self) -> bool {
        (2 * BYTES_PER_WEIGHT..UNKNOWN).contains(&self.0.load(Relaxed))
    }

    /// Takes in that the values of `keys` keys had `bytes` together.
    pub(crate) fn observe(&self, keys: usize, bytes: usize) {
        let mean = match self.0.load(Relaxed) {
            _ if keys == 0 => return,
            UNKNOWN => bytes / keys,
            // A small value would not change the weight, so spare other cores the write.
            mean if mean < BYTES_PER_WEIGHT && bytes < keys * BYTES_PER_WEIGHT => return,
            mean => (mean * MEMORY + bytes) / (MEMORY + keys),
        };
        self.0.store(mean, Relaxed);
    }

    /// Takes in that a reply was too large to wait for.
    pub(crate) fn assume_large(&self) {
        self.0.store(MAX_WEIGHT * BYTES_PER_WEIGHT, Relaxed);
    }
}

impl Default for SizeEstimate {
    fn default() -> Self {
        Self(UNKNOWN.into())
    }
}
