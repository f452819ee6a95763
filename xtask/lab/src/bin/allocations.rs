//! Prints the allocations per hit, for a value whose clone and decoding allocate nothing.

use std::alloc::System;
use std::convert::Infallible;

use anyhow::{Result, ensure};
use cascache::codec::Json;
use cascache::{Cache, Composed, MemoryStore, QuickCacheProvider, Redis};
use cascache_testkit::servers::Server;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const HITS: usize = 2_000;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let server = Server::start();
    let redis = Redis::connect(&server.url()).await?;
    count("`MemoryStore`", Cache::builder("a").build(MemoryStore::new(10))?).await?;
    count("Near", Cache::builder("b").build(redis.near(Json, 10))?).await?;
    count(
        "`Composed`, local",
        Cache::builder("c").build(Composed::new(QuickCacheProvider::new(1 << 20), Json))?,
    )
    .await?;
    count("`store`, one task, fred's own included", Cache::builder("d").build(redis.store(Json))?)
        .await
}

async fn count(name: &str, cache: Cache<u64>) -> Result<()> {
    let read = || cache.get_or_load("key", || async { Ok::<_, Infallible>(7) });
    for _ in 0..100 {
        read().await?;
    }
    let misses = cache.stats().misses;
    let region = Region::new(ALLOCATOR);
    for _ in 0..HITS {
        read().await?;
    }
    let change = region.change();
    ensure!(cache.stats().misses == misses, "{name} missed");
    // Local hits never yield, so no background task runs, and allocates, in between.
    ensure!(cache.stats().local_hits == 0 || change.allocations == 0, "{name} allocates");
    println!("{name}\t{:.1}", (change.allocations + change.reallocations) as f64 / HITS as f64);
    Ok(cache.close().await?)
}
