//! A store over a [`KeyMutator`].

use std::fmt;
use std::marker::PhantomData;

use super::flaw::Flaw;
use super::{interleave, one_each, reserve_missing};
use crate::backend::{
    BoxFuture, CursorStore, Fill, Found, Hit, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use crate::hooks::EventKind;
use crate::open_writes::StoreId;
use crate::store::{Filled, Levels, Store};
use crate::{Bytes, Codec, Error, IntoStore, KeyMutator};

/// A store whose values sit in one record with their versions: a [`KeyMutator`] and a [`Codec`].
///
/// Where [`Composed`](crate::Composed) asks a provider and a gen store, this asks once.
///
/// ```
/// # use cascache::{Cache, Codec, Colocated, Error, KeyMutator};
/// # fn example(records: impl KeyMutator, codec: impl Codec<u32>) -> Result<(), Error> {
/// let stock = Cache::builder("stock").build(Colocated::new(records, codec))?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Colocated<C> {
    records: Box<dyn KeyMutator>,
    codec: C,
}

impl<C> Colocated<C> {
    /// Values and versions in `records`, encoded by `codec`.
    pub fn new(records: impl KeyMutator, codec: C) -> Self {
        Self { records: Box::new(records), codec }
    }
}

impl<V: Send + Sync + 'static, C: Codec<V>> IntoStore<V> for Colocated<C> {
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error> {
        let Self { records, codec } = self;
        if scope.uses_metadata() && !records.keeps_metadata() {
            let option = if scope.has_sources() { "source" } else { "schema" };
            return Err(Error::bad_option(
                option,
                "needs a `KeyMutator` whose `keeps_metadata` is true",
            ));
        }
        Ok(Box::new(ColocatedStore { records, codec, scope, value: PhantomData }))
    }
}

impl<C> fmt::Debug for Colocated<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Colocated").finish_non_exhaustive()
    }
}

struct ColocatedStore<V, C> {
    records: Box<dyn KeyMutator>,
    codec: C,
    scope: Scope,
    value: PhantomData<fn(V) -> V>,
}

impl<V: Send + Sync + 'static, C: Codec<V>> ColocatedStore<V, C> {
    /// Decodes the records that `read` finds for `keys`.
    async fn decode(
        &self,
        keys: &[&str],
        intent: Intent,
        read: BoxFuture<'_, Vec<Found<Bytes>>>,
    ) -> Vec<Found<V>> {
        let scope = &self.scope;
        let records = match one_each(read.await, keys) {
            Ok(records) => records,
            Err(error) => return keys.iter().map(|_| Found::Failed(error.clone())).collect(),
        };
        let mut places = Vec::new();
        let mut undecodable = Vec::new();
        let decode = |(place, found)| match found {
            Found::Hit(hit @ Hit { token, .. }) => self.open(hit).map_or_else(
                |flaw| {
                    flaw.report(scope, keys[place]);
                    places.push(place);
                    undecodable.push((keys[place], token));
                    Found::Miss(None)
                },
                Found::Hit,
            ),
            Found::Miss(version) => Found::Miss(version),
            Found::Held => Found::Held,
            Found::Failed(error) => Found::Failed(error),
        };
        // `collect` would shrink the old allocation, which is slower than a new one.
        let mut answers = Vec::with_capacity(records.len());
        answers.extend(records.into_iter().enumerate().map(decode));

        if !undecodable.is_empty() {
            if let Err(error) = self.revoke(Revocation::Versions(&undecodable)).await {
                scope.report(EventKind::StoreError, &error);
            } else if intent == Intent::Load {
                reserve_missing(&*self.records, scope, keys, &mut answers, places).await;
            }
        }
        answers
    }

    fn open(&self, hit: Hit<Bytes>) -> Result<Hit<V>, Flaw> {
        self.scope.check_metadata(&hit.metadata)?;
        Ok(Hit {
            metadata: hit.metadata,
            remaining: hit.remaining,
            ..Hit::new(self.codec.decode(hit.value)?, hit.token)
        })
    }

    async fn write_values(&self, fills: &[Fill<'_, V>]) -> Filled {
        let encode = |fill: &Fill<'_, V>| self.scope.encode(&self.codec, fill.value);
        let payloads: Vec<_> = fills.iter().map(encode).collect();
        let mut encoded = Vec::with_capacity(fills.len());
        for (fill, payload) in fills.iter().zip(&payloads) {
            if let Ok(payload) = payload {
                let plain = Fill::new(fill.key, &payload[..], fill.token, fill.ttl);
                encoded.push(Fill { metadata: fill.metadata, ..plain });
            }
        }
        let written = one_each(self.records.fill(&self.scope, &encoded).await, &encoded)
            .unwrap_or_else(|error| vec![Err(error); encoded.len()]);
        interleave(payloads, written).into_iter().collect()
    }
}

impl<V: Send + Sync + 'static, C: Codec<V>> Store<V> for ColocatedStore<V, C> {
    fn read<'a>(&'a self, keys: &'a [&'a str], intent: Intent) -> BoxFuture<'a, Vec<Found<V>>> {
        Box::pin(self.decode(keys, intent, self.records.read(&self.scope, keys, intent)))
    }

    fn retire_and_read<'a>(
        &'a self,
        versions: &'a [(&'a str, Token)],
    ) -> Option<BoxFuture<'a, Vec<Found<V>>>> {
        let read = self.records.retire_and_read(&self.scope, versions)?;
        let keys: Vec<_> = versions.iter().map(|(key, _)| *key).collect();
        Some(Box::pin(async move { self.decode(&keys, Intent::Load, read).await }))
    }

    fn levels(&self) -> Levels {
        Levels {
            pending_invalidations: self.records.pending_invalidations(&self.scope),
            near_copies: 0,
        }
    }

    fn shared_cursor(&self) -> Option<Box<dyn CursorStore>> {
        self.records.shared_cursor(&self.scope)
    }

    fn id(&self) -> Option<StoreId> {
        self.records.store_id()
    }

    fn is_shared(&self) -> bool {
        self.records.is_shared()
    }

    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(async { one_each(self.records.current(&self.scope, keys).await?, keys) })
    }

    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.records.keep_versions(&self.scope, versions)
    }

    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(async { one_each(self.records.reserve(&self.scope, keys).await?, keys) })
    }

    fn fill<'a>(&'a self, fills: &'a [Fill<'a, V>]) -> BoxFuture<'a, Filled> {
        Box::pin(self.write_values(fills))
    }

    fn revoke<'a>(&'a self, what: Revocation<'a>) -> BoxFuture<'a, Result<(), Error>> {
        self.records.revoke(&self.scope, what)
    }

    fn abandon(&self, loads: &[(&str, Token)]) {
        self.records.abandon(&self.scope, loads);
    }

    fn close(&self) -> BoxFuture<'_, Result<(), Error>> {
        self.records.close(&self.scope)
    }
}
