//! Samples with a schema or with sources.
//!
//! A release that has neither keeps plain values in the same namespaces, as it would during a
//! deploy. Each side must then miss on the values of the other.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use cascache::codec::Json;
use cascache::{BatchEntries, Builder, Cache, Composed, Redis, SeedOnWrite};

use super::{KEYS, Value, fill, value};

const HAS_ANNOTATIONS: bool = cfg!(feature = "derived");
const TAG: &str = "{тег}:*";

pub(super) struct Annotated {
    /// Tells the reader the writer's `HAS_ANNOTATIONS`.
    writer: Cache<bool>,
    tags: Cache<()>,
    with_schema: Vec<Cache<Value>>,
    with_sources: Vec<Cache<Value>>,
}

impl Annotated {
    pub(super) fn new(redis: &Redis) -> Result<Self> {
        let composed = || Composed::new(redis.provider(), Json).gen_store(redis.gen_store());
        let only_batches = BatchEntries::new().seed_on_write(SeedOnWrite::Off);
        let tags = Cache::builder("tag").build(redis.store(Json))?;
        Ok(Self {
            writer: Cache::builder("writer").build(redis.store(Json))?,
            with_schema: vec![
                with_schema("schema").build(redis.store(Json))?,
                with_schema("schema near").build(redis.near(Json, 10))?,
                with_schema("schema singles").build(composed())?,
                with_schema("schema batch").build(composed().batch_entries(only_batches))?,
            ],
            with_sources: vec![
                with_source("derived", &tags).build(redis.store(Json))?,
                with_source("derived near", &tags).build(redis.near(Json, 10))?,
                with_source("derived singles", &tags).build(composed())?,
            ],
            tags,
        })
    }

    pub(super) async fn store(&self) -> Result<()> {
        self.writer.get_or_load("-", async || Ok::<_, Infallible>(HAS_ANNOTATIONS)).await?;
        for cache in &self.with_schema {
            fill(cache).await?;
        }
        for cache in &self.with_sources {
            derive(cache, &self.tags).await?;
        }
        // Or the reader's misses would prove nothing.
        expect(self.with_schema.iter().chain(&self.with_sources), &KEYS).await
    }

    pub(super) async fn open(&self) -> Result<()> {
        let writer = self.writer.get("-").await?;
        ensure!(writer.is_some(), "the writer's note is lost");
        let readable: &[&str] = if writer == Some(HAS_ANNOTATIONS) { &KEYS } else { &[] };
        expect(self.with_schema.iter().chain(&self.with_sources), readable).await?;

        self.tags.invalidate(TAG).await?;
        expect(&self.with_sources, if HAS_ANNOTATIONS { &[] } else { readable }).await
    }
}

/// Fails unless each cache has the samples of `keys`, and no others.
async fn expect(caches: impl IntoIterator<Item = &Cache<Value>>, keys: &[&str]) -> Result<()> {
    let expected = keys.iter().map(|&key| (key.to_owned(), value(key))).collect();
    for cache in caches {
        let found = cache.get_many(&KEYS).await?.found;
        let name = cache.namespace();
        ensure!(found == expected, "`{name}` should have {keys:?}, and has {:?}", found.keys());
    }
    Ok(())
}

cfg_select! {
    feature = "derived" => {
        fn with_schema(namespace: &str) -> Builder<Value> {
            Cache::builder(namespace).schema(u32::MAX)
        }

        fn with_source(namespace: &str, tags: &Cache<()>) -> Builder<Value> {
            Cache::builder(namespace).source(tags)
        }

        async fn derive(cache: &Cache<Value>, tags: &Cache<()>) -> Result<()> {
            for key in KEYS {
                let loader = async |sources: cascache::Sources| {
                    sources.depend_on(tags, TAG).await;
                    Ok::<_, Infallible>(value(key))
                };
                cache.get_or_derive(key, loader).await?;
            }
            Ok(())
        }
    }
    _ => {
        fn with_schema(namespace: &str) -> Builder<Value> {
            Cache::builder(namespace)
        }

        fn with_source(namespace: &str, _tags: &Cache<()>) -> Builder<Value> {
            Cache::builder(namespace)
        }

        async fn derive(cache: &Cache<Value>, _tags: &Cache<()>) -> Result<()> {
            fill(cache).await
        }
    }
}
