//! What sources cost.

use std::convert::Infallible;

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, IntoStore, Redis};
use cascache_testkit::servers::Server;

use super::fixture::{KEYS, Value, hits, key, value, warm};
use super::measure::{Comparisons, leak, timed, work};

struct Derived {
    sources: [&'static Cache<Value>; 3],
    cache: Cache<Value>,
}

impl Derived {
    /// Each value has a user of its own, one of 100 groups and one of 10 tenants.
    async fn warm<S: IntoStore<Value>>(store: impl Fn() -> S) -> Result<&'static Self> {
        let sources = [warm(store()).await?, warm(store()).await?, warm(store()).await?];
        let builder = sources
            .into_iter()
            .fold(Cache::builder(format!("of {}", sources[0].namespace())), |it, source| {
                it.source(source)
            });
        let derived = leak(Self { sources, cache: builder.build(store())? });
        for _ in 0..2 {
            timed(50, KEYS, move |index| derived.read(index)).await;
        }
        Ok(derived)
    }

    async fn read(&self, index: usize) -> Value {
        let Ok(value) = (self.cache.get_or_derive(key(index), async |sources| {
            for (source, keys) in self.sources.into_iter().zip([KEYS, 100, 10]) {
                sources
                    .get_or_load(source, key(index % keys), async || Ok::<_, Infallible>(value()))
                    .await?;
            }
            Ok::<_, Infallible>(value())
        }))
        .await;
        value
    }

    async fn hits(&'static self, count: usize) -> f64 {
        let misses = self.cache.stats().misses;
        let nanos = timed(1, count, move |index| self.read(index % KEYS)).await;
        assert_eq!(self.cache.stats().misses, misses, "a benchmark of hits missed");
        nanos
    }
}

pub(super) async fn with_sources(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let count = bench.scaled(400_000);
    let redis = Redis::connect(&server.url()).await?;
    let near = Derived::warm(|| redis.near(Json, 2 * KEYS)).await?;
    let on_near = work("Derived near hit, 3 sources", "a plain near hit").within(5.0);
    let plain = async || hits(near.sources[0], 1, count).await;
    bench.compare(on_near, async || near.hits(count).await, plain).await;
    let store = Derived::warm(|| redis.store(Json)).await?;
    let few = count / 200;
    let on_store = work("Derived Redis hit, 3 sources", "a plain Redis hit");
    bench
        .compare(
            on_store,
            async || store.hits(few).await,
            async || hits(store.sources[0], 1, few).await,
        )
        .await;
    redis.close().await?;
    Ok(())
}
