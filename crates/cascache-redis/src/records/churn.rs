//! The keys that change faster than they load, for which it is no use to wait for another's load.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cascache_core::internal::nanos;
use xxhash_rust::xxh3::xxh3_64;

/// After this long, a read tries waiting again.
const NOTED_FOR: Duration = Duration::from_millis(50);
/// Keys share a note by their hash. A clash only costs a load.
const NOTES: usize = 1_024;

/// For each note, until when it holds: in nanoseconds on the cache's clock.
pub(super) struct Churn(Box<[AtomicU64]>);

impl Churn {
    /// Notes that `key` was invalidated before the load that a read waited for had ended.
    pub(super) fn note(&self, key: &str, now: Duration) {
        self.note_of(key).store(nanos(now + NOTED_FOR), Relaxed);
    }

    pub(super) fn includes(&self, key: &str, now: Duration) -> bool {
        nanos(now) < self.note_of(key).load(Relaxed)
    }

    fn note_of(&self, key: &str) -> &AtomicU64 {
        &self.0[xxh3_64(key.as_bytes()) as usize % NOTES]
    }
}

impl fmt::Debug for Churn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Churn").finish_non_exhaustive()
    }
}

impl Default for Churn {
    fn default() -> Self {
        Self((0..NOTES).map(|_| AtomicU64::new(0)).collect())
    }
}
