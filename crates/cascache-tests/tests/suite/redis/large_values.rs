//! Replies that take longer than the timeout to come through the link.

use std::convert::Infallible;

use cascache::codec::Raw;
use cascache::{Cache, Composed, Redis};
use cascache_testkit::servers::{Proxy, Traffic};
use futures_util::future::{join_all, try_join_all};

use crate::rig::{Client, Rig, SECOND, Topology, for_each_client, keys};

for_each_client!(
    concurrent_reads_of_one_value_fetch_it_once_a_pipeline,
    a_large_batch_goes_in_parts_and_holds_up_no_invalidation,
    large_values_after_small_ones_cost_one_reconnect,
    a_slow_server_keeps_its_link,
);

/// All 60 values take twice the timeout. The first part of a cold cache, 8 values, takes a quarter of it,
/// which leaves room for a busy machine.
const COUNT: usize = 60;
const SIZE: usize = 1 << 20;
const BYTES_A_SECOND: u64 = 10 << 20;

struct Scene {
    rig: Rig,
    reader: Cache<Vec<u8>>,
    /// Another cache on the reader's connection.
    neighbour: Cache<u32>,
    _proxy: Proxy,
}

impl Scene {
    async fn new(topology: Topology, client: Client) -> Self {
        let rig = Rig::new(topology, client);
        let cache_on = |redis: &Redis| {
            let builder = rig.builder();
            match rig.topology {
                Topology::Near => builder.build(redis.near(Raw, 0)),
                Topology::Store => builder.build(redis.store(Raw)),
                _ => {
                    builder.build(Composed::new(redis.provider(), Raw).gen_store(redis.gen_store()))
                }
            }
        };
        let writer = cache_on(&client.connect(&rig.server().url()).await).unwrap();
        let sizes = keys(COUNT).into_iter().map(|key| (key, SIZE)).chain([("small".into(), 1)]);
        for (key, size) in sizes {
            writer
                .get_or_load(&key, || async { Ok::<_, Infallible>(vec![0; size]) })
                .await
                .unwrap();
        }
        let proxy = Proxy::start(rig.server());
        let redis = client.to(&proxy.url()).timeout(3 * SECOND).connect().await.unwrap();
        proxy.set(Traffic::Throttled(BYTES_A_SECOND));
        let neighbour =
            Cache::builder("neighbour").build(redis.store(cascache::codec::Json)).unwrap();
        Self { reader: cache_on(&redis).unwrap(), neighbour, rig, _proxy: proxy }
    }

    /// Runs `reads`, and invalidations all the while.
    async fn with_invalidations<T>(&self, reads: impl Future<Output = T>) -> T {
        let invalidations = async {
            loop {
                self.neighbour.invalidate("k").await.unwrap();
            }
        };
        tokio::select! {
            output = reads => output,
            () = invalidations => unreachable!(),
        }
    }

    fn keys_read(&self) -> usize {
        self.rig.server().info("keyspace_hits").parse().unwrap()
    }

    fn connections(&self) -> u32 {
        self.rig.server().info("total_connections_received").parse().unwrap()
    }
}

fn topologies() -> [Topology; 3] {
    [Topology::Store, Topology::Near, Topology::RedisBytes(None)]
}

async fn concurrent_reads_of_one_value_fetch_it_once_a_pipeline(client: Client) {
    for topology in topologies() {
        let scene = Scene::new(topology, client).await;
        let reads = try_join_all((0..150).map(|_| scene.reader.get("key-0")));
        let values = scene.with_invalidations(reads).await.unwrap();
        assert!(values.iter().all(|value| value.as_ref().is_some_and(|value| value.len() == SIZE)));
        let sent: usize = scene.rig.server().info("total_net_output_bytes").parse().unwrap();
        assert!(sent < 10 * SIZE, "{sent} bytes");
    }
}

async fn a_large_batch_goes_in_parts_and_holds_up_no_invalidation(client: Client) {
    for topology in topologies() {
        let scene = Scene::new(topology, client).await;
        let before = scene.keys_read();
        let lookup = scene.with_invalidations(scene.reader.get_many(&keys(COUNT))).await;
        assert_eq!(lookup.unwrap().found.len(), COUNT);
        // A batch that went whole would come too, at the second try. Other topologies read more keys.
        if let Topology::Store = scene.rig.topology {
            assert!(scene.keys_read() - before < 2 * COUNT, "the whole batch was read twice");
        }
    }
    let scene = Scene::new(Topology::Store, client).await;
    let keys = keys(COUNT * 3 / 4);
    let values =
        scene.with_invalidations(join_all(keys.iter().map(|key| scene.reader.get(key)))).await;
    assert!(values.into_iter().all(|value| value.unwrap().is_some()));
}

async fn large_values_after_small_ones_cost_one_reconnect(client: Client) {
    let scene = Scene::new(Topology::Store, client).await;
    scene.reader.get("small").await.unwrap().unwrap();
    let before = scene.connections();
    let lookup = scene.with_invalidations(scene.reader.get_many(&keys(COUNT))).await;
    assert_eq!(lookup.unwrap().found.len(), COUNT);
    assert_eq!(scene.connections(), before + 2, "one of them is the one that asks");
}

async fn a_slow_server_keeps_its_link(client: Client) {
    let rig = super::store(client);
    let process = super::Proxied::with(&rig, |redis| redis.timeout(3 * SECOND)).await;
    let link = || rig.server().run(&["CLIENT", "LIST"]).split(' ').next().map(str::to_owned);
    let before = link();
    process.proxy.set(Traffic::Delayed(2 * SECOND));
    process.cache.get_many(&keys(7)).await.unwrap();
    assert_eq!(link(), before);
}
