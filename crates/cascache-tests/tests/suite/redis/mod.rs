//! What only Redis can do to a cache, on real servers.

mod claims;
mod cluster;
mod connecting;
mod credentials;
mod derived;
mod faults;
mod fleets;
mod hosted;
mod large_values;
mod limits;
mod log;
mod near;
mod near_sources;
mod outages;
mod partitions;
mod promotions;
mod records;
mod refusals;
mod renewals;
mod round_trips;
mod runtimes;
mod sentinel;
mod tls;
mod vendor;

use std::convert::Infallible;
use std::time::Duration;

use cascache::codec::Json;
use cascache::{Cache, Redis};
use cascache_testkit::servers::{Proxy, Server, Traffic};

use crate::rig::{Client, Db, Rig, Topology};

/// The deadline of tests that run into it.
const SHORT: Duration = Duration::from_millis(700);

/// The topologies whose versions are in Redis.
fn topologies() -> [Topology; 4] {
    [Topology::Store, Topology::Near, Topology::LocalBytes, Topology::RedisBytes(None)]
}

/// A process that reaches the rig's server through a proxy.
struct Proxied {
    cache: Cache<u32>,
    redis: Redis,
    proxy: Proxy,
}

impl Proxied {
    async fn new(rig: &Rig) -> Self {
        Self::with(rig, |builder| builder).await
    }

    async fn with(
        rig: &Rig,
        options: impl FnOnce(cascache::RedisBuilder) -> cascache::RedisBuilder,
    ) -> Self {
        let proxy = Proxy::start(rig.server());
        let redis = options(rig.client.to(&proxy.url())).connect().await.unwrap();
        Self { cache: rig.build_on(rig.builder(), &redis).await, redis, proxy }
    }

    /// How many round trips `work` takes.
    async fn round_trips<T>(&self, work: impl Future<Output = T>) -> usize {
        self.proxy.set(Traffic::Delayed(Duration::from_millis(100)));
        let before = self.proxy.round_trips();
        work.await;
        self.proxy.set(Traffic::Flowing);
        self.proxy.round_trips() - before
    }
}

/// How often `server` has run `command`.
fn calls(server: &Server, command: &str) -> u32 {
    let stats = server.info(&format!("cmdstat_{command}"));
    stats.split(['=', ',']).nth(1).map_or(0, |calls| calls.parse().unwrap())
}

/// Uses every kind of operation, and closes the cache. None may fail.
async fn exercise(cache: &Cache<u32>) {
    let db = Db::default();
    let keys = crate::rig::keys(8);
    cache.get_or_load("failed", || async { Err(()) }).await.unwrap_err();
    cache.get_or_load_many(&keys, |keys| db.load_many(keys)).await.unwrap();
    assert_eq!(cache.get_many(&keys).await.unwrap().found.len(), 8);
    cache.write_with(&keys[0], || async { Ok::<_, Infallible>(()) }).await.unwrap();
    cache.invalidate(&keys[1]).await.unwrap();
    cache.invalidate_many(&keys[2..6]).await.unwrap();
    assert_eq!(cache.get_many(&keys).await.unwrap().found.len(), 2);
    cache.clear().await.unwrap();
    cache.close().await.unwrap();
    assert_eq!(cache.stats().errors, 0);
}

fn cache_on(redis: &Redis) -> Cache<u32> {
    Cache::builder("user").build(redis.store(Json)).unwrap()
}

fn store(client: Client) -> Rig {
    Rig::new(Topology::Store, client)
}

/// Runs something that blocks without holding up the test's only thread.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.unwrap()
}
