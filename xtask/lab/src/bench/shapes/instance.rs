//! One instance of a service, with a connection of its own.

use std::convert::Infallible;

use anyhow::Result;
use cascache::codec::Json;
use cascache::{Bytes, Cache, Redis};
use cascache_testkit::servers::Server;
use fleet::plain_fred;
use fred::prelude::{Expiration, KeysInterface};
use futures_util::future::try_join_all;

use super::KEYS;
use super::database::{Database, Row};

#[derive(Clone, Copy)]
pub(super) enum Design {
    CacheAside,
    Store,
    Near,
}

pub(super) struct Instance {
    cache: Front,
    database: &'static Database,
}

enum Front {
    Plain(fred::clients::Client),
    Cascache(Cache<Row>),
}

impl Instance {
    pub(super) async fn connect(
        design: Design,
        server: &Server,
        database: &'static Database,
    ) -> Result<Self> {
        let url = server.url();
        let cache = match design {
            Design::CacheAside => Front::Plain(plain_fred(&url).await?),
            Design::Store => {
                let redis = Redis::connect(&url).await?;
                Front::Cascache(Cache::builder("store").build(redis.store(Json))?)
            }
            Design::Near => {
                let redis = Redis::connect(&url).await?;
                Front::Cascache(Cache::builder("near").build(redis.near(Json, 2 * KEYS))?)
            }
        };
        Ok(Self { cache, database })
    }

    /// Puts every key into Redis, through the first of `fleet`.
    pub(super) async fn warm(fleet: &[Self], keys: &[&str]) -> Result<()> {
        let Self { cache, database } = &fleet[0];
        // This also waits out the first 2 s of a new board.
        fleet[0].write(keys[0]).await?;
        for keys in keys.chunks(1_000) {
            match cache {
                Front::Plain(redis) => {
                    try_join_all(keys.iter().map(|key| set(redis, key, &database.row))).await?;
                }
                Front::Cascache(cache) => {
                    let rows = async |keys: Vec<String>| {
                        Ok::<_, Infallible>(keys.into_iter().map(|key| (key, database.row.clone())))
                    };
                    cache.get_or_load_many(keys, rows).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn read(&self, key: &str) -> Result<Row> {
        let redis = match &self.cache {
            Front::Cascache(cache) => {
                return cache.get_or_load(key, || self.database.load(key)).await;
            }
            Front::Plain(redis) => redis,
        };
        if let Some(json) = redis.get::<Option<Bytes>, _>(name(key)).await? {
            return Ok(serde_json::from_slice(&json)?);
        }
        let row = self.database.load(key).await?;
        set(redis, key, &row).await?;
        Ok(row)
    }

    pub(super) async fn write(&self, key: &str) -> Result<()> {
        match &self.cache {
            Front::Plain(redis) => Ok(redis.del(name(key)).await?),
            Front::Cascache(cache) => Ok(cache.invalidate(key).await?),
        }
    }

    pub(super) async fn close(&self) -> Result<()> {
        match &self.cache {
            Front::Plain(redis) => Ok(fred::prelude::ClientLike::quit(redis).await?),
            Front::Cascache(cache) => Ok(cache.close().await?),
        }
    }
}

fn name(key: &str) -> String {
    ["plain:", key].concat()
}

async fn set(redis: &fred::clients::Client, key: &str, row: &Row) -> Result<()> {
    let json = Bytes::from(serde_json::to_vec(row)?);
    Ok(redis.set(name(key), json, Some(Expiration::EX(600)), None, false).await?)
}
