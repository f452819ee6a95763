//! The keys and the value that all benchmarks share, and a plain client as the baseline.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use cascache::backend::Token;
use cascache::{Bytes, Cache, IntoStore};
use fred::prelude::{Expiration, KeysInterface};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncCommands, IntoConnectionInfo};
use serde::{Deserialize, Serialize};

use super::measure::{leak, timed};
use fleet::{Client, plain_fred};

pub(super) const KEYS: usize = 10_000;

/// 240 bytes as JSON.
#[derive(Clone, PartialEq, Serialize, Deserialize, prost::Message)]
pub(super) struct User {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(string, tag = "2")]
    email: String,
    #[prost(string, repeated, tag = "3")]
    roles: Vec<String>,
    #[prost(string, tag = "4")]
    about: String,
}

/// In an `Arc`, as in-process caches advise, so that its clone does not hide the cache's own cost.
pub(super) type Value = Arc<User>;

pub(super) fn value() -> Value {
    static VALUE: LazyLock<Value> = LazyLock::new(|| {
        let about = "Keeps the ledgers of the northern warehouses, approves refunds up to the weekly limit, \
                     and is the first to be asked when the stock count goes wrong again.";
        let roles = vec!["billing".into(), "support".into()];
        Arc::new(User {
            id: 4_200_042,
            email: "user42@example.com".into(),
            roles,
            about: about.into(),
        })
    });
    Arc::clone(&VALUE)
}

/// The `index`th key, in an order that defeats the prefetcher.
pub(super) fn key(index: usize) -> &'static str {
    static NAMES: LazyLock<Vec<String>> =
        LazyLock::new(|| (0..KEYS).map(|index| format!("{index:08}")).collect());
    &NAMES[index.wrapping_mul(7_919) % KEYS]
}

pub(super) fn keys(first: usize, count: usize) -> Vec<&'static str> {
    (first..first + count).map(key).collect()
}

pub(super) async fn read(cache: &Cache<Value>, key: &str) -> Value {
    let Ok(value) = cache.get_or_load(key, || async { Ok::<_, Infallible>(value()) }).await;
    value
}

pub(super) async fn fill(cache: &Cache<Value>, keys: &[&str], value: &Value) {
    let load = |keys: Vec<String>| async {
        Ok::<_, Infallible>(keys.into_iter().map(|key| (key, Arc::clone(value))))
    };
    let Ok(_) = cache.get_or_load_many(keys, load).await;
}

/// A cache on `store` in a namespace of its own, with all the keys in it.
pub(super) async fn warm(store: impl IntoStore<Value>) -> Result<&'static Cache<Value>> {
    let cache = Cache::builder(format!("{:04x}", Token::mint().to_bits() as u16)).build(store)?;
    fill(&cache, &keys(0, KEYS), &value()).await;
    Ok(leak(cache))
}

/// Times hits, and makes sure that they were.
pub(super) async fn hits(cache: &'static Cache<Value>, tasks: usize, count: usize) -> f64 {
    let misses = cache.stats().misses;
    let nanos = timed(tasks, count, move |index| read(cache, key(index))).await;
    assert_eq!(cache.stats().misses, misses, "a benchmark of hits missed");
    nanos
}

/// Cache-aside on a plain client, with the same JSON, a TTL and a key prefix.
pub(super) enum Plain {
    Fred(fred::clients::Client),
    RedisRs(MultiplexedConnection),
}

impl Plain {
    pub(super) async fn warm(client: Client, url: &str) -> Result<&'static Self> {
        let plain = leak(match client {
            Client::Fred => Self::Fred(plain_fred(url).await?),
            Client::RedisRs => {
                let info = url
                    .into_connection_info()?
                    .set_tcp_settings(TcpSettings::default().set_nodelay(true));
                Self::RedisRs(redis::Client::open(info)?.get_multiplexed_async_connection().await?)
            }
        });
        plain.fill(KEYS).await;
        Ok(plain)
    }

    fn name(key: &str) -> String {
        ["user:", key].concat()
    }

    pub(super) async fn fill(&'static self, count: usize) {
        timed(50, count, move |index| self.set(key(index))).await;
    }

    pub(super) async fn get(&self, key: &str) -> Option<Value> {
        let name = Self::name(key);
        match self {
            Self::Fred(it) => it.get::<Option<Bytes>, _>(name).await.expect("GET").map(decode),
            Self::RedisRs(it) => {
                it.clone().get::<_, Option<Vec<u8>>>(name).await.expect("GET").map(decode)
            }
        }
    }

    pub(super) async fn get_many(&self, keys: Vec<&str>) -> Vec<Value> {
        let names: Vec<_> = keys.into_iter().map(Self::name).collect();
        match self {
            Self::Fred(it) => it
                .mget::<Vec<Bytes>, _>(names)
                .await
                .expect("MGET")
                .into_iter()
                .map(decode)
                .collect(),
            Self::RedisRs(it) => it
                .clone()
                .mget::<_, Vec<Vec<u8>>>(names)
                .await
                .expect("MGET")
                .into_iter()
                .map(decode)
                .collect(),
        }
    }

    pub(super) async fn set(&self, key: &str) {
        let name = Self::name(key);
        let json = serde_json::to_vec(&value()).expect("JSON");
        match self {
            Self::Fred(it) => it
                .set(name, Bytes::from(json), Some(Expiration::EX(600)), None, false)
                .await
                .expect("SET"),
            Self::RedisRs(it) => it.clone().set_ex(name, json, 600).await.expect("SET"),
        }
    }

    pub(super) async fn delete(&self, key: &str) {
        match self {
            Self::Fred(it) => it.del(Self::name(key)).await.expect("DEL"),
            Self::RedisRs(it) => it.clone().del(Self::name(key)).await.expect("DEL"),
        }
    }

    pub(super) async fn hits(&'static self, tasks: usize, count: usize) -> f64 {
        timed(tasks, count, move |index| async move { self.get(key(index)).await.expect("a hit") })
            .await
    }
}

fn decode(json: impl AsRef<[u8]>) -> Value {
    serde_json::from_slice(json.as_ref()).expect("JSON")
}
