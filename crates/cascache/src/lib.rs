//! A cache for data where "usually fresh" is not good enough: permissions, prices, stock.
//!
//! **Once [`invalidate`](Cache::invalidate) has returned `Ok`, no later read in any process that
//! shares the store returns an older value. What cannot be proven current is a miss.**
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
