//! One socket to one server: opened by the [`dialer`], and found fit for use.

mod context;
mod dialer;
mod fitness;
mod hints;
pub(super) mod inheritance;
mod socket;
pub(super) mod writability;

pub(super) use context::Context;
pub(super) use dialer::DialFor;
pub(crate) use dialer::Dialer;
pub(super) use fitness::hidden_shards;
pub(crate) use socket::AnyClient;
pub(super) use socket::{Link, timed_out};
