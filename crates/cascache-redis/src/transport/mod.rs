//! Getting commands to the right primary, and their replies back, within a deadline.
//!
//! Each folder imports only from those above it here. A request goes the other way: [`Router::run`]
//! hands it to a primary, which sends it on its link.
//!
//! | Folder | Its job |
//! |---|---|
//! | [`request`] | what is asked and answered |
//! | [`link`] | one socket, opened and found fit |
//! | [`primary`] | one server's queues, pipelines and identity |
//! | [`routing`] | which server |

mod backoff;
mod link;
mod primary;
mod request;
mod routing;
mod runtime;
mod trace;

pub use backoff::Backoff;
pub(crate) use link::{AnyClient, Dialer};
pub(crate) use primary::MIN_MERGED_READS;
pub(crate) use request::{Answer, PerCall, Placeholder, Stamp};
pub use request::{Arg, Op, Script, SizeEstimate, number, unexpected};
pub use routing::{Console, Router, Scan};
pub(crate) use runtime::Runtime;
