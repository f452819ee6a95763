//! Ten times the keys, the value and the batch: cost must grow no faster than the work.

use std::sync::Arc;

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, IntoStore, MemoryStore, Redis};
use cascache_testkit::servers::Server;

use super::fixture::{KEYS, User, Value, fill, hits, key_among, keys, read, value, warm};
use super::measure::{Comparisons, leak, timed, work};

fn many_keys(count: usize) -> Vec<&'static str> {
    (0..count).map(|index| key_among(10 * KEYS, index)).collect()
}

async fn with_100_000_keys(store: impl IntoStore<Value>) -> Result<&'static Cache<Value>> {
    let cache = leak(Cache::builder("many").build(store)?);
    fill(cache, &many_keys(10 * KEYS), &value()).await;
    Ok(cache)
}

pub(super) async fn tenfold(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let crowded = Server::start();
    let redis = Redis::connect(&server.url()).await?;
    let usual = warm(redis.store(Json)).await?;
    let count = bench.scaled(2_000);
    let many = with_100_000_keys(Redis::connect(&crowded.url()).await?.store(Json)).await?;
    let in_memory = (
        warm(MemoryStore::new(2 * KEYS)).await?,
        with_100_000_keys(MemoryStore::new(20 * KEYS)).await?,
    );
    for (name, (few, many), count) in
        [("`MemoryStore` hit", in_memory, 100 * count), ("Redis hit", (usual, many), count)]
    {
        let among_many =
            async || timed(1, count, move |index| read(many, key_among(10 * KEYS, index))).await;
        let work = work(format!("{name} among 100,000 keys"), "10,000 keys").within(10.0);
        bench.compare(work, among_many, async || hits(few, 1, count).await).await;
    }

    let large = leak(Cache::builder("large").build(redis.store(Json))?);
    let mut user = User::clone(&value());
    user.about += &"x".repeat(2_160);
    fill(large, &keys(0, KEYS), &Arc::new(user)).await;
    let larger = work("Redis hit of 2,400 bytes", "240 bytes").within(10.0);
    bench
        .compare(larger, async || hits(large, 1, count).await, async || hits(usual, 1, count).await)
        .await;

    for (size, name, against) in
        [(320, "`get_many` of 320", "32 keys"), (100_000, "`get_many` of 100,000", "10,000 keys")]
    {
        let get_many = async |size: usize| {
            let keys = leak(many_keys(size));
            timed(1, (8 * count).div_ceil(size), move |_| async move {
                many.get_many(keys).await.expect("hits").found.len()
            })
            .await
        };
        bench
            .compare(
                work(name, against).within(10.0),
                async || get_many(size).await,
                async || get_many(size / 10).await,
            )
            .await;
    }
    Ok(())
}
