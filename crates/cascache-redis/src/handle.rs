use std::fmt;

use cascache_core::{Colocated, Error};

use crate::near::Near;
use crate::provider::RedisProvider;
use crate::records::{Backend, RedisRecords};
use crate::transport::{Dialer, Runtime};

/// A connection to Redis that any number of caches can share. Clones are cheap.
///
/// It keeps one socket to each primary, merges concurrent reads into one request, and reconnects by
/// itself. Do not carry it across a `fork`: connect in the child.
#[derive(Clone)]
pub struct Redis {
    pub(crate) backend: Backend,
}

impl Redis {
    pub(crate) fn start(dialer: Dialer, runtime: Runtime) -> Self {
        Self { backend: Backend::start(dialer, runtime) }
    }

    /// A store of values in Redis, each in one record with its version. A hit is one round trip.
    pub fn store<C>(&self, codec: C) -> Colocated<C> {
        Colocated::new(self.key_mutator(), codec)
    }

    /// [`store`](Self::store) with up to `capacity` typed copies in process memory in front of it.
    /// See [`Near`] for the price.
    pub fn near<C>(&self, codec: C, capacity: usize) -> Near<C> {
        Near::new(self.backend.clone(), codec, capacity)
    }

    /// Bytes in Redis, for [`Composed`](cascache_core::Composed).
    pub fn provider(&self) -> RedisProvider {
        RedisProvider::new(self.backend.clone())
    }

    /// Versions in Redis, for [`Composed::gen_store`](cascache_core::Composed::gen_store). They are
    /// the records of [`store`](Self::store), so the two invalidate each other.
    pub fn gen_store(&self) -> RedisRecords {
        RedisRecords::new(self.backend.clone())
    }

    /// The [`KeyMutator`](cascache_core::KeyMutator) under [`store`](Self::store).
    pub fn key_mutator(&self) -> RedisRecords {
        RedisRecords::new(self.backend.clone())
    }

    /// A handle whose stores own the connection: closing their cache closes it, for every clone.
    /// Otherwise closing a cache leaves the connection open.
    #[must_use]
    pub fn owned_by_cache(self) -> Self {
        Self { backend: self.backend.owned_by_cache() }
    }

    /// Waits, within the [deadline](crate::RedisBuilder::close_timeout), for the failed invalidations of
    /// all its caches to be retried and the queued writes of its state to be written out, then closes
    /// the connection for every clone.
    ///
    /// # Errors
    ///
    /// If invalidations or writes are left. The error [names](Error::unconfirmed_keys) their keys.
    pub async fn close(&self) -> Result<(), Error> {
        self.backend.close().await
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Redis").field(&self.backend).finish()
    }
}
