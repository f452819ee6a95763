//! PostgreSQL for cascache: the database says what has changed, so no code of yours has to.
//!
//! Start at [`Postgres`]. It needs PostgreSQL 14 or later, the rights of the tables' owner, and no
//! server setting. The application may use any driver.
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `tls` | no | TLS, through rustls |

#![cfg_attr(docsrs, feature(doc_cfg))]

/// For `cascache-cli`, which is pinned to this crate. Not part of the API.
#[doc(hidden)]
pub mod operator;

mod builder;
mod connection;
mod cursor;
mod database;
mod follower;
mod handle;
mod log;
mod migration;
mod options;
mod spec;
mod table;

pub use builder::PostgresBuilder;
pub use handle::Postgres;
pub use table::Table;
