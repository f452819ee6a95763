//! Samples with a schema or with sources.
//!
//! A release that has neither keeps plain values in the same namespaces, as it would during a
//! deploy. Each side must then miss on the values of the other.

use std::convert::Infallible;

use anyhow::{Context, Result, ensure};
use cascache::codec::Json;
use cascache::{BatchEntries, Builder, Cache, Composed, Redis, SeedOnWrite};
use serde::{Deserialize, Serialize};

use super::{KEYS, Value, fill, value};

const TAG: &str = "{тег}:*";

/// What a build stores beside a value. The oldest comes first.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
enum Format {
    Plain,
    SchemaAndSources,
    /// The same, with notes among the sources.
    Notes,
}

const OWN_FORMAT: Format = cfg_select! {
    feature = "notes" => { Format::Notes }
    feature = "derived" => { Format::SchemaAndSources }
    _ => { Format::Plain }
};

pub(super) struct Annotated {
    /// Tells the reader who has written.
    writer: Cache<Format>,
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
        self.writer.get_or_load("-", async || Ok::<_, Infallible>(OWN_FORMAT)).await?;
        for cache in &self.with_schema {
            fill(cache).await?;
        }
        for cache in &self.with_sources {
            derive(cache, &self.tags).await?;
        }
        // Or the reader's misses would prove nothing.
        expect(&self.with_schema, Read::Hit).await?;
        expect(&self.with_sources, Read::Hit).await
    }

    pub(super) async fn open(&self) -> Result<()> {
        let writer = self.writer.get("-").await?.context("the writer's format is lost")?;
        let is_same_kind = (writer == Format::Plain) == (OWN_FORMAT == Format::Plain);
        let can_read_sources = is_same_kind && writer <= OWN_FORMAT;
        expect(&self.with_schema, if is_same_kind { Read::Hit } else { Read::Miss }).await?;
        expect(&self.with_sources, if can_read_sources { Read::Hit } else { Read::Miss }).await?;

        self.tags.invalidate(TAG).await?;
        expect(&self.with_sources, Read::Miss).await
    }
}

enum Read {
    Hit,
    Miss,
}

async fn expect(caches: &[Cache<Value>], read: Read) -> Result<()> {
    for cache in caches {
        let name = cache.namespace();
        let found = cache.get_many(&KEYS).await?.found;
        match read {
            Read::Hit => {
                ensure!(
                    KEYS.iter().all(|key| found.get(*key) == Some(&value(key))),
                    "`{name}` is lost"
                )
            }
            Read::Miss => ensure!(found.is_empty(), "`{name}` must be a miss"),
        }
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
