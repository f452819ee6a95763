//! Getting commands to the right primary, and their replies back, within a deadline.
//!
//! | A request passes | Which |
//! |---|---|
//! | [`dispatch`] | splits it by size and by primary, and retries it |
//! | [`primary`] | puts it in one of two [`queues`], and keeps its deadline |
//! | [`driver`] | takes it off the queue when its [`window`] has room |
//! | [`pipeline`] | merges it with others into commands |
//! | [`probe`] | adds the question of who the server is, whose answer [`verifier`] judges |
//! | [`link`] | sends those on one socket, which [`dialer`] has opened |

mod backoff;
mod call;
mod console;
mod context;
mod dialer;
mod discovery;
mod dispatch;
mod driver;
mod fitness;
mod hints;
mod inheritance;
mod link;
mod op;
mod pipeline;
mod primary;
mod probe;
mod queues;
mod replication;
mod reply;
mod router;
mod runtime;
mod scan;
mod size;
mod slots;
mod stamp;
mod subscriptions;
mod topology;
mod trace;
mod verifier;
mod window;
mod writability;

pub use backoff::Backoff;
pub(crate) use call::{Answer, PerCall};
pub use console::Console;
pub(crate) use dialer::Dialer;
pub(crate) use link::AnyClient;
pub(crate) use op::Placeholder;
pub use op::{Arg, Op, Script, number};
pub(crate) use pipeline::MIN_MERGED_READS;
pub use reply::unexpected;
pub use router::Router;
pub(crate) use runtime::Runtime;
pub use scan::Scan;
pub use size::SizeEstimate;
pub(crate) use stamp::Stamp;
