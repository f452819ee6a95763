//! Options, URLs, addresses and credentials.

mod address;
mod credentials;
mod options;
mod server;
mod target;
mod tls;
mod url;

pub(crate) use address::Address;
pub(crate) use credentials::CredentialSource;
pub use credentials::Credentials;
pub(crate) use options::{Options, Stamps};
pub use server::Server;
#[cfg(any(feature = "fred", feature = "redis-rs"))]
pub(crate) use target::tls_is_not_built_in;
pub(crate) use target::{Deployment, Target};
pub(crate) use tls::Tls;
