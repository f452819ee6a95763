//! The near cache: typed copies in process, served under a lease from Redis.

mod copies;
mod lease;
mod node;
mod pace;
mod store;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::internal::{Mutex, Store};
use cascache_core::{Codec, Colocated, Error, IntoStore};
use cascache_quickcache::internal::Capacity;
use tokio::sync::oneshot;

use self::copies::{Copies, Weigher};
use self::node::Node;
use self::store::NearStore;
use crate::board::{LONGEST_LEASE, Member, Role};
use crate::records::{Backend, RedisRecords};

const SHORTEST_LEASE: Duration = Duration::from_millis(50);

/// A store whose hits come from process memory, under the whole promise. From [`Redis::near`](crate::Redis::near).
///
/// Each cache on it is a *node*. A node serves its copies only while it holds a lease from Redis,
/// and an invalidation returns only when every node has dropped its copy or run out of lease.
///
/// # The price
///
/// - An invalidation waits for all nodes, and up to one [lease](Self::lease) for a dead one. In the
///   first 2 s after the first node starts, or after Redis fails over or is flushed, it waits out
///   the rest of those 2 s.
/// - Safety assumes that the clocks of the nodes and of Redis run within 5% of true time, also while
///   a machine is suspended, and that the clock of Redis is not stepped forward.
/// - Every process that invalidates the namespace must be a node. With capacity 0 it is one that
///   keeps no copies. A process on another Redis topology takes part only as a best effort.
#[must_use]
pub struct Near<C> {
    backend: Backend,
    codec: C,
    capacity: usize,
    lease: Duration,
}

impl<C> Near<C> {
    pub(crate) fn new(backend: Backend, codec: C, capacity: usize) -> Self {
        Self { backend, codec, capacity, lease: Duration::from_secs(1) }
    }

    /// The longest that this node may serve without hearing from Redis, and so the longest that it can
    /// hold up invalidations if it dies: from 50 ms to 2 s, and 1 s by default. While writes are
    /// steady, it takes shorter leases by itself.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Makes the capacity a bound on the weight of the copies, in place of their number. A weight of
    /// zero counts as one. A value that is heavier than 45% of the capacity may be read from Redis
    /// each time.
    ///
    /// ```
    /// # use cascache::{Cache, Codec, Error};
    /// # fn example(redis: cascache::Redis, codec: impl Codec<String>) -> Result<(), Error> {
    /// let store = redis.near(codec, 64 << 20).weighted(|key, page: &String| (key.len() + page.len()) as u64);
    /// let pages = Cache::builder("page").build(store)?;
    /// # Ok(()) }
    /// ```
    pub fn weighted<V>(
        self,
        weigher: impl Fn(&str, &V) -> u64 + Send + Sync + 'static,
    ) -> WeightedNear<C, V> {
        WeightedNear { near: self, weigher: Box::new(weigher) }
    }

    fn start<V>(self, scope: Scope, copies: Copies<V>) -> Result<Box<dyn Store<V>>, Error>
    where
        V: Clone + Send + Sync + 'static,
        C: Codec<V>,
    {
        let Self { backend, codec, lease, .. } = self;
        if !(SHORTEST_LEASE..=LONGEST_LEASE).contains(&lease) {
            return Err(Error::bad_option("lease", "must be from 50 ms to 2 s"));
        }
        let member = Arc::new(Member::default());
        let copies = Arc::new(copies);
        let records =
            RedisRecords::new(backend.clone()).with_role(Role::Member(Arc::clone(&member)));
        let remote = Colocated::new(records.clone(), codec).into_store(scope.clone())?;
        let node = Node {
            backend: backend.clone(),
            scope: scope.clone(),
            copies: Arc::clone(&copies),
            member,
            longest_lease: lease,
        };
        let (stop, stopped) = oneshot::channel();
        backend.router().spawn(node.run(stopped));
        Ok(Box::new(NearStore {
            remote,
            records,
            copies,
            backend,
            scope,
            stop: Mutex::new(Some(stop)),
        }))
    }
}

/// A [`Near`] whose copies are bounded by weight. From [`Near::weighted`].
#[must_use]
pub struct WeightedNear<C, V> {
    near: Near<C>,
    weigher: Weigher<V>,
}

impl<V: Clone + Send + Sync + 'static, C: Codec<V>> IntoStore<V> for Near<C> {
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error> {
        let capacity = Capacity::Count(self.capacity);
        self.start(scope, Copies::new(capacity, Box::new(|_, _| 1)))
    }
}

impl<V: Clone + Send + Sync + 'static, C: Codec<V>> IntoStore<V> for WeightedNear<C, V> {
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error> {
        let capacity = Capacity::Weight(self.near.capacity as u64);
        self.near.start(scope, Copies::new(capacity, self.weigher))
    }
}

impl<C, V> fmt::Debug for WeightedNear<C, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WeightedNear").field(&self.near).finish_non_exhaustive()
    }
}

impl<C> fmt::Debug for Near<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Near")
            .field("capacity", &self.capacity)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
