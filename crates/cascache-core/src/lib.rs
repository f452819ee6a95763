//! The heart of cascache: [`Cache`], the compare-and-set logic and the traits that backends
//! implement. It has no runtime and does no I/O, so it works under any executor. While a caller
//! waits for another's load, a thread of its own keeps the time.
//!
//! **Once [`invalidate`](Cache::invalidate) has returned `Ok`, no read that starts afterwards
//! returns a value loaded before that call.** Every key has a *version*. A load takes the version
//! before it reads the database, its value is stored and served only under that version, and to
//! invalidate is to delete the version.
//!
//! ```
//! use cascache::{Cache, Error, WriteOutcome};
//!
//! async fn a_late_writer_loses(prices: &Cache<u32>) -> Result<(), Error> {
//!     let version = prices.snapshot_version("tea").await?;
//!     let old_price = 3; // read from the database
//!     prices.invalidate("tea").await?; // meanwhile, somebody commits a new price
//!     let outcome = prices.set_if_version("tea", old_price, version).await?;
//!     assert_eq!(outcome, WriteOutcome::VersionMismatch);
//!     Ok(())
//! }
//! ```
//!
//! A cache needs a store. Take one from `cascache-quickcache` or `cascache-redis`, or give
//! [`Composed`] a [`Provider`] of your own. The feature `uuid` makes `Uuid` a [`Key`].

#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod backend;
pub mod hooks;

mod allowance;
mod audit;
mod builder;
mod cache;
mod changes;
mod clock;
mod codec;
mod composed;
mod derived;
mod drops;
mod erased;
mod error;
mod flight;
mod follow;
mod future;
mod key;
mod load_times;
mod local;
mod metadata;
mod open_writes;
mod outcome;
mod saved;
mod scoped;
mod stats;
mod store;
mod sync;
mod timer;
mod ttl;
mod version;
mod watch;

#[cfg(test)]
mod shuttle_tests;

#[doc(no_inline)]
pub use backend::{Adder, GenStore, KeyMutator, Provider};
pub use builder::Builder;
pub use bytes::Bytes;
pub use cache::Cache;
pub use cache::derive::Sources;
pub use cache::guard::Verdict;
pub use changes::{Changes, Holds, WriteError};
pub use clock::Clock;
pub use codec::Codec;
pub use composed::{BatchEntries, Colocated, Composed, SeedOnHit, SeedOnWrite};
pub use derived::nesting::untracked;
pub use error::{Error, ErrorKind};
pub use follow::Followable;
#[doc(no_inline)]
pub use hooks::Hooks;
pub use key::{AsKey, Key, KeyText, TakesLoader};
pub use local::LocalGenStore;
pub use outcome::{BatchOutcome, Lookup, WriteOutcome, WriteReport};
pub use stats::Stats;
pub use store::IntoStore;
pub use version::Version;

/// Shared by the cascache crates, which are pinned to each other. Not part of the API.
#[doc(hidden)]
pub mod internal {
    pub use crate::allowance::{Meter, take_wait_for_load, unmetered};
    pub use crate::backend::cursor::{Bid, CursorStore, Duty, Seat};
    pub use crate::clock::{SystemClock, nanos};
    pub use crate::derived::SourceList;
    pub use crate::drops::{Drops, KeyGroup, Moment};
    pub use crate::follow::{Follower, FollowingCache, Gate};
    pub use crate::hooks::operation::{Ending, Operation, OperationKind, Watcher};
    pub use crate::key::{KeySpace, check_key, check_namespace};
    pub use crate::local::table::VersionTable;
    pub use crate::open_writes::StoreId;
    pub use crate::saved::{PemKind, decode_text, tidy_pem};
    pub use crate::store::{Filled, Levels, LocalValue, Store};
    pub use crate::sync::{Mutex, Sharded};
    pub use crate::timer::{Sleep, sleep, sleep_until, timeout_at, wake_at};
    pub use crate::version::TokenSequence;
}
