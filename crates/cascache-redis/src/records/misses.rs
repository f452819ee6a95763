//! Whether a cache's reads mostly hit.
//!
//! A read can reserve an absent key by `SET NX GET`, which spares a miss one round trip. But that is a
//! write even when it hits: it costs Redis more than a `GET`, and stalls during a planned failover.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A miss outweighs this many hits.
const MISS: usize = 4;
const MOST: usize = 4 * MISS;

/// A score that misses raise and hits lower. Updates may race, which does no harm.
#[derive(Debug)]
pub(super) struct RecentMisses(AtomicUsize);

impl RecentMisses {
    pub(super) fn are_frequent(&self) -> bool {
        self.0.load(Relaxed) > MOST / 2
    }

    /// Makes misses count as frequent for the next few reads.
    pub(super) fn expect_one(&self) {
        self.0.store(MOST, Relaxed);
    }

    pub(super) fn observe(&self, hits: usize, misses: usize) {
        let before = self.0.load(Relaxed);
        let after = (before + MISS * misses).saturating_sub(hits).min(MOST);
        if after != before {
            self.0.store(after, Relaxed);
        }
    }
}

impl Default for RecentMisses {
    /// A new cache expects to miss.
    fn default() -> Self {
        Self(MOST.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_miss_in_three_is_frequent_and_one_in_ten_is_not() {
        let recent = RecentMisses::default();
        for (one_in, is_frequent) in [(10, false), (3, true)] {
            for read in 0..200 {
                let misses = usize::from(read % one_in == 0);
                recent.observe(1 - misses, misses);
                assert!(read < 100 || recent.are_frequent() == is_frequent);
            }
        }
    }
}
