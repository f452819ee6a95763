use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cascache_core::Clock;

/// A [`Clock`] that a test moves forward. Clones show the same time.
///
/// ```
/// use std::time::Duration;
/// use cascache_core::Clock;
///
/// let clock = cascache_testkit::TestClock::stopped();
/// clock.advance(Duration::from_secs(9));
/// assert_eq!(clock.now(), Duration::from_secs(9));
/// ```
#[derive(Debug, Clone)]
pub struct TestClock {
    started: Option<Instant>,
    skipped_nanos: Arc<AtomicU64>,
}

impl TestClock {
    /// A clock that moves only when it is advanced.
    pub fn stopped() -> Self {
        Self { started: None, skipped_nanos: Arc::default() }
    }

    /// A clock that also follows real time, as the lease of a near cache needs.
    pub fn running() -> Self {
        Self { started: Some(Instant::now()), ..Self::stopped() }
    }

    /// Skips ahead.
    pub fn advance(&self, by: Duration) {
        self.skipped_nanos.fetch_add(by.as_nanos().try_into().expect("at most 584 years"), SeqCst);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Duration {
        let skipped = Duration::from_nanos(self.skipped_nanos.load(SeqCst));
        skipped + self.started.map_or(Duration::ZERO, |started| started.elapsed())
    }
}
