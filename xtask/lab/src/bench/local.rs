//! What happens in process memory.

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use anyhow::Result;
use cascache::codec::{Cbor, Compressed, Json, MessagePack, Protobuf, Raw, Utf8};
use cascache::state::{Backing, Expiry, Options, RedisValues, Values};
use cascache::{Cache, Codec, MemoryStore, Redis};
use cascache_testkit::servers::Server;

use super::fixture::{KEYS, User, Value, fill, hits, key, keys, read, value, warm};
use super::measure::{Audience, Comparisons, leak, timed, work};
use fleet::skewed;

const TTL: Duration = Duration::from_secs(600);

pub(super) async fn memory_store(bench: &mut Comparisons<'_>) -> Result<()> {
    let ours = warm(MemoryStore::new(2 * KEYS)).await?;
    let moka = leak(
        moka::future::Cache::<String, Value>::builder()
            .max_capacity(2 * KEYS as u64)
            .time_to_live(TTL)
            .build(),
    );
    let moka_read =
        move |key| moka.try_get_with_by_ref(key, async { Ok::<_, Infallible>(value()) });
    timed(1, KEYS, move |index| moka_read(key(index))).await;

    let count = bench.scaled(400_000);
    for (threads, name, audience) in [
        (1, "`MemoryStore` hit", Audience::Users),
        (2, "`MemoryStore` hit, 2 threads", Audience::Maintainers),
    ] {
        let theirs = async || timed(threads, count, move |index| moka.get(key(index))).await;
        bench
            .compare(
                work(name, "moka").within(0.5).for_audience(audience),
                async || hits(ours, threads, count).await,
                theirs,
            )
            .await;
    }

    let audited = Cache::builder("audited").audit(0.001).build(MemoryStore::new(2 * KEYS))?;
    let audited = leak(audited);
    fill(audited, &keys(0, KEYS), &value()).await;
    let audit = work("`MemoryStore` hit, audit of 0.001", "no audit").within(1.15);
    bench
        .compare(audit, async || hits(audited, 1, count).await, async || hits(ours, 1, count).await)
        .await;

    let mut random = fastrand::Rng::with_seed(1);
    let picks = leak(
        (0..count).map(|_| key(skewed(&mut random, KEYS as u64) as usize)).collect::<Vec<_>>(),
    );
    let our_mix = move |index: usize| async move {
        if index.is_multiple_of(10) {
            ours.invalidate(picks[index]).await.expect("a local invalidation");
        }
        read(ours, picks[index]).await
    };
    let their_mix = move |index: usize| async move {
        if index.is_multiple_of(10) {
            moka.invalidate(picks[index]).await;
        }
        moka_read(picks[index]).await
    };
    let mix = work("`MemoryStore`, 10% invalidate and reload", "moka").within(0.5);
    let mix = mix.for_audience(Audience::Maintainers);
    bench
        .compare(
            mix,
            async || timed(1, count, our_mix).await,
            async || timed(1, count, their_mix).await,
        )
        .await;
    Ok(())
}

pub(super) async fn state(bench: &mut Comparisons<'_>) -> Result<()> {
    let count = bench.scaled(200_000);
    let options = Options::new().expiry(Expiry::After(TTL));
    let values = leak(Values::new(options.clone())?);
    let local_set =
        async || timed(1, count, move |index| async move { values.set(key(index), value()) }).await;
    local_set().await;
    let server = Server::start();
    let backed = leak(RedisValues::new(
        Backing::new(&Redis::connect(&server.url()).await?, "user"),
        Json,
        options,
    )?);
    let write_behind = async || {
        let nanos = timed(1, count, move |index| backed.set(key(index), value())).await;
        while backed.pending_writes() > 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(backed.dropped_writes(), 0);
        nanos
    };
    bench
        .compare(
            work("State: write-behind set", "a local set").within(3.0),
            write_behind,
            local_set,
        )
        .await;
    backed.close().await?;
    Ok(())
}

pub(super) async fn codecs(bench: &mut Comparisons<'_>) -> Result<()> {
    let user = User::clone(&value());
    let json = serde_json::to_string(&value())?;
    codec(bench, "MessagePack", MessagePack, user.clone()).await?;
    codec(bench, "Cbor", Cbor, user.clone()).await?;
    codec(bench, "Protobuf", Protobuf, user.clone()).await?;
    codec(bench, "Compressed<Json>", Compressed::new(Json), user).await?;
    codec(bench, "Raw", Raw, json.clone().into_bytes()).await?;
    codec(bench, "Utf8", Utf8, json).await
}

async fn codec<V: Send + Sync + 'static>(
    bench: &mut Comparisons<'_>,
    name: &str,
    codec: impl Codec<V>,
    sample: V,
) -> Result<()> {
    async fn round_trips<V: Send + Sync>(
        count: usize,
        codec: &'static impl Codec<V>,
        sample: &'static V,
    ) -> f64 {
        timed(1, count, move |_| {
            ready(codec.decode(codec.encode(sample).expect("encode").into()).expect("decode"))
        })
        .await
    }
    let count = bench.scaled(20_000);
    let codec = leak(codec);
    let sample = leak(sample);
    let user = leak(value());
    let name = format!("`{name}`, encode and decode, {} B", codec.encode(sample)?.len());
    let work = work(name, format!("`Json`, {} B", Json.encode(user)?.len()));
    bench
        .compare(
            work,
            async || round_trips(count, codec, sample).await,
            async || round_trips(count, &Json, user).await,
        )
        .await;
    Ok(())
}
