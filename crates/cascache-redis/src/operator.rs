use cascache_core::Error;
use cascache_core::backend::{Scope, VersionState};

use crate::board::{Board, Role};
pub use crate::board::{ListedNode, Listing};
use crate::handle::Redis;
use crate::records::RedisRecords;
pub use crate::records::{Contents, InspectedSource, Inspection, Value};
pub use crate::transport::Console;

/// Records whose invalidations keep the whole promise towards near nodes, though they are no node.
pub fn records(redis: &Redis) -> RedisRecords {
    redis.key_mutator().with_role(Role::Operator)
}

/// The record of `key`, which stays as it is.
pub async fn inspect(redis: &Redis, namespace: &str, key: &str) -> Result<Inspection, Error> {
    redis.key_mutator().inspect(&Scope::new(namespace), key).await
}

/// Whether each key has a record that counts. Changes nothing.
pub async fn have_records(redis: &Redis, scope: &Scope, keys: &[&str]) -> Result<Vec<bool>, Error> {
    let versions = redis.key_mutator().versions_by_script(scope, keys).await?;
    Ok(versions.into_iter().map(|(state, _)| state != VersionState::Absent).collect())
}

/// The board of `namespace`, if it has one.
pub async fn board(redis: &Redis, namespace: &str) -> Result<Option<Listing>, Error> {
    Board::of(redis.backend.router(), &Scope::new(namespace)).list().await
}

/// How many records `clear` has deleted on this connection so far.
pub fn cleared(redis: &Redis) -> usize {
    redis.backend.cleared()
}

/// One for each primary, whether it can be reached or not.
pub async fn consoles(redis: &Redis) -> Result<Vec<Console>, Error> {
    redis.backend.router().consoles().await
}
