//! What is asked of Redis, and what it answers. Nothing here does I/O.

mod call;
mod op;
mod quirks;
mod reply;
mod size;
mod stamp;

pub(crate) use call::{Answer, PerCall};
pub(super) use call::{Call, Outcome, Request, Route, ScriptBy, weight_of};
pub(crate) use op::Placeholder;
pub(super) use op::{Action, ScriptKind, token_bytes};
pub use op::{Arg, Op, Script, number};
pub(super) use quirks::Quirks;
pub(super) use reply::CHECK_CREDENTIALS;
pub use reply::unexpected;
pub(super) use size::MAX_WEIGHT;
pub use size::SizeEstimate;
pub(crate) use stamp::Stamp;
pub(super) use stamp::{Identity, ServerRole, hello_field, info_field, not_the_primary};
