//! The caches under test, and those that serve as controls.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cascache::client::redis_v1::RedisRs;
use cascache::codec::Json;
use cascache::{Builder, Cache, Composed, MemoryStore, QuickCacheProvider, Redis, RedisBuilder};
use fred::prelude::{
    ClientLike, Config, EventInterface, Expiration, KeysInterface, PubsubInterface,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::database::Row;
use crate::{Job, Workload};

const CHANNEL: &str = "invalidations";

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topology {
    Store,
    Near,
    /// Bytes in each process, versions in Redis.
    Composed,
    /// Only for a fleet of one that follows its database.
    Memory,
    /// A control: `Store`, which does not follow the database that SQL writes to.
    Unfollowed,
    /// A control: `Store`, with views that are loaded by plain nested reads.
    Nested,
    /// A control: `Store` under `allow_stale_after_failover`.
    Unstamped,
    /// A control: GET, SET and DEL on Redis.
    CacheAside,
    /// A control: a map in each process, invalidated by pub/sub.
    PubSub,
}

impl Topology {
    pub fn name(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Near => "near",
            Self::Composed => "composed",
            Self::Memory => "memory",
            Self::Unfollowed => "store, not following",
            Self::Nested => "store, plain nested reads",
            Self::Unstamped => "store, allow_stale_after_failover",
            Self::CacheAside => "plain cache-aside",
            Self::PubSub => "local with pub/sub",
        }
    }

    pub fn is_control(self) -> bool {
        !matches!(self, Self::Store | Self::Near | Self::Composed | Self::Memory)
    }

    pub(crate) fn build<V>(self, builder: Builder<V>, redis: &Redis) -> Result<Cache<V>>
    where
        V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    {
        let local_bytes = || Composed::new(QuickCacheProvider::new(64 << 20), Json);
        Ok(match self {
            Self::Near => builder.build(redis.near(Json, 100_000))?,
            Self::Composed => builder.build(local_bytes().gen_store(redis.gen_store()))?,
            Self::Memory => builder.build(MemoryStore::new(100_000))?,
            _ => builder.build(redis.store(Json))?,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Client {
    Fred,
    RedisRs,
}

impl Client {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fred => "fred",
            Self::RedisRs => "redis-rs",
        }
    }

    pub fn to(self, url: &str) -> RedisBuilder {
        match self {
            Self::Fred => Redis::builder(url),
            Self::RedisRs => Redis::builder(url).client(RedisRs::new()),
        }
    }
}

/// fred by itself, with Nagle's algorithm off.
pub async fn plain_fred(url: &str) -> Result<fred::clients::Client> {
    let mut builder = fred::types::Builder::from_config(Config::from_url(url)?);
    builder.with_connection_config(|config| config.tcp.nodelay = Some(true));
    let client = builder
        .with_performance_config(|config| config.broadcast_channel_capacity = 1 << 16)
        .build()?;
    client.init().await?;
    Ok(client)
}

pub(crate) enum Subject {
    Cascache(Cache<Row>),
    Control(Control),
}

pub(crate) struct Control {
    redis: fred::clients::Client,
    local: Option<Arc<quick_cache::sync::Cache<String, Row>>>,
}

impl Subject {
    /// Also returns the connection, unless it is no cascache at all.
    pub(crate) async fn connect(job: &Job) -> Result<(Self, Option<Redis>)> {
        if let Topology::CacheAside | Topology::PubSub = job.topology {
            return Ok((Self::Control(Control::connect(job).await?), None));
        }
        let redis = job.connect().await?;
        Ok((Self::Cascache(job.topology.build(job.builder("row"), &redis)?), Some(redis)))
    }
}

impl Job {
    pub(crate) async fn connect(&self) -> Result<Redis> {
        let redis = self.client.to(&self.url);
        let redis = redis.timeout(Duration::from_millis(500)).load_wait(Duration::from_millis(100));
        let redis = match self.topology {
            Topology::Unstamped => redis.allow_stale_after_failover(),
            _ => redis,
        };
        Ok(match self.workload {
            // A worker may start in the middle of an outage.
            Workload::Soak | Workload::Followed => redis.connect_lazy()?,
            _ => redis.connect().await?,
        })
    }
}

impl Control {
    async fn connect(job: &Job) -> Result<Self> {
        let redis = plain_fred(&job.url).await?;
        if job.topology == Topology::CacheAside {
            return Ok(Self { redis, local: None });
        }
        let subscriber = plain_fred(&job.url).await?;
        let local = Arc::new(quick_cache::sync::Cache::new(100_000));
        let mut messages = subscriber.message_rx();
        let copies = Arc::clone(&local);
        subscriber.subscribe(CHANNEL).await?;
        tokio::spawn(async move {
            while let Ok(message) = messages.recv().await {
                copies.remove(&message.value.as_string().unwrap_or_default());
            }
        });
        Ok(Self { redis, local: Some(local) })
    }

    pub(crate) async fn get(&self, key: &str) -> Result<Option<Row>> {
        let Some(local) = &self.local else {
            let json: Option<String> = self.redis.get(key).await?;
            return Ok(json.map(|json| serde_json::from_str(&json)).transpose()?);
        };
        Ok(local.get(key))
    }

    pub(crate) async fn set(&self, key: &str, row: &Row) -> Result<()> {
        match &self.local {
            Some(local) => local.insert(key.to_owned(), row.clone()),
            None => {
                self.redis
                    .set(key, serde_json::to_string(row)?, Some(Expiration::EX(600)), None, false)
                    .await?
            }
        }
        Ok(())
    }

    pub(crate) async fn invalidate(&self, key: &str) -> Result<()> {
        let Some(local) = &self.local else { return Ok(self.redis.del(key).await?) };
        local.remove(key);
        Ok(self.redis.publish(CHANNEL, key).await?)
    }
}
