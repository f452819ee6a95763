//! In-memory stores for cascache, on `quick_cache`.
//!
//! [`MemoryStore`] keeps typed values and is the fastest store. [`QuickCacheProvider`] keeps bytes,
//! for [`Composed`](cascache_core::Composed).
//!
//! ```
//! use cascache::{Cache, Error, MemoryStore};
//!
//! # futures_executor::block_on(async {
//! let prices: Cache<u32> = Cache::builder("price").build(MemoryStore::new(10_000))?;
//! prices.get_or_load("tea", || async { Ok::<_, Error>(3) }).await?;
//! assert_eq!(prices.get("tea").await?, Some(3));
//!
//! prices.invalidate("tea").await?;
//! assert_eq!(prices.get("tea").await?, None);
//! # Ok::<(), Error>(()) }).unwrap();
//! ```
//!
//! This crate has no features.

mod deadlines;
mod key;
mod map;
mod memory;
mod provider;
mod shards;

pub use memory::MemoryStore;
pub use provider::QuickCacheProvider;

/// Shared by the cascache crates, which are pinned to each other. Not part of the API.
#[doc(hidden)]
pub mod internal {
    pub use crate::map::{Evicted, ExpiringMap, Item};
    pub use crate::shards::{Capacity, Shard, Shards};
}
