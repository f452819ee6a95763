//! One record per key: its version, its value or its holds.

mod backend;
mod board_search;
mod churn;
mod claims;
mod clear;
mod cursor;
mod end_versions;
mod format;
mod inspect;
mod invalidate;
mod lookup;
mod misses;
mod outbox;
mod scripts;
mod searches;
mod versions;

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{
    BoxFuture, Fill, Found, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use cascache_core::internal::{CursorStore, StoreId};
use cascache_core::{Bytes, Error, GenStore, KeyMutator, WriteOutcome};
use cascache_wire::internal::Annotated;
use smallvec::SmallVec;

pub(crate) use self::backend::Backend;
pub use self::backend::{Draining, WriteQueue};
use self::churn::Churn;
use self::cursor::SharedCursor;
pub use self::format::decode_any;
pub use self::inspect::{Contents, InspectedSource, Inspection, Value};
pub(crate) use self::lookup::discard_op;
use self::lookup::{Seen, Via, Want};
use self::misses::RecentMisses;
pub(crate) use self::outbox::Failovers;
use self::outbox::Invalidator;
pub(crate) use self::versions::Timed;

use crate::board::Role;
use crate::transport::{Op, PerCall, Router, SizeEstimate};

/// The records in Redis that hold each key's version: a [`GenStore`], and with the value beside the
/// version a [`KeyMutator`]. From [`Redis::gen_store`](crate::Redis::gen_store) and [`Redis::key_mutator`](crate::Redis::key_mutator).
#[derive(Debug, Clone)]
pub struct RedisRecords {
    backend: Backend,
    ttl: Ttl,
    role: Role,
    sizes: Arc<SizeEstimate>,
    misses: Arc<RecentMisses>,
    churn: Arc<Churn>,
}

impl RedisRecords {
    pub(crate) fn new(backend: Backend) -> Self {
        Self {
            ttl: Ttl::new(backend.router().options().max_load_time),
            backend,
            role: Role::Guest,
            sizes: Arc::default(),
            misses: Arc::default(),
            churn: Arc::default(),
        }
    }

    /// How long a new version is kept: by default the connection's
    /// [`max_load_time`](crate::RedisBuilder::max_load_time). Storing a value under it extends that
    /// to the value's TTL.
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Ttl::new(ttl), ..self }
    }

    pub(crate) fn with_role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    fn router(&self) -> &Router {
        self.backend.router()
    }

    /// A near cache must know how long each record has left, which only the script tells.
    fn via(&self) -> Via<'static> {
        if let Role::Member(_) = self.role { Via::Script } else { Via::Get }
    }

    /// Runs the op of each key, which answers with a number. A key whose invalidation is pending is
    /// left out, and gets 0.
    async fn run_unless_pending(
        &self,
        scope: &Scope,
        ops: Vec<(&str, Op)>,
    ) -> Vec<Result<i64, Error>> {
        let mut results = vec![Ok(0); ops.len()];
        let is_trusted = |key| !self.backend.outbox().is_pending(scope.namespace(), key);
        let trusted = ops.into_iter().enumerate().filter(|(_, (key, _))| is_trusted(key));
        let (places, ops): (Vec<_>, Vec<_>) = trusted.map(|(place, (_, op))| (place, op)).unzip();
        for (place, answer) in places.into_iter().zip(self.router().run(ops).await) {
            results[place] = answer.and_then(|answer| answer.reply.into_int());
        }
        results
    }
}

fn found(seen: PerCall<Result<Seen, Error>>) -> Vec<Found<Bytes>> {
    seen.into_iter().map(|seen| seen.map_or_else(Found::Failed, Found::from)).collect()
}

fn states(versions: Result<Vec<Timed>, Error>) -> Result<Vec<VersionState>, Error> {
    Ok(versions?.into_iter().map(|(state, _)| state).collect())
}

/// The Redis key of the record of `key`.
fn name(scope: &Scope, key: &str) -> Bytes {
    scope.version_names().name(key).into()
}

/// The same for many keys, in one buffer.
fn names<'a>(
    scope: &'a Scope,
    keys: impl Iterator<Item = &'a str> + Clone,
) -> impl Iterator<Item = Bytes> {
    let prefix = scope.version_names().prefix().as_bytes();
    let mut buffer =
        SmallVec::<[u8; 64]>::with_capacity(keys.clone().map(|key| prefix.len() + key.len()).sum());
    for key in keys.clone() {
        buffer.extend_from_slice(prefix);
        buffer.extend_from_slice(key.as_bytes());
    }
    let mut buffer = Bytes::from_owner(buffer);
    keys.map(move |key| buffer.split_to(prefix.len() + key.len()))
}

impl GenStore for RedisRecords {
    fn current<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(async { states(self.versions(scope, keys).await) })
    }

    fn reserve<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(async { states(self.reserve_versions(scope, keys).await) })
    }

    fn confirm<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        let confirm = |&(key, token, ttl): &(&'a str, Token, Ttl)| {
            (key, Op::per_key(&scripts::CONFIRM, name(scope, key), [token.into(), ttl.into()]))
        };
        let ops = versions.iter().map(confirm).collect();
        Box::pin(async {
            let results = self.run_unless_pending(scope, ops).await;
            results.into_iter().map(|result| Ok(result? == 1)).collect()
        })
    }

    fn revoke<'a>(
        &'a self,
        scope: &'a Scope,
        what: Revocation<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let invalidator = Invalidator { scope: scope.clone(), role: self.role.clone() };
        Box::pin(self.backend.shared.revoke(invalidator, what))
    }

    fn pending_invalidations(&self, scope: &Scope) -> usize {
        self.backend.outbox().count(scope.namespace())
    }

    fn store_id(&self) -> Option<StoreId> {
        Some(self.router().target().id())
    }

    fn shared_cursor(&self, scope: &Scope) -> Option<Box<dyn CursorStore>> {
        Some(Box::new(SharedCursor::new(self.backend.clone(), scope)))
    }

    fn close<'a>(&'a self, scope: &'a Scope) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.backend.close_namespace(scope.namespace()))
    }
}

impl KeyMutator for RedisRecords {
    fn read<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
        intent: Intent,
    ) -> BoxFuture<'a, Vec<Found<Bytes>>> {
        Box::pin(async move {
            let seen = match intent {
                Intent::Load => self.lookup_or_claim(scope, keys, self.via_to_load()).await,
                _ => self.lookup(scope, keys, Want::Look, self.via()).await,
            };
            found(seen)
        })
    }

    fn fill<'a>(
        &'a self,
        scope: &'a Scope,
        fills: &'a [Fill<'a, [u8]>],
    ) -> BoxFuture<'a, Vec<Result<WriteOutcome, Error>>> {
        let item = |fill: &Fill<'a, [u8]>| {
            let frame = Annotated {
                version: fill.token.to_bits(),
                metadata: fill.metadata,
                payload: fill.value,
            };
            let frame = frame.encode().map_err(Error::of_frame)?;
            let args = [Bytes::from(frame).into(), fill.ttl.into()];
            Ok((fill.key, Op::per_key(&scripts::FILL, name(scope, fill.key), args)))
        };
        self.sizes
            .observe(fills.len(), fills.iter().map(|it| it.value.len() + it.metadata.len()).sum());
        let items: Result<Vec<_>, Error> = fills.iter().map(item).collect();
        Box::pin(async {
            let results = match items {
                Ok(items) => self.run_unless_pending(scope, items).await,
                Err(error) => return vec![Err(error); fills.len()],
            };
            let outcome = |result| match result {
                1 => WriteOutcome::Stored,
                0 => WriteOutcome::VersionMismatch,
                _ => WriteOutcome::Rejected,
            };
            results.into_iter().map(|result| result.map(outcome)).collect()
        })
    }

    fn keep_versions<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        let keep = |&(key, token, ttl): &(&str, Token, Ttl)| {
            Op::per_key(&scripts::KEEP, name(scope, key), [token.into(), ttl.into()])
        };
        Box::pin(self.router().run_all(versions.iter().map(keep).collect()))
    }

    fn retire_and_read<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token)],
    ) -> Option<BoxFuture<'a, Vec<Found<Bytes>>>> {
        Some(Box::pin(async {
            let keys: Vec<_> = versions.iter().map(|(key, _)| *key).collect();
            found(self.lookup_or_claim(scope, &keys, Via::Retiring(versions)).await)
        }))
    }

    fn keeps_metadata(&self) -> bool {
        true
    }

    fn abandon(&self, scope: &Scope, loads: &[(&str, Token)]) {
        self.unclaim(scope, loads.iter().copied());
    }
}
