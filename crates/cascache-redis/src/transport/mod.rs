//! Getting commands to the right primary, and their replies back, within a deadline.
//!
//! A [`Router`] sends each [`Op`] to the node that owns its key. A node's task merges whatever is
//! queued into one pipeline on one link, and in the same pipeline asks the server who it is.

mod discovery;
mod dispatch;
mod layout;
mod link;
mod node;
mod nodes;
mod op;
mod pipeline;
mod reply;
mod router;
mod scan;
mod stamp;

pub(crate) use layout::SLOTS;
pub(crate) use link::{AnyClient, Dialer, Link};
pub(crate) use op::{Answer, Placeholder};
pub use op::{Arg, Op, Script, number};
pub use reply::unexpected;
pub use router::Router;
pub use scan::Scan;
pub(crate) use stamp::Stamp;
