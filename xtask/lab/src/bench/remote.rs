//! What happens against a Redis on loopback.

use std::time::Instant;

use anyhow::Result;
use cascache::backend::{BoxFuture, Entry, SetOutcome};
use cascache::codec::Json;
use cascache::{
    BatchEntries, Bytes, Cache, Composed, Error, MemoryStore, Provider, QuickCacheProvider, Redis,
};
use cascache_testkit::servers::{Cluster, Server};
use futures_util::future::join_all;

use super::fixture::{KEYS, Plain, Value, fill, hits, key, keys, read, value, warm};
use super::measure::{Audience, Comparisons, leak, timed, work};
use crate::report::quantile;
use fleet::Client;

pub(super) async fn against_fred(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let redis = Redis::connect(&server.url()).await?;
    let plain = Plain::warm(Client::Fred, &server.url()).await?;
    let cache = warm(redis.store(Json)).await?;
    let count = bench.scaled(3_000);

    for (tasks, times, limit, audience) in [
        (1, 1, 1.2, Audience::Users),
        (32, 8, 1.2, Audience::Users),
        (256, 16, 0.7, Audience::Maintainers),
    ] {
        let name = format!("Redis hit, {tasks} task{}", if tasks == 1 { "" } else { "s" });
        let count = times * count;
        let work = work(name, "fred GET").within(limit).for_audience(audience);
        bench
            .compare(
                work,
                async || hits(cache, tasks, count).await,
                async || plain.hits(tasks, count).await,
            )
            .await;
    }

    let ours = async || {
        timed(1, count / 2, move |index| async move {
            cache.get_many(&keys(index * 31, 32)).await.expect("hits").found.len()
        })
        .await
    };
    let theirs =
        async || timed(1, count / 2, move |index| plain.get_many(keys(index * 31, 32))).await;
    bench.compare(work("`get_many`, any 32 keys", "fred MGET").within(1.25), ours, theirs).await;

    let ours = async || {
        cache.invalidate_many(&keys(0, count)).await.expect("an invalidation");
        timed(1, count, move |index| read(cache, key(index))).await
    };
    let theirs = async || {
        timed(50, count, move |index| plain.delete(key(index))).await;
        let miss_and_fill = move |index| async move {
            assert!(plain.get(key(index)).await.is_none());
            plain.set(key(index)).await;
        };
        timed(1, count, miss_and_fill).await
    };
    bench.compare(work("Miss and fill", "fred GET, then SET").within(1.35), ours, theirs).await;

    let ours = async || {
        fill(cache, &keys(0, count), &value()).await;
        timed(1, count, move |index| async move {
            cache.invalidate(key(index)).await.expect("an invalidation")
        })
        .await
    };
    let theirs = async || {
        plain.fill(count).await;
        timed(1, count, move |index| plain.delete(key(index))).await
    };
    bench.compare(work("`invalidate`", "fred DEL").within(1.2), ours, theirs).await;

    // Measured as what deleting the entries frees, which leaves out the clients' buffers.
    let bytes_each = || {
        let used = || server.info("used_memory").parse::<f64>().expect("a number");
        let before = used();
        server.run(&["FLUSHALL", "SYNC"]);
        (before - used()) / KEYS as f64
    };
    let ours = async || {
        join_all(keys(0, KEYS).chunks(200).map(async |keys| {
            for key in keys {
                read(cache, key).await;
            }
        }))
        .await;
        bytes_each()
    };
    let theirs = async || {
        plain.fill(KEYS).await;
        bytes_each()
    };
    bench
        .compare(
            work("Redis memory per entry", "plain SET with TTL").within(1.3).in_bytes(),
            ours,
            theirs,
        )
        .await;
    Ok(())
}

/// Three nodes of one namespace, each on a connection of its own, once their board is trusted.
pub(super) async fn three_nodes(server: &Server) -> Result<&'static [Cache<Value>]> {
    let mut nodes = Vec::new();
    for _ in 0..3 {
        nodes.push(
            Cache::builder("near")
                .build(Redis::connect(&server.url()).await?.near(Json, 2 * KEYS))?,
        );
    }
    nodes[0].clear().await?;
    Ok(leak(nodes))
}

pub(super) async fn near(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let nodes = three_nodes(&server).await?;
    let plain = Plain::warm(Client::Fred, &server.url()).await?;
    let near = &nodes[0];
    let memory = warm(MemoryStore::new(2 * KEYS)).await?;
    let count = bench.scaled(2_000);
    fill(near, &keys(0, KEYS), &value()).await;
    let near_hits = async || hits(near, 1, 200 * count).await;
    bench
        .compare(work("Near hit", "fred GET").within(0.005), near_hits, async || {
            plain.hits(1, count).await
        })
        .await;
    let against_local = work("Near hit", "`MemoryStore`").within(2.0);
    bench
        .compare(against_local.for_audience(Audience::Maintainers), near_hits, async || {
            hits(memory, 1, 200 * count).await
        })
        .await;

    async fn median<Fut: Future + Send>(
        count: usize,
        operation: impl Fn(usize) -> Fut + Send + 'static,
    ) -> f64 {
        let times = tokio::spawn(async move {
            let mut times = Vec::new();
            for index in 0..count {
                let start = Instant::now();
                operation(index).await;
                times.push(start.elapsed().as_nanos() as f64);
            }
            times
        });
        quantile(&mut times.await.expect("no operation fails"), 0.5)
    }
    let ours = async || {
        median(count / 4, move |index| async move {
            near.invalidate(key(index)).await.expect("an invalidation")
        })
        .await
    };
    let theirs = async || median(count, move |index| plain.delete(key(index))).await;
    bench
        .compare(work("Near `invalidate`, 3 nodes, median", "fred DEL").within(5.0), ours, theirs)
        .await;
    join_all(nodes.iter().map(Cache::close)).await;
    Ok(())
}

pub(super) async fn other_set_ups(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let count = bench.scaled(2_000);
    let redis = Redis::connect(&server.url()).await?;
    let plain = Plain::warm(Client::Fred, &server.url()).await?;
    let local_bytes =
        warm(Composed::new(QuickCacheProvider::new(64 << 20), Json).gen_store(redis.gen_store()))
            .await?;
    let redis_bytes =
        warm(Composed::new(redis.provider(), Json).gen_store(redis.gen_store())).await?;
    for (cache, name) in [
        (local_bytes, "`Composed` hit, local bytes, Redis versions"),
        (redis_bytes, "`Composed` hit, both in Redis"),
    ] {
        bench
            .compare(
                work(name, "fred GET"),
                async || hits(cache, 1, count).await,
                async || plain.hits(1, count).await,
            )
            .await;
    }

    let on_redis_rs = warm(Client::RedisRs.to(&server.url()).connect().await?.store(Json)).await?;
    let redis_rs = Plain::warm(Client::RedisRs, &server.url()).await?;
    let cluster = Cluster::start();
    let on_cluster = warm(Redis::connect(&cluster.url()).await?.store(Json)).await?;
    let plain = Plain::warm(Client::Fred, &cluster.url()).await?;
    for (tasks, count, load) in [(1, count, "1 task"), (256, 16 * count, "256 tasks")] {
        let rs = work(format!("Redis hit on redis-rs, {load}"), "redis-rs GET");
        bench
            .compare(
                rs,
                async || hits(on_redis_rs, tasks, count).await,
                async || redis_rs.hits(tasks, count).await,
            )
            .await;
        let mut clustered = work(format!("Cluster hit, {load}"), "fred GET on the Cluster");
        clustered.limit = (tasks == 1).then_some(1.3);
        bench
            .compare(
                clustered,
                async || hits(on_cluster, tasks, count).await,
                async || plain.hits(tasks, count).await,
            )
            .await;
    }
    Ok(())
}

/// A provider whose every get is a round trip.
struct NoMultiGet(cascache::RedisProvider);

impl Provider for NoMultiGet {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        self.0.get(key)
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        self.0.set(key, entry)
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        self.0.delete(key)
    }
}

pub(super) async fn batch_entries(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let count = bench.scaled(200);
    let redis = Redis::connect(&server.url()).await?;
    let stores: [(_, &dyn Fn() -> Composed<Json>); 3] = [
        ("all local", &|| Composed::new(QuickCacheProvider::new(64 << 20), Json)),
        ("both in Redis", &|| Composed::new(redis.provider(), Json).gen_store(redis.gen_store())),
        ("Redis with no multi-get", &|| {
            Composed::new(NoMultiGet(redis.provider()), Json).gen_store(redis.gen_store())
        }),
    ];
    for (name, store) in stores {
        let on = leak(
            Cache::builder(format!("on, {name}"))
                .build(store().batch_entries(BatchEntries::new()))?,
        );
        let off = leak(Cache::builder(format!("off, {name}")).build(store())?);
        let sets = async |cache: &'static Cache<Value>| {
            timed(1, count, move |index| async move {
                fill(cache, &keys(index * 32, 32), &value()).await
            })
            .await
        };
        let work = work(format!("Batch entry of 32, {name}"), "single entries");
        bench.compare(work, async || sets(on).await, async || sets(off).await).await;
    }
    Ok(())
}
