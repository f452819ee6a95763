use std::fmt;
use std::sync::{Arc, Weak};

use cascache_core::{Colocated, Error};

use crate::builder::Options;
use crate::records::Outbox;
use crate::target::Target;
use crate::transport::{Dialer, Router};
use crate::{Near, RedisBuilder, RedisProvider, RedisRecords};

/// A connection to Redis that any number of caches can share. Clones are cheap.
///
/// It keeps one socket to each primary, merges concurrent reads into one request, and reconnects by
/// itself.
#[derive(Clone)]
pub struct Redis {
    pub(crate) shared: Arc<Shared>,
    ownership: Ownership,
}

pub(crate) struct Shared {
    pub(crate) router: Router,
    pub(crate) outbox: Outbox,
}

#[derive(Debug, Clone, Copy)]
enum Ownership {
    Shared,
    OwnedByCache,
}

impl Redis {
    /// Connects with the default options, through fred.
    ///
    /// | Deployment | URL |
    /// |---|---|
    /// | Standalone | `redis://[user:password@]host[:port][/database]` |
    /// | Cluster | `redis-cluster://[user:password@]host:port[?node=host:port&node=..]` |
    /// | Sentinel | `redis-sentinel://[user:password@]host:port[/database]?sentinelServiceName=name[&node=host:port][&sentinelUsername=..][&sentinelPassword=..]` |
    ///
    /// For TLS, write `rediss` in place of `redis`.
    ///
    /// # Errors
    ///
    /// As for [`RedisBuilder::connect`].
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts to set the options of a connection to [`url`](Self::connect).
    pub fn builder(url: &str) -> RedisBuilder {
        RedisBuilder::new(Target::parse(url))
    }

    pub(crate) fn start(dialer: Dialer) -> Self {
        let shared = Arc::new_cyclic(|shared: &Weak<Shared>| {
            let (shared, outbox) = (shared.clone(), Outbox::new(dialer.options.retry_capacity));
            let repeat_invalidations =
                move || shared.upgrade().iter().for_each(Shared::repeat_recent);
            Shared { router: Router::start(dialer, repeat_invalidations), outbox }
        });
        Self { shared, ownership: Ownership::Shared }
    }

    /// A store of values in Redis, each in one record with its version. A hit is one round trip.
    pub fn store<C>(&self, codec: C) -> Colocated<C> {
        Colocated::new(self.key_mutator(), codec)
    }

    /// [`store`](Self::store) with up to `capacity` typed copies in process memory in front of it.
    /// See [`Near`] for the price.
    pub fn near<C>(&self, codec: C, capacity: usize) -> Near<C> {
        Near::new(self.clone(), codec, capacity)
    }

    /// Bytes in Redis, for [`Composed`](cascache_core::Composed).
    pub fn provider(&self) -> RedisProvider {
        RedisProvider::new(self.clone())
    }

    /// Versions in Redis, for [`Composed::gen_store`](cascache_core::Composed::gen_store). They are
    /// the records of [`store`](Self::store), so the two invalidate each other.
    pub fn gen_store(&self) -> RedisRecords {
        RedisRecords::new(self.clone())
    }

    /// The [`KeyMutator`](cascache_core::KeyMutator) under [`store`](Self::store).
    pub fn key_mutator(&self) -> RedisRecords {
        RedisRecords::new(self.clone())
    }

    /// A handle whose stores own the connection: closing their cache closes it, for every clone.
    /// Otherwise closing a cache leaves the connection open.
    #[must_use]
    pub fn owned_by_cache(self) -> Self {
        Self { ownership: Ownership::OwnedByCache, ..self }
    }

    /// Waits, within the [deadline](RedisBuilder::close_timeout), for the failed invalidations of
    /// all its caches to be retried, then closes the connection for every clone.
    ///
    /// # Errors
    ///
    /// If invalidations are left. The error [names](Error::unconfirmed_keys) them.
    pub async fn close(&self) -> Result<(), Error> {
        if self.shared.router.is_closed() {
            return Ok(());
        }
        let drained = self.drained(None).await;
        self.shared.router.close();
        drained
    }

    pub(crate) async fn close_if_owned(&self) -> Result<(), Error> {
        match self.ownership {
            Ownership::Shared => Ok(()),
            Ownership::OwnedByCache => self.close().await,
        }
    }

    /// What closing the cache of `namespace` comes to.
    pub(crate) async fn close_namespace(&self, namespace: &str) -> Result<(), Error> {
        match self.ownership {
            Ownership::Shared => self.drained(Some(namespace)).await,
            Ownership::OwnedByCache => self.close().await,
        }
    }

    async fn drained(&self, namespace: Option<&str>) -> Result<(), Error> {
        let Shared { router, outbox } = &*self.shared;
        router.within(outbox.drained(namespace, self.options().close_timeout)).await
    }

    pub(crate) fn options(&self) -> &Options {
        self.shared.router.options()
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("router", &self.shared.router)
            .field("ownership", &self.ownership)
            .finish()
    }
}
