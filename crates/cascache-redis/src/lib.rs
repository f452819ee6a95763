//! Redis and Valkey for cascache: the promise across processes.
//!
//! ```no_run
//! use cascache::codec::Json;
//! use cascache::{Cache, Redis};
//!
//! # async fn example() -> Result<(), cascache::Error> {
//! let redis = Redis::connect("redis://127.0.0.1:6379").await?;
//! let prices: Cache<u32> = Cache::builder("price").build(redis.store(Json))?;
//! let roles: Cache<Vec<String>> = Cache::builder("role").build(redis.near(Json, 100_000))?;
//! # Ok(()) }
//! ```
//!
//! It needs Redis 7 or Valkey, standalone, under Sentinel or as a Cluster. Connect within a
//! Tokio runtime that has I/O and timers; while that runs, the caches work under any executor.
//! With [`RedisBuilder::own_thread`] it needs no runtime of yours.
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `fred` | yes | the fred client, which [`Redis::connect`] uses |
//! | `redis-rs` | no | the redis-rs client, for [`RedisBuilder::client`] |
//! | `tls` | no | `rediss://` URLs, through rustls |
//! | `tracing` | no | a log of what happens to connections |

#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod client;
/// For `cascache-cli`, which is pinned to this crate. Not part of the API.
#[doc(hidden)]
pub mod operator;

mod board;
mod builder;
mod config;
mod handle;
mod near;
mod provider;
mod records;
mod transport;

pub use builder::RedisBuilder;
pub use config::Credentials;
pub use handle::Redis;
pub use near::{Near, WeightedNear};
pub use provider::RedisProvider;
pub use records::RedisRecords;

/// Shared by the cascache crates, which are pinned to each other. Not part of the API.
#[doc(hidden)]
pub mod internal {
    pub use crate::board::decode_any as decode_board_bytes;
    pub use crate::records::decode_any as decode_record;
    pub use crate::records::{Draining, WriteQueue};
    pub use crate::transport::{
        Arg, Backoff, Op, Router, Scan, Script, SizeEstimate, number, unexpected,
    };

    /// The connection under `redis`.
    pub fn router(redis: &crate::Redis) -> &Router {
        redis.backend.router()
    }

    /// Has [`Redis::close`](crate::Redis::close) wait for `queue`, for as long as that lives.
    pub fn drain_on_close(redis: &crate::Redis, queue: std::sync::Weak<dyn WriteQueue>) {
        redis.backend.drain_on_close(queue);
    }
}
