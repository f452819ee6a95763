use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crate::future::BoxFuture;
use crate::timer;

/// The source of time for whatever expires or waits in this process. Replace it to drive time in tests.
///
/// It must never go back. A near cache times its lease by it, so there it must also keep pace with
/// real time.
pub trait Clock: Send + Sync + 'static {
    /// The time since some fixed origin.
    fn now(&self) -> Duration;

    /// Ends when [`now`](Self::now) has reached `deadline`, or sooner: the caller then looks at the
    /// time again. The default waits in real time, with no runtime. A clock that jumps should also
    /// end it at each jump.
    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'_, ()> {
        Box::pin(timer::sleep(deadline.saturating_sub(self.now())))
    }
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        (**self).now()
    }

    fn sleep_until(&self, deadline: Duration) -> BoxFuture<'_, ()> {
        (**self).sleep_until(deadline)
    }
}

/// The operating system's monotonic clock.
#[derive(Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed()
    }
}

/// `time` in nanoseconds, in 63 bits: up to 292 years.
#[inline]
pub fn nanos(time: Duration) -> u64 {
    time.as_nanos().min(i64::MAX as u128) as u64
}
