//! Work that every release can do, timed the same way on each.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use cascache::codec::Json;
use cascache::{Cache, MemoryStore, Redis};

const KEYS: usize = 10_000;

/// Prints the nanoseconds for each operation of `work`.
#[tokio::main]
pub async fn time(work: &str, url: &str) -> Result<()> {
    let (builder, redis) = (Cache::builder("timed"), Redis::connect(url).await?);
    let (cache, count) = match work {
        "memory" | "reload" => (builder.build(MemoryStore::new(2 * KEYS))?, 500_000),
        "near" => (builder.build(redis.near(Json, 2 * KEYS))?, 500_000),
        "store" => (builder.build(redis.store(Json))?, 2_000),
        _ => bail!("there is no work `{work}`"),
    };
    let (reloads, value) = (work == "reload", Arc::<str>::from("x".repeat(238)));
    let keys: Vec<_> = (0..KEYS).map(|index| format!("{index:08}")).collect();
    // The first read makes sure that a near cache has its lease before it is filled.
    for keys in [&keys[..1], &keys] {
        let rows = |keys: Vec<String>| async {
            Ok::<_, Infallible>(keys.into_iter().map(|key| (key, value.clone())))
        };
        cache.get_or_load_many(keys, rows).await?;
    }
    let timed = tokio::spawn(async move {
        let (start, misses) = (Instant::now(), cache.stats().misses);
        for index in 0..count {
            let key = &keys[index * 7_919 % KEYS];
            if reloads && index % 10 == 0 {
                cache.invalidate(key).await?;
            }
            black_box(
                cache.get_or_load(key, || async { Ok::<_, Infallible>(value.clone()) }).await?,
            );
        }
        println!("{}", start.elapsed().as_nanos() as f64 / count as f64);
        ensure!(reloads || cache.stats().misses == misses, "a benchmark of hits missed");
        Ok(cache.close().await?)
    });
    timed.await?
}
