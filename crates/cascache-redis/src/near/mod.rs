//! The near cache: typed copies in process, served under a lease from Redis.

mod copies;
mod lease;
mod node;
mod store;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::Scope;
use cascache_core::internal::{Mutex, Store};
use cascache_core::{Codec, Colocated, Error, IntoStore};
use tokio::sync::{oneshot, watch};

use self::copies::Copies;
use self::lease::LONGEST_LEASE;
use self::node::Node;
use self::store::NearStore;
use crate::board::{Keeps, Role};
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

    /// How long this node may serve without hearing from Redis, and so how long it can hold up
    /// invalidations if it dies: from 50 ms to 2 s, and 1 s by default. It renews four times a lease.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }
}

impl<V: Clone + Send + Sync + 'static, C: Codec<V>> IntoStore<V> for Near<C> {
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error> {
        let Self { backend, codec, capacity, lease } = self;
        if !(SHORTEST_LEASE..=LONGEST_LEASE).contains(&lease) {
            return Err(Error::bad_option("lease", "must be from 50 ms to 2 s"));
        }
        let settled = watch::Sender::new(None);
        let records =
            RedisRecords::new(backend.clone()).with_role(Role::Member(settled.subscribe()));
        let remote = Colocated::new(records.clone(), codec).into_store(scope.clone())?;
        let copies = Arc::new(Copies::new(capacity));
        let node = Node {
            backend: backend.clone(),
            scope: scope.clone(),
            copies: Arc::clone(&copies),
            keeps: if capacity == 0 { Keeps::Nothing } else { Keeps::Copies },
            lease_length: lease,
            settled,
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

impl<C> fmt::Debug for Near<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Near")
            .field("capacity", &self.capacity)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
