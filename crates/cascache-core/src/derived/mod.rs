//! Derived values: each is stored with the versions of what its loader read, its *sources*, and is
//! served only while all of those are still current.
//!
//! | File | Its job |
//! |---|---|
//! | `declared` | which caches may be sources |
//! | `recorder` | telling a running loader of the reads that its value depends on |
//! | `notes` | the versions that it has read |
//! | `nesting` | finding the loader that a read is made in |
//! | `check` | comparing the versions with the stores' at each read |
//! | `known` | starting that check before the value has come |
//! | `list` | the shortcut that spares a hit in process memory those lookups |

mod check;
mod declared;
mod known;
mod list;
pub(crate) mod nesting;
mod notes;
mod recorder;

pub(crate) use check::Freshness;
pub(crate) use declared::{Declared, Sourced};
pub(crate) use known::KnownSources;
pub use list::SourceList;
pub(crate) use notes::{Basis, Unstorable};
pub(crate) use recorder::{Audience, AuditRuns, Dependents, LoaderKind, Purpose, Recorder};
