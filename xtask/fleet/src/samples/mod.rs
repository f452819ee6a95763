//! One sample of everything that is stored in Redis, for one release to write and another to open.

mod annotated;
mod typed;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, ensure};
use cascache::codec::{Cbor, Compressed, Json, MessagePack};
use cascache::state::{Backing, Options, RedisCounters, RedisMemberSets, RedisValues};
use cascache::{BatchEntries, Cache, Composed, Redis, SeedOnWrite};

use self::annotated::Annotated;

type Value = BTreeMap<String, Option<Vec<u64>>>;

const KEYS: [&str; 2] = ["a", "{ключ}:*"];
const HELD: &str = "held";

fn value(key: &str) -> Value {
    Value::from([(key.repeat(100), Some(vec![u64::MAX])), ("nothing".into(), None)])
}

async fn fill(cache: &Cache<Value>) -> Result<()> {
    let rows = KEYS.map(|key| (key.to_owned(), value(key)));
    cache.get_or_load_many(&KEYS, |_| async { Ok::<_, Infallible>(rows.clone()) }).await?;
    Ok(())
}

struct Samples {
    caches: Vec<Cache<Value>>,
    values: RedisValues<Value>,
    integers: RedisCounters<i64>,
    floats: RedisCounters<f64>,
    sets: RedisMemberSets,
}

impl Samples {
    fn new(redis: &Redis) -> Result<Self> {
        let builder = |namespace| Cache::builder(namespace).hold_ttl(Duration::from_secs(600));
        let composed = || Composed::new(redis.provider(), Json).gen_store(redis.gen_store());
        let only_batches = BatchEntries::new().seed_on_write(SeedOnWrite::Off);
        let backing = || Backing::new(redis, "state");
        Ok(Self {
            caches: vec![
                builder("json").build(redis.store(Json))?,
                builder("msgpack").build(redis.store(MessagePack))?,
                builder("cbor").build(redis.store(Compressed::new(Cbor)))?,
                builder("near").build(redis.near(Json, 10))?,
                builder("singles").build(composed())?,
                builder("batch").build(composed().batch_entries(only_batches))?,
            ],
            values: RedisValues::new(backing(), Json, Options::new())?,
            integers: RedisCounters::new(backing(), Options::new())?,
            floats: RedisCounters::new(backing(), Options::new())?,
            sets: RedisMemberSets::new(backing(), Options::new())?,
        })
    }
}

/// Writes the samples.
#[tokio::main]
pub async fn store(url: &str) -> Result<()> {
    let redis = Redis::connect(url).await?;
    let Samples { caches, values, integers, floats, sets } = Samples::new(&redis)?;
    for cache in caches {
        fill(&cache).await?;
        ensure!(cache.write_with(HELD, || async { Err::<(), _>(()) }).await.is_err());
    }
    for key in KEYS {
        values.set(key, value(key)).await?;
        integers.increment(key, i64::MIN).await?;
        floats.increment(key, 0.1).await?;
        sets.add(key, key).await?;
    }
    typed::store(&redis).await?;
    Annotated::new(&redis)?.store().await?;
    Ok(values.close().await?)
}

/// Fails unless all the samples are there, and whole.
#[tokio::main]
pub async fn open(url: &str) -> Result<()> {
    let redis = Redis::connect(url).await?;
    let Samples { caches, values, integers, floats, sets } = Samples::new(&redis)?;
    for cache in caches {
        let name = cache.namespace();
        let found = cache.get_many(&KEYS).await?.found;
        ensure!(KEYS.iter().all(|key| found.get(*key) == Some(&value(key))), "`{name}` is lost");

        cache.invalidate(HELD).await?;
        cache.get_or_load(HELD, || async { Ok::<_, Infallible>(value(HELD)) }).await?;
        ensure!(cache.get(HELD).await?.is_none(), "the hold in `{name}` is lost");
    }
    for key in KEYS {
        ensure!(values.get(key).await? == Some(value(key)), "a value of state is lost");
        ensure!(integers.increment(key, 1).await? == i64::MIN + 1, "an integer is lost");
        ensure!(floats.get(key).await? == Some(0.1), "a float is lost");
        ensure!(sets.list(key).await? == [key], "a set is lost");
    }
    typed::open(&redis).await?;
    Annotated::new(&redis)?.open().await
}
