//! Tools for testing cascache backends, and programs that use cascache.
//!
//! ```
//! use cascache_core::LocalGenStore;
//! use cascache_testkit::conformance;
//!
//! futures_executor::block_on(conformance::gen_store(&LocalGenStore::default()));
//! ```
//!
//! Everything here panics on failure, as a test should.
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `servers` | no | private Redis servers on loopback and a faulty proxy (Unix only) |

#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod conformance;
#[cfg(feature = "servers")]
pub mod servers;

mod clock;
mod events;
mod history;

pub use clock::TestClock;
pub use events::EventLog;
pub use history::History;
