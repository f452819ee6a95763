//! What a backend implements, and the types that those traits speak in.
//!
//! | Trait | Keeps | Joined by |
//! |---|---|---|
//! | [`Provider`], and optionally [`Adder`] | values, as bytes | [`Composed::new`](crate::Composed::new) |
//! | [`GenStore`] | versions | [`Composed::gen_store`](crate::Composed::gen_store) |
//! | [`KeyMutator`] | both, in one record | [`Colocated::new`](crate::Colocated::new) |
//!
//! Each has a conformance suite in `cascache-testkit`. Methods added in later releases will have
//! defaults.

pub(crate) mod cursor;
mod gen_store;
mod key_mutator;
mod provider;
mod scope;

pub(crate) use cursor::CursorStore;
pub use gen_store::{GenStore, Revocation, VersionState};
pub(crate) use key_mutator::Origin;
pub use key_mutator::{Fill, Found, Hit, Intent, KeyMutator};
pub use provider::{AddOutcome, Adder, CostInput, Entry, EntryKind, Provider, SetOutcome};
pub use scope::Scope;
pub(crate) use scope::Settings;

pub use crate::future::BoxFuture;
pub use crate::ttl::Ttl;
pub use crate::version::Token;
