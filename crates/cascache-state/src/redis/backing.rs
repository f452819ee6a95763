use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::Ttl;
use cascache_core::internal::check_namespace;

use super::transport::Redis;

/// Who has the last word: Redis, or this process.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// A key with no live copy here is fetched. Sets and deletes are written behind. Set-if-absent,
    /// increments and member changes are atomic in Redis, and so hold across processes.
    ///
    /// A copy is served until it expires or is changed or synced here, whatever others do meanwhile,
    /// unless [`refresh_after`](Backing::refresh_after) sets a limit.
    #[default]
    ReadThrough,
    /// Every operation is decided in memory and never waits for Redis, so set-if-absent and limits
    /// hold within one process only. Every change is written behind, and only `warm` and `sync` read.
    MemoryAuthoritative,
}

/// The Redis behind some state, and how it is used.
///
/// An atomic change that fails with a timeout or a lost connection may have been applied, once.
/// That rests on receipts kept in Redis, so run it with `maxmemory-policy noeviction`.
///
/// ```
/// # use cascache::state::{Backing, Mode, Options, RedisCounters};
/// # fn example(redis: &cascache::Redis) -> Result<(), cascache::Error> {
/// let backing = Backing::new(redis, "views").mode(Mode::MemoryAuthoritative);
/// let views = RedisCounters::<i64>::new(backing, Options::new())?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Backing {
    pub(super) redis: Redis,
    pub(super) namespace: String,
    pub(super) mode: Mode,
    pub(super) queue_capacity: usize,
    pub(super) wait_when_full: Option<Duration>,
    pub(super) refresh_after: Option<Duration>,
    pub(super) timeout: Duration,
    pub(super) close_timeout: Duration,
}

impl Backing {
    /// State under `namespace` on `redis`. It never meets a `Cache` of the same name.
    pub fn new(redis: &Redis, namespace: impl Into<String>) -> Self {
        Self {
            redis: redis.clone(),
            namespace: namespace.into(),
            mode: Mode::default(),
            queue_capacity: 65_536,
            wait_when_full: None,
            refresh_after: None,
            timeout: Duration::from_secs(2),
            close_timeout: Duration::from_secs(5),
        }
    }

    /// [`Mode::ReadThrough`] by default.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// How many writes may wait for Redis: 65,536 by default. Writes that merge count as one.
    pub fn queue_capacity(self, queue_capacity: usize) -> Self {
        Self { queue_capacity, ..self }
    }

    /// How long a write waits for room while the queue is full. One that then neither finds room nor
    /// merges takes effect in memory only, and counts as dropped.
    ///
    /// By default, in read-through mode, it waits for as long as Redis keeps taking the queue. In
    /// the other mode it does not wait.
    pub fn wait_when_full(self, wait_when_full: Duration) -> Self {
        Self {
            wait_when_full: Some(Ttl::new(wait_when_full).as_duration().min(wait_when_full)),
            ..self
        }
    }

    /// In read-through mode, the longest that a copy is served without asking Redis, and so how late
    /// this process may learn of what others have written. There is no such limit by default.
    pub fn refresh_after(self, age: Duration) -> Self {
        Self { refresh_after: Some(age), ..self }
    }

    /// The deadline of an operation that waits for Redis: 2 s by default. Each request also has the
    /// connection's own.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long `close`, or dropping the last clone, goes on writing out the queue: 5 s by default.
    pub fn close_timeout(self, close_timeout: Duration) -> Self {
        Self { close_timeout, ..self }
    }

    pub(super) fn checked(mut self) -> Result<Self, Error> {
        check_namespace(&self.namespace)?;
        self.timeout = Ttl::from_option("timeout", self.timeout)?.as_duration();
        self.close_timeout = Ttl::from_option("close_timeout", self.close_timeout)?.as_duration();
        if let Some(age) = &mut self.refresh_after {
            *age = Ttl::from_option("refresh_after", *age)?.as_duration();
            if self.mode != Mode::ReadThrough {
                return Err(Error::bad_option(
                    "refresh_after",
                    "needs the `mode` to be `ReadThrough`",
                ));
            }
        }
        if !(1..=1 << 24).contains(&self.queue_capacity) {
            return Err(Error::bad_option("queue_capacity", "must be from 1 to 16,777,216"));
        }
        Ok(self)
    }
}
