//! One record per key: its version, its value or its holds.

mod backend;
mod clear;
mod format;
mod lookup;
mod outbox;
mod revoke;
mod scripts;

use std::time::Duration;

use cascache_core::backend::{
    BoxFuture, Fill, Found, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use cascache_core::{Bytes, Error, GenStore, KeyMutator, WriteOutcome};
use cascache_wire::internal::Annotated;

pub(crate) use self::backend::Backend;
pub use self::format::decode_any;
use self::lookup::Want;
pub(crate) use self::lookup::discard_op;
use self::revoke::Origin;

use crate::board::Role;
use crate::transport::{Arg, Router, Script};

/// The records in Redis that hold each key's version: a [`GenStore`], and with the value beside the
/// version a [`KeyMutator`]. From [`Redis::gen_store`](crate::Redis::gen_store) and [`Redis::key_mutator`](crate::Redis::key_mutator).
#[derive(Debug, Clone)]
pub struct RedisRecords {
    backend: Backend,
    ttl: Ttl,
    role: Role,
}

impl RedisRecords {
    pub(crate) fn new(backend: Backend) -> Self {
        Self { ttl: Ttl::new(backend.router().options().max_load_time), backend, role: Role::Guest }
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

    /// Runs a script that answers with a number for each key. Keys whose invalidation this process
    /// still owes are left out, and get 0.
    async fn run_on_trusted<const N: usize>(
        &self,
        scope: &Scope,
        script: &'static Script,
        items: Vec<(&str, [Arg; N])>,
    ) -> Vec<Result<i64, Error>> {
        let mut results = vec![Ok(0); items.len()];
        let mut places = Vec::with_capacity(items.len());
        let trusted = items.into_iter().enumerate().filter_map(|(place, (key, args))| {
            (!self.backend.outbox().owes(scope.namespace(), key)).then(|| {
                places.push(place);
                (name(scope, key), args)
            })
        });
        let ops = self.router().spread(script, &[], trusted);
        for (place, answer) in places.into_iter().zip(self.router().run_by_key(ops).await) {
            results[place] = answer.and_then(|answer| answer.reply.into_int());
        }
        results
    }

    async fn states(
        &self,
        scope: &Scope,
        keys: &[&str],
        want: Want,
    ) -> Result<Vec<VersionState>, Error> {
        self.lookup(scope, keys, want).await.into_iter().map(|seen| Ok(seen?.state())).collect()
    }
}

/// The Redis key of the record of `key`.
fn name(scope: &Scope, key: &str) -> Bytes {
    scope.version_names().name(key).into()
}

/// The same for many keys, in one buffer.
fn names<'a>(scope: &'a Scope, keys: &'a [&str]) -> impl Iterator<Item = Bytes> + Send + 'a {
    let prefix = scope.version_names().prefix().as_bytes();
    let mut buffer = Vec::with_capacity(keys.iter().map(|key| prefix.len() + key.len()).sum());
    for key in keys {
        buffer.extend_from_slice(prefix);
        buffer.extend_from_slice(key.as_bytes());
    }
    let mut buffer = Bytes::from(buffer);
    keys.iter().map(move |key| buffer.split_to(prefix.len() + key.len()))
}

impl GenStore for RedisRecords {
    fn current<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(self.states(scope, keys, Want::Look))
    }

    fn reserve<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(self.states(scope, keys, Want::Version))
    }

    fn confirm<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        let items =
            versions.iter().map(|&(key, token, ttl)| (key, [token.into(), ttl.into()])).collect();
        Box::pin(async {
            let results = self.run_on_trusted(scope, &scripts::CONFIRM, items).await;
            results.into_iter().map(|result| Ok(result? == 1)).collect()
        })
    }

    fn revoke<'a>(
        &'a self,
        scope: &'a Scope,
        what: Revocation<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let origin = Origin { scope: scope.clone(), role: self.role.clone() };
        Box::pin(self.backend.shared.revoke(origin, what))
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
            let want = if intent == Intent::Load { Want::Claim } else { Want::Look };
            let mut seen = self.lookup(scope, keys, want).await;
            if want == Want::Claim && !lookup::awaited(scope, &seen).is_empty() {
                self.router().within(self.await_other_loads(scope, keys, &mut seen)).await;
            }
            seen.into_iter().map(|seen| seen.map_or_else(Found::Failed, Found::from)).collect()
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
            Ok((fill.key, [Bytes::from(frame).into(), fill.ttl.into()]))
        };
        let items: Result<Vec<_>, Error> = fills.iter().map(item).collect();
        Box::pin(async {
            let results = match items {
                Ok(items) => self.run_on_trusted(scope, &scripts::FILL, items).await,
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

    fn keeps_metadata(&self) -> bool {
        true
    }

    fn abandon(&self, scope: &Scope, loads: &[(&str, Token)]) {
        let items = loads.iter().map(|&(key, token)| (name(scope, key), [token.into()]));
        let ops = self.router().spread(&scripts::UNCLAIM, &[], items);
        let backend = self.backend.clone();
        // If this fails, other processes only wait out their `load_wait`.
        self.router().spawn(async move { drop(backend.router().run(ops).await) });
    }
}
