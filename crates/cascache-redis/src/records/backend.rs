//! What all the stores of one connection share, and how it is closed.

use std::fmt;
use std::sync::{Arc, Weak};

use cascache_core::Error;

use super::outbox::Outbox;
use crate::transport::{Dialer, Router};

/// A store's handle on its connection.
#[derive(Clone)]
pub(crate) struct Backend {
    pub(super) shared: Arc<Shared>,
    ownership: Ownership,
}

pub(super) struct Shared {
    pub(super) router: Router,
    pub(super) outbox: Outbox,
}

#[derive(Debug, Clone, Copy)]
enum Ownership {
    Shared,
    OwnedByCache,
}

impl Backend {
    pub(crate) fn start(dialer: Dialer) -> Self {
        let shared = Arc::new_cyclic(|shared: &Weak<Shared>| {
            let (shared, outbox) = (shared.clone(), Outbox::new(dialer.options.retry_capacity));
            let repeat_invalidations =
                move || shared.upgrade().iter().for_each(Shared::repeat_recent);
            Shared { router: Router::start(dialer, repeat_invalidations), outbox }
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

    pub(crate) fn owned_by_cache(self) -> Self {
        Self { ownership: Ownership::OwnedByCache, ..self }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        if self.router().is_closed() {
            return Ok(());
        }
        let drained = self.drained(None).await;
        self.router().close();
        drained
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
        let Shared { router, outbox } = &*self.shared;
        router.within(outbox.drained(namespace, router.options().close_timeout)).await
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backend")
            .field("router", self.router())
            .field("ownership", &self.ownership)
            .finish()
    }
}
