//! How long a cache's loads have lately taken, which tells how long one is worth waiting for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::nanos;

const LONGEST_PATIENCE: Duration = Duration::from_secs(10);

/// The longest recent load, in nanoseconds. Each later one makes it fade by an eighth. Updates may
/// race, which does no harm.
#[derive(Default)]
pub(crate) struct LoadTimes(AtomicU64);

impl LoadTimes {
    pub(crate) fn observe(&self, took: Duration) {
        let faded = self.0.load(Relaxed) / 8 * 7;
        self.0.store(nanos(took.min(LONGEST_PATIENCE)).max(faded), Relaxed);
    }

    /// Twice the longest recent load, but no less than `least`.
    pub(crate) fn patience(&self, least: Duration) -> Duration {
        (2 * Duration::from_nanos(self.0.load(Relaxed))).min(LONGEST_PATIENCE).max(least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_rises_at_once_and_falls_back_within_its_bounds() {
        let second = Duration::from_secs(1);
        let times = LoadTimes::default();
        for (took, loads, patience) in [(2, 1, 4), (3_600, 1, 10), (0, 25, 1)] {
            (0..loads).for_each(|_| times.observe(took * second));
            assert_eq!(times.patience(second), patience * second);
        }
    }
}
