//! What all the stores of one connection share, and how it is closed.

use std::fmt;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use cascache_core::Error;
use cascache_core::internal::Mutex;
use futures_util::future::{join, join_all};

use super::outbox::Outbox;
use super::searches::Searches;
use crate::transport::{Dialer, Router, Runtime};

/// A store's handle on its connection.
#[derive(Clone)]
pub(crate) struct Backend {
    pub(super) shared: Arc<Shared>,
    ownership: Ownership,
}

pub(super) struct Shared {
    pub(super) router: Router,
    pub(super) outbox: Outbox,
    pub(super) searches: Searches,
    /// How many records have been found by `clear` and deleted.
    pub(super) cleared: AtomicUsize,
    queues: Mutex<Vec<Weak<dyn WriteQueue>>>,
}

/// Writes that wait outside the connection, and must go out before it closes.
pub trait WriteQueue: Send + Sync {
    /// Takes no more writes, and waits up to `limit` for those that are queued. The error names the
    /// keys of any that were not written.
    fn drain(&self, limit: Duration) -> Draining<'_>;
}

/// It is `Sync` so that the future of `Redis::close` is.
pub type Draining<'a> = Pin<Box<dyn Future<Output = Result<(), Error>> + Send + Sync + 'a>>;

#[derive(Debug, Clone, Copy)]
enum Ownership {
    Shared,
    OwnedByCache,
}

impl Backend {
    pub(crate) fn start(dialer: Dialer, runtime: Runtime) -> Self {
        let shared = Arc::new_cyclic(|shared: &Weak<Shared>| {
            let shared = shared.clone();
            let outbox = Outbox::new(dialer.options.retry_capacity);
            let repeat_invalidations =
                move || shared.upgrade().iter().for_each(Shared::repeat_recent);
            Shared {
                router: Router::start(dialer, runtime, repeat_invalidations),
                outbox,
                searches: Searches::default(),
                cleared: AtomicUsize::new(0),
                queues: Mutex::default(),
            }
        });
        Self { shared, ownership: Ownership::Shared }
    }

    pub(crate) fn router(&self) -> &Router {
        &self.shared.router
    }

    #[inline]
    pub(crate) fn outbox(&self) -> &Outbox {
        &self.shared.outbox
    }

    pub(crate) fn cleared(&self) -> usize {
        self.shared.cleared.load(Relaxed)
    }

    pub(crate) fn drain_on_close(&self, queue: Weak<dyn WriteQueue>) {
        let mut queues = self.shared.queues.lock();
        queues.retain(|queue| queue.strong_count() > 0);
        queues.push(queue);
    }

    pub(crate) fn owned_by_cache(self) -> Self {
        Self { ownership: Ownership::OwnedByCache, ..self }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        if self.router().is_closed() {
            return Ok(());
        }
        let queues: Vec<_> = self.shared.queues.lock().iter().filter_map(Weak::upgrade).collect();
        let limit = self.router().options().close_timeout;
        let writes = join_all(queues.iter().map(|queue| queue.drain(limit)));
        let (invalidations, writes) = join(self.drained(None), writes).await;
        self.router().close();
        let errors =
            invalidations.err().into_iter().chain(writes.into_iter().filter_map(Result::err));
        errors.reduce(combine).map_or(Ok(()), Err)
    }

    pub(crate) async fn close_if_owned(&self) -> Result<(), Error> {
        match self.ownership {
            Ownership::Shared => Ok(()),
            Ownership::OwnedByCache => self.close().await,
        }
    }

    /// What closing the cache of `namespace` comes to.
    pub(super) async fn close_namespace(&self, namespace: &str) -> Result<(), Error> {
        match self.ownership {
            Ownership::Shared => self.drained(Some(namespace)).await,
            Ownership::OwnedByCache => self.close().await,
        }
    }

    async fn drained(&self, namespace: Option<&str>) -> Result<(), Error> {
        let Shared { router, outbox, .. } = &*self.shared;
        let _ = router.timeout(router.options().close_timeout, outbox.drained(namespace)).await;
        outbox.check_drained(namespace)
    }
}

fn combine(first: Error, second: Error) -> Error {
    Error::new(first.kind(), format!("{}; {}", first.message(), second.message()))
        .with_unconfirmed_keys(first.unconfirmed_keys().iter().chain(second.unconfirmed_keys()))
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backend")
            .field("router", self.router())
            .field("ownership", &self.ownership)
            .finish()
    }
}
