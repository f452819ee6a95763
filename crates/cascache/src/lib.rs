//! A cache for data where "usually fresh" is not good enough: permissions, prices, stock.
//!
//! **Once [`invalidate`](Cache::invalidate) has returned `Ok`, no later read in any process that
//! shares the store returns an older value. What cannot be proven current is a miss.**
//!
//! # Read and invalidate
//!
//! A [`Cache`] has a name, a type of value and a store. A read takes a *loader*, which runs on a miss.
//!
//! ```
//! # #[cfg(feature = "quick-cache")]
//! # futures_executor::block_on(async {
//! use cascache::{Cache, Error, MemoryStore};
//!
//! let prices: Cache<u32> = Cache::builder("price").build(MemoryStore::new(100_000))?;
//! let price = prices.get_or_load("tea", || async { Ok::<_, Error>(3) }).await?;
//! assert_eq!(price, 3);
//!
//! // After committing a new price:
//! prices.invalidate("tea").await?;
//! assert_eq!(prices.get("tea").await?, None);
//! # Ok::<(), Error>(()) }).unwrap();
//! ```
//!
//! A load that was under way during the `invalidate` cannot store its old row afterwards. Callers who
//! miss together share one load. If the store is down, reads go to their loaders.
//!
//! # Let PostgreSQL invalidate
//!
//! A cache that [follows](Builder::follows) its tables needs no `invalidate`, whoever writes. If it
//! falls more than 5 s behind, it misses. Here it is on Redis, so that all instances share it.
//!
//! ```no_run
//! # #[cfg(all(feature = "postgres", feature = "redis", feature = "json"))]
//! # async fn example() -> Result<(), cascache::Error> {
//! use cascache::{Cache, Postgres, Redis, codec::Json};
//!
//! let postgres = Postgres::connect("postgres://app@127.0.0.1/shop").await?;
//! let redis = Redis::connect("redis://127.0.0.1").await?;
//! let names: Cache<String, i64> = Cache::builder("name")
//!     .follows(postgres.table("users").key(["id"]))
//!     .build(redis.store(Json))?
//!     .keyed();
//! postgres.install().await?; // adds the triggers
//!
//! postgres.sync().await?; // after a commit, where the very next read must see it
//! # Ok(()) }
//! ```
//!
//! # Build values from other values
//!
//! A [derived](Cache::get_or_derive) value ends when any of its sources is invalidated.
//!
//! ```
//! # #[cfg(feature = "quick-cache")]
//! # futures_executor::block_on(async {
//! # use cascache::{Cache, Error, MemoryStore};
//! # async fn read_price(_: &str) -> Result<u32, Error> { Ok(3) }
//! # let prices: Cache<u32> = Cache::builder("price").build(MemoryStore::new(1_000))?;
//! let totals = Cache::builder("total").source(&prices).build(MemoryStore::new(1_000))?;
//! let total = totals.get_or_derive("two teas", async |sources| -> Result<u32, Error> {
//!     Ok(2 * sources.get_or_load(&prices, "tea", || read_price("tea")).await?)
//! }).await?;
//!
//! prices.invalidate("tea").await?;
//! assert_eq!(totals.get("two teas").await?, None);
//! # Ok::<(), Error>(()) }).unwrap();
//! ```
//!
//! # Next
//!
//! | To | See |
//! |---|---|
//! | survive a crash between a commit and its invalidation | [`Cache::write_with`], and [`Changes`] for many caches |
//! | find the write that forgot to invalidate | [`Builder::audit`] |
//! | use integers or tuples as keys | [`Cache::keyed`] |
//! | load many keys in one query | [`Cache::get_or_load_many`] |
//! | get logs and metrics | [`hooks`] |
//!
//! # Stores
//!
//! | Store | Shared by | A hit costs |
//! |---|---|---|
//! | `MemoryStore` | one cache and its clones | one lookup and a clone |
//! | `redis.store(codec)` | all processes | one round trip |
//! | `redis.near(codec, capacity)` | all processes | one lookup and a clone |
//! | [`Composed`] | whoever shares its [`GenStore`] | a get from any [`Provider`], and a version check |
//!
//! # Features
//!
//! The default set needs no server and no runtime.
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `quick-cache` | yes | `MemoryStore`, `QuickCacheProvider` |
//! | `json` | yes | `codec::Json` |
//! | `msgpack`, `cbor`, `protobuf`, `raw`, `utf8` | | the other codecs |
//! | `size-limit`, `compression` | | the codec decorators |
//! | `redis` | | `Redis`, on the fred client |
//! | `redis-rs` | | `Redis`, on the redis-rs client; choose it with `RedisBuilder::client` |
//! | `postgres` | | `Postgres`, whose tables a cache can [follow](Builder::follows) |
//! | `tls` | | TLS to Redis and to PostgreSQL, through rustls |
//! | `state` | | `state`: values, counters and member sets with no database behind them |
//! | `uuid` | | `Uuid` as a [`Key`] |
//! | `tracing`, `metrics` | | `hooks::TracingHooks`, `hooks::MetricsHooks` |
//!
//! A feature stays with the version of the crate that it was released for: fred 10, redis-rs 1,
//! prost 0.14, tracing 0.1, metrics 0.25, uuid 1. An incompatible one will get a feature of its own.

#![cfg_attr(docsrs, feature(doc_cfg))]

pub use cascache_core::{
    Adder, AsKey, BatchEntries, BatchOutcome, Builder, Bytes, Cache, Changes, Clock, Codec,
    Colocated, Composed, Error, ErrorKind, Followable, GenStore, Holds, Hooks, IntoStore, Key,
    KeyMutator, KeyText, LocalGenStore, Lookup, Provider, SeedOnHit, SeedOnWrite, Sources, Stats,
    TakesLoader, Verdict, Version, WriteError, WriteOutcome, WriteReport, backend, untracked,
};
#[cfg(feature = "postgres")]
pub use cascache_postgres::{Postgres, PostgresBuilder, Table};
#[cfg(feature = "quick-cache")]
pub use cascache_quickcache::{MemoryStore, QuickCacheProvider};
#[cfg(any(feature = "redis", feature = "redis-rs"))]
pub use cascache_redis::{
    Credentials, Near, Redis, RedisBuilder, RedisProvider, RedisRecords, WeightedNear, client,
};
#[cfg(feature = "state")]
#[doc(inline)]
pub use cascache_state as state;

#[doc(inline)]
pub use cascache_codecs as codec;

/// Events: what a cache tells its operators.
pub mod hooks {
    pub use cascache_core::hooks::*;
    #[cfg(feature = "metrics")]
    pub use cascache_telemetry::MetricsHooks;
    #[cfg(feature = "tracing")]
    pub use cascache_telemetry::TracingHooks;
}
