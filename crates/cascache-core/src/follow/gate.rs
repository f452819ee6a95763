use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::backend::Scope;
use crate::clock::nanos;

/// Lets reads hit for as long as the latest catch-up allows. All times are on the cache's clock.
#[derive(Debug)]
pub struct Gate {
    /// In nanoseconds. Only reads that begin before this may hit.
    open_until: AtomicU64,
    /// In nanoseconds: when the latest catch-up began, or else when the cache was built.
    caught_up_to: AtomicU64,
    scope: Scope,
}

impl Gate {
    /// A gate that is shut.
    pub(crate) fn new(scope: Scope) -> Self {
        Self { open_until: 0.into(), caught_up_to: nanos(scope.now()).into(), scope }
    }

    /// That of its cache.
    #[inline]
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// Notes a catch-up that `began` at that time. Call it once all its invalidations have returned.
    pub fn open(&self, began: Duration, max_lag: Duration) {
        self.caught_up_to.store(nanos(began), SeqCst);
        self.open_until.store(nanos(began.saturating_add(max_lag)), SeqCst);
    }

    /// Stops hits at once.
    pub fn shut(&self) {
        self.open_until.store(0, SeqCst);
    }

    /// Whether a read that began at this time may hit.
    #[inline]
    pub fn is_open_at(&self, read_began: Duration) -> bool {
        nanos(read_began) < self.open_until.load(SeqCst)
    }

    pub(super) fn lag(&self) -> Duration {
        self.scope.now().saturating_sub(Duration::from_nanos(self.caught_up_to.load(SeqCst)))
    }
}
