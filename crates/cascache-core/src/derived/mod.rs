//! Derived values: each is stored with the versions of what its loader read, its *sources*, and is
//! served only while all of those are still current.
//!
//! | File | Its job |
//! |---|---|
//! | `declared` | which caches may be sources |
//! | `recorder` | noting the versions that a loader reads |
//! | `check` | comparing them with the stores' at each read |
//! | `list` | sparing a hit in process memory the lookups |

mod check;
mod declared;
mod list;
mod recorder;

pub(crate) use check::Verdict;
pub(crate) use declared::{Declared, Sourced};
pub use list::SourceList;
pub(crate) use recorder::{Basis, Recorder, Unstorable};
