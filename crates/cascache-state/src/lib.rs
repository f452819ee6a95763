//! Values, counters and member sets that have no database behind them.
//!
//! **Choose `Cache` for copies of data whose truth is elsewhere, and this crate for state that lives
//! in the cache itself:** a rate counter, a "first one wins" flag, the devices active on an
//! account. It does not make `Cache`'s promise. A process may read its own copy after another has
//! changed Redis, and state is lost when it is evicted, or dropped from a full queue.
//!
//! ```
//! use cascache::state::{MemberSets, Options};
//!
//! let devices = MemberSets::new(Options::new())?;
//! assert!(devices.admit("ada", "phone", 2).admitted);
//! assert!(devices.admit("ada", "laptop", 2).admitted);
//! assert!(!devices.admit("ada", "tablet", 2).admitted);
//! # Ok::<(), cascache::Error>(())
//! ```
//!
//! | State | In this process alone, with no `.await` | With Redis behind it |
//! |---|---|---|
//! | Typed values | [`Values`] | `RedisValues` |
//! | Integers and floats | [`Counters`] | `RedisCounters` |
//! | Sets of expiring members | [`MemberSets`] | `RedisMemberSets` |
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `redis` | no | the types with Redis behind them; choose the client in `cascache-redis` |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod counters;
mod member_set;
mod members;
mod options;
#[cfg(feature = "redis")]
mod redis;
mod table;
mod values;

pub use counters::{Counters, Number};
pub use member_set::{Added, Admission};
pub use members::MemberSets;
pub use options::{Expiry, Options};
#[cfg(feature = "redis")]
pub use redis::{Backing, Mode, RedisCounters, RedisMemberSets, RedisValues};
pub use table::Eviction;
pub use values::Values;
