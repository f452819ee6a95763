use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::Clock;
use cascache_core::backend::Ttl;
use cascache_core::internal::SystemClock;

/// How long something lives.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Expiry {
    /// For this long: at least a millisecond, and ten years at most.
    After(Duration),
    /// Until it is deleted or evicted.
    Never,
}

/// The deadline of what never expires.
pub(crate) const NEVER: Duration = Duration::MAX;

impl Expiry {
    pub(crate) fn deadline(self, now: Duration) -> Duration {
        match self {
            Self::After(ttl) => now + Ttl::new(ttl).as_duration(),
            Self::Never => NEVER,
        }
    }
}

/// What an increment does to a counter that has no expiry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EndlessCounters {
    Stay,
    Expire,
}

/// How state is kept in process memory. The constructor that takes them checks them.
///
/// ```
/// use std::time::Duration;
/// use cascache::state::{Counters, Expiry, Options};
///
/// let per_minute = Options::new().expiry(Expiry::After(Duration::from_secs(60))).capacity(50_000);
/// let requests = Counters::<i64>::new(per_minute)?;
/// # Ok::<(), cascache::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) capacity: usize,
    pub(crate) shards: Option<usize>,
    pub(crate) sweep_interval: Duration,
    pub(crate) expiry: Expiry,
    pub(crate) member_expiry: Expiry,
    pub(crate) endless_counters: EndlessCounters,
    pub(crate) clock: Arc<dyn Clock>,
}

impl Options {
    /// The default options.
    pub fn new() -> Self {
        Self {
            capacity: 1_000_000,
            shards: None,
            sweep_interval: Duration::from_secs(60),
            expiry: Expiry::Never,
            member_expiry: Expiry::Never,
            endless_counters: EndlessCounters::Stay,
            clock: Arc::new(SystemClock),
        }
    }

    /// The most keys to keep: a million by default, allocated as used. Keys that have expired make
    /// room before any other is evicted.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// How many locks the keys are spread over: by default one for each 1,024 of capacity, up to 64.
    pub fn shards(self, shards: usize) -> Self {
        Self { shards: Some(shards), ..self }
    }

    /// How often a thread removes what has expired: every minute by default. Nothing expired is
    /// ever returned, swept or not.
    pub fn sweep_interval(self, sweep_interval: Duration) -> Self {
        Self { sweep_interval, ..self }
    }

    /// The default life of a key: [`Expiry::Never`] unless set. It counts from when a value is set,
    /// a counter is created or set, or a set was last added to.
    pub fn expiry(self, expiry: Expiry) -> Self {
        Self { expiry, ..self }
    }

    /// Makes an increment give the [`expiry`](Self::expiry) to a counter that has none.
    ///
    /// Without this, only the increment that creates a counter sets its expiry. One that another
    /// program made in Redis with no expiry then never ends, and a limiter blocks its user for good.
    pub fn expire_endless_counters(self) -> Self {
        Self { endless_counters: EndlessCounters::Expire, ..self }
    }

    /// The default life of a member of a set: [`Expiry::Never`] unless set.
    pub fn member_expiry(self, member_expiry: Expiry) -> Self {
        Self { member_expiry, ..self }
    }

    /// Replaces the clock by which state in this process expires.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("capacity", &self.capacity)
            .field("expiry", &self.expiry)
            .finish_non_exhaustive()
    }
}
