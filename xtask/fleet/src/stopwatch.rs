//! Work that every release can do, timed the same way on each.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};
use cascache::codec::Json;
use cascache::{Cache, MemoryStore, Redis};
use tokio::task::JoinSet;

const KEYS: usize = 10_000;
const TASKS: usize = 256;

/// Visits every key in turn. With a fixed stride the processor would prefetch the values, and so favor
/// the build that happens to allocate them in order.
fn scattered(index: usize) -> usize {
    let index = index % KEYS;
    index * (10 * index + 7_919) % KEYS
}

/// Prints the nanoseconds for each operation of `work`.
#[tokio::main]
pub async fn time(work: &str, url: &str) -> Result<()> {
    let builder = Cache::builder("timed");
    let redis = Redis::connect(url).await?;
    let (cache, count) = match work {
        "memory" | "reload" => (builder.build(MemoryStore::new(2 * KEYS))?, 500_000),
        "near" => (builder.build(redis.near(Json, 2 * KEYS))?, 500_000),
        "store" | "many" | "fill" | "invalidate" => (builder.build(redis.store(Json))?, 2_000),
        "tasks" => (builder.build(redis.store(Json))?, 200),
        "near-invalidate" => (builder.build(redis.near(Json, 2 * KEYS))?, 500),
        _ => bail!("there is no work `{work}`"),
    };
    let mut peers = Vec::<Cache<Arc<str>>>::new();
    while work == "near-invalidate" && peers.len() < 2 {
        peers.push(Cache::builder("timed").build(Redis::connect(url).await?.near(Json, KEYS))?);
    }
    let value = Arc::<str>::from("x".repeat(238));
    let keys: Vec<_> = (0..KEYS).map(|index| format!("{index:08}")).collect();
    // The first read makes sure that a near cache has its lease before it is filled.
    for keys in [&keys[..1], &keys] {
        let rows = |keys: Vec<String>| async {
            Ok::<_, Infallible>(keys.into_iter().map(|key| (key, value.clone())))
        };
        cache.get_or_load_many(keys, rows).await?;
    }
    // This also waits out the first 2 s of a board.
    if matches!(work, "fill" | "near-invalidate") {
        cache.clear().await?;
    }
    if work == "tasks" {
        return time_hits_of_many_tasks(cache, keys.into(), count).await;
    }
    let reloads = work == "reload";
    let only_invalidates = work.ends_with("invalidate");
    let only_hits = matches!(work, "memory" | "near" | "store" | "many");
    let reads_many = work == "many";
    let timed = tokio::spawn(async move {
        let start = Instant::now();
        let misses = cache.stats().misses;
        for index in 0..count {
            if reads_many {
                black_box(cache.get_many(&keys[scattered(index) % (KEYS - 32)..][..32]).await?);
                continue;
            }
            let key = &keys[scattered(index)];
            if only_invalidates || (reloads && index % 10 == 0) {
                cache.invalidate(key).await?;
            }
            if only_invalidates {
                continue;
            }
            black_box(
                cache.get_or_load(key, || async { Ok::<_, Infallible>(value.clone()) }).await?,
            );
        }
        println!("{}", start.elapsed().as_nanos() as f64 / count as f64);
        ensure!(!only_hits || cache.stats().misses == misses, "a benchmark of hits missed");
        for cache in peers.iter().chain([&cache]) {
            cache.close().await?;
        }
        Ok(())
    });
    timed.await?
}

async fn time_hits_of_many_tasks(
    cache: Cache<Arc<str>>,
    keys: Arc<[String]>,
    each: usize,
) -> Result<()> {
    let start = Instant::now();
    let mut tasks = JoinSet::new();
    for task in 0..TASKS {
        let cache = cache.clone();
        let keys = Arc::clone(&keys);
        tasks.spawn(async move {
            for index in task * each..(task + 1) * each {
                let miss = async || Err(anyhow!("a benchmark of hits missed"));
                black_box(cache.get_or_load(&keys[scattered(index)], miss).await?);
            }
            anyhow::Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    println!("{}", start.elapsed().as_nanos() as f64 / (TASKS * each) as f64);
    Ok(())
}
