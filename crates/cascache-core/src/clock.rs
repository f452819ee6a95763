use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

/// The source of time for whatever expires in this process. Replace it to drive time in tests.
///
/// It must never go back. A near cache times its lease by it, so there it must also keep pace with
/// real time.
pub trait Clock: Send + Sync + 'static {
    /// The time since some fixed origin.
    fn now(&self) -> Duration;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        (**self).now()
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
