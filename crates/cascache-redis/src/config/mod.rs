//! Options, URLs, addresses and credentials.

mod options;
mod server;
mod target;

pub(crate) use options::{Options, Stamps};
pub use server::Server;
pub(crate) use server::{Address, Credentials, Tls};
#[cfg(any(feature = "fred", feature = "redis-rs"))]
pub(crate) use target::tls_is_not_built_in;
pub(crate) use target::{Deployment, Target};
