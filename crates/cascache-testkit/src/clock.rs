use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use cascache_core::Clock;
use cascache_core::backend::BoxFuture;
use cascache_core::internal::{Mutex, sleep};
use futures_util::FutureExt;

/// A [`Clock`] that a test moves forward, which also wakes those who wait on it. Clones show the
/// same time.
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
    sleepers: Arc<Mutex<Vec<Weak<Mutex<Waker>>>>>,
}

impl TestClock {
    /// A clock that moves only when it is advanced.
    pub fn stopped() -> Self {
        Self { started: None, skipped_nanos: Arc::default(), sleepers: Arc::default() }
    }

    /// A clock that also follows real time, as the lease of a near cache needs.
    pub fn running() -> Self {
        Self { started: Some(Instant::now()), ..Self::stopped() }
    }

    /// Skips ahead.
    pub fn advance(&self, by: Duration) {
        self.skipped_nanos.fetch_add(by.as_nanos().try_into().expect("at most 584 years"), SeqCst);
        let sleepers: Vec<_> = self.sleepers.lock().iter().filter_map(Weak::upgrade).collect();
        sleepers.iter().for_each(|sleeper| sleeper.lock().wake_by_ref());
    }
}

impl Clock for TestClock {
    fn now(&self) -> Duration {
        let skipped = Duration::from_nanos(self.skipped_nanos.load(SeqCst));
        skipped + self.started.map_or(Duration::ZERO, |started| started.elapsed())
    }

    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'_, ()> {
        let sleeper = Arc::new(Mutex::new(Waker::noop().clone()));
        let mut sleepers = self.sleepers.lock();
        if sleepers.len() == sleepers.capacity() {
            sleepers.retain(|sleeper| sleeper.strong_count() > 0);
        }
        sleepers.push(Arc::downgrade(&sleeper));
        let skipped = self.skipped_nanos.load(SeqCst);
        let mut in_real_time = self.started.map(|_| sleep(deadline.saturating_sub(self.now())));
        Box::pin(poll_fn(move |context| {
            sleeper.lock().clone_from(context.waker());
            if self.now() >= deadline || self.skipped_nanos.load(SeqCst) != skipped {
                return Poll::Ready(());
            }
            in_real_time.as_mut().map_or(Poll::Pending, |sleep| sleep.poll_unpin(context))
        }))
    }
}
