//! What sources and typed keys cost, and that caches without them have not paid for it.

use std::convert::Infallible;

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Cache, IntoStore, MemoryStore, Redis};
use cascache_testkit::servers::Server;
use fleet::Build;

use super::fixture::{KEYS, Value, hits, key, read, value, warm};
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

    async fn hits(&'static self, keys: usize, count: usize) -> f64 {
        let misses = self.cache.stats().misses;
        let nanos = timed(1, count, move |index| self.read(index % keys)).await;
        assert_eq!(self.cache.stats().misses, misses, "a benchmark of hits missed");
        nanos
    }
}

pub(super) async fn sources_and_keys(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let count = bench.scaled(400_000);
    let redis = Redis::connect(&server.url()).await?;
    let near = Derived::warm(|| redis.near(Json, 2 * KEYS)).await?;
    // With 10,000 keys, the copies and their sources no longer fit the processor's second-level cache.
    for (keys, name) in [(1_000, "1,000"), (KEYS, "10,000")] {
        let work = work(format!("Derived near hit, 3 sources, {name} keys"), "a plain near hit");
        let plain =
            async || timed(1, count, move |index| read(near.sources[0], key(index % keys))).await;
        bench.compare(work.within(5.0), async || near.hits(keys, count).await, plain).await;
    }
    let store = Derived::warm(|| redis.store(Json)).await?;
    let few = count / 200;
    let on_store = work("Derived Redis hit, 3 sources", "a plain Redis hit");
    bench
        .compare(
            on_store,
            async || store.hits(KEYS, few).await,
            async || hits(store.sources[0], 1, few).await,
        )
        .await;
    redis.close().await?;

    // Both read the same entries, each by a key that it has at hand.
    let by_text = leak(Cache::builder("typed").build(MemoryStore::new(2 * KEYS))?);
    let by_number = leak(by_text.keyed::<u64>());
    let number = |index: usize| 10_000_000 + (index * 7_919 % KEYS) as u64;
    let texts = leak((0..KEYS).map(|index| number(index).to_string()).collect::<Vec<_>>());
    let load = || async { Ok::<_, Infallible>(value()) };
    let typed =
        async || {
            timed(1, count, move |index| async move {
                by_number.get_or_load(&number(index), load).await
            })
            .await
        };
    let plain = async || {
        timed(1, count, move |index| by_text.get_or_load(&texts[index % KEYS], load)).await
    };
    bench
        .compare(work("`MemoryStore` hit by a `u64`", "by a string").within(1.3), typed, plain)
        .await;
    Ok(())
}

pub(super) async fn against_the_release(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let release = Build::last_release();
    for (name, task) in [
        ("`MemoryStore` hit, no sources", "memory"),
        ("`MemoryStore`, 10% invalidate and reload, no sources", "reload"),
        ("Near hit, no sources", "near"),
        ("Redis hit, no sources", "store"),
        ("Redis hit, 256 tasks, no sources", "tasks"),
        ("Redis `get_many` of 32, no sources", "many"),
        ("Redis miss and fill", "fill"),
        ("Redis `invalidate`", "invalidate"),
        ("Near `invalidate`, 3 nodes", "near-invalidate"),
    ] {
        let time = |build: Build| {
            let output = build
                .command()
                .and_then(|mut it| Ok(it.args(["time", task, &server.url()]).output()?));
            let output = output.expect("a worker runs");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8_lossy(&output.stdout).trim().parse().expect("a time")
        };
        bench
            .compare(
                work(name, release.to_string()),
                async || time(Build::Checkout),
                async || time(release),
            )
            .await;
    }
    Ok(())
}
