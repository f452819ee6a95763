//! Stores joined from the extension traits.

mod batch;
mod colocated;
mod flaw;
mod options;
mod read;
mod write;

use std::fmt;
use std::marker::PhantomData;

use cascache_wire::internal::Annotated;
use futures_util::future::join_all;

pub use self::colocated::Colocated;
pub use self::options::{BatchEntries, SeedOnHit, SeedOnWrite};
use crate::backend::{
    BoxFuture, CursorStore, Fill, Found, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use crate::hooks::EventKind;
use crate::key::KeySpace;
use crate::open_writes::StoreId;
use crate::store::{Filled, Levels, Store};
use crate::{Codec, Error, ErrorKind, GenStore, IntoStore, LocalGenStore, Provider, WriteOutcome};

/// How many calls to a provider one operation has under way at once.
const CONCURRENT_CALLS: usize = 512;

/// A store of values in any [`Provider`], through a [`Codec`], with versions in any [`GenStore`].
///
/// By default the versions are this cache's own, shared only with its clones. Caches that must
/// invalidate each other need a [shared gen store](Self::gen_store), whether or not they share the
/// provider.
///
/// ```
/// # use cascache::{Cache, Codec, Composed, Error, GenStore, Provider};
/// # fn example(provider: impl Provider, codec: impl Codec<u32>, versions: impl GenStore) -> Result<(), Error> {
/// let stock = Cache::builder("stock").build(Composed::new(provider, codec).gen_store(versions))?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Composed<C> {
    provider: Box<dyn Provider>,
    codec: C,
    gen_store: Box<dyn GenStore>,
    batch_entries: Option<BatchEntries>,
}

impl<C> Composed<C> {
    /// Values in `provider`, encoded by `codec`, with versions in a [`LocalGenStore`].
    pub fn new(provider: impl Provider, codec: C) -> Self {
        let gen_store = Box::new(LocalGenStore::default());
        Self { provider: Box::new(provider), codec, gen_store, batch_entries: None }
    }

    /// Keeps the versions in `gen_store`.
    pub fn gen_store(self, gen_store: impl GenStore) -> Self {
        Self { gen_store: Box::new(gen_store), ..self }
    }

    /// Turns batch entries on. They are off by default.
    pub fn batch_entries(self, options: BatchEntries) -> Self {
        Self { batch_entries: Some(options), ..self }
    }
}

impl<V: Send + Sync + 'static, C: Codec<V>> IntoStore<V> for Composed<C> {
    fn into_store(self, scope: Scope) -> Result<Box<dyn Store<V>>, Error> {
        if let Some(options) = &self.batch_entries {
            options.ttl.map(|ttl| Ttl::from_option("BatchEntries::ttl", ttl)).transpose()?;
            if options.seed_on_hit == SeedOnHit::IfMissing && self.provider.adder().is_none() {
                let requirement = "can be `IfMissing` only if the provider has an `Adder`";
                return Err(Error::bad_option("seed_on_hit", requirement));
            }
        }
        Ok(Box::new(ComposedStore {
            single_names: KeySpace::new("cas:v1:val:s", scope.namespace()),
            batch_names: KeySpace::new("cas:v1:val:b", scope.namespace()),
            parts: self,
            scope,
            value: PhantomData,
        }))
    }
}

impl<C> fmt::Debug for Composed<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Composed")
            .field("batch_entries", &self.batch_entries)
            .finish_non_exhaustive()
    }
}

struct ComposedStore<V, C> {
    parts: Composed<C>,
    scope: Scope,
    single_names: KeySpace,
    batch_names: KeySpace,
    value: PhantomData<fn(V) -> V>,
}

impl<V: Send + Sync + 'static, C: Codec<V>> Store<V> for ComposedStore<V, C> {
    fn read<'a>(&'a self, keys: &'a [&'a str], intent: Intent) -> BoxFuture<'a, Vec<Found<V>>> {
        Box::pin(self.read_values(keys, intent))
    }

    fn levels(&self) -> Levels {
        Levels {
            pending_invalidations: self.parts.gen_store.pending_invalidations(&self.scope),
            near_copies: 0,
        }
    }

    fn shared_cursor(&self) -> Option<Box<dyn CursorStore>> {
        self.parts.gen_store.shared_cursor(&self.scope)
    }

    fn id(&self) -> Option<StoreId> {
        self.parts.gen_store.store_id()
    }

    fn is_shared(&self) -> bool {
        self.parts.gen_store.is_shared()
    }

    fn versions_outlive_values(&self) -> bool {
        true
    }

    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(async { one_each(self.parts.gen_store.current(&self.scope, keys).await?, keys) })
    }

    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        // A value has a TTL of its own in the provider, which this does not touch.
        Box::pin(async { self.parts.gen_store.confirm(&self.scope, versions).await.map(drop) })
    }

    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(async { one_each(self.parts.gen_store.reserve(&self.scope, keys).await?, keys) })
    }

    fn fill<'a>(&'a self, fills: &'a [Fill<'a, V>]) -> BoxFuture<'a, Filled> {
        Box::pin(self.write_values(fills))
    }

    fn revoke<'a>(&'a self, what: Revocation<'a>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.parts.gen_store.revoke(&self.scope, what).await?;
            // The values are dead already. Deleting them only frees their room.
            let deletions = match what {
                Revocation::Versions(versions) => {
                    concurrently(versions.iter().map(|dead| self.delete_under(*dead)).collect())
                        .await
                }
                _ => concurrently(what.keys().iter().map(|key| self.delete(key)).collect()).await,
            };
            self.report_failure(deletions);
            Ok(())
        })
    }

    fn close(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            let versions = self.parts.gen_store.close(&self.scope).await;
            versions.and(self.parts.provider.close().await)
        })
    }
}

impl<V, C> ComposedStore<V, C> {
    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.parts.provider.delete(&self.single_names.name(key)).await
    }

    async fn delete_under(&self, (key, token): (&str, Token)) -> Result<(), Error> {
        let name = self.single_names.name(key);
        match self.parts.provider.get(&name).await? {
            Some(bytes)
                if Annotated::decode(&bytes).is_ok_and(|it| it.version == token.to_bits()) =>
            {
                self.parts.provider.delete_if(&name, &bytes).await
            }
            _ => Ok(()),
        }
    }

    /// Reports the first failure of provider calls whose outcome changes nothing for the caller.
    fn report_failure<T>(&self, results: impl IntoIterator<Item = Result<T, Error>>) {
        if let Some(error) = results.into_iter().find_map(Result::err) {
            self.scope.report(EventKind::StoreError, &error);
        }
    }
}

/// Runs `calls` in bounded groups, so that a remote provider can pipeline them.
async fn concurrently<F: Future>(calls: Vec<F>) -> Vec<F::Output> {
    let mut outputs = Vec::with_capacity(calls.len());
    let mut calls = calls.into_iter();
    while calls.len() > 0 {
        outputs.extend(join_all(calls.by_ref().take(CONCURRENT_CALLS)).await);
    }
    outputs
}

/// Answers are matched to keys by position, so a backend that miscounts cannot be believed.
fn one_each<T, K>(answers: Vec<T>, keys: &[K]) -> Result<Vec<T>, Error> {
    if answers.len() != keys.len() {
        let message = format!("a backend gave {} answers for {} keys", answers.len(), keys.len());
        return Err(Error::new(ErrorKind::Backend, message));
    }
    Ok(answers)
}

/// Gives a version to the keys at `places`, which were missed without one, so that they can be loaded.
async fn reserve_missing<V>(
    versions: &dyn GenStore,
    scope: &Scope,
    keys: &[&str],
    answers: &mut [Found<V>],
    places: Vec<usize>,
) {
    if places.is_empty() {
        return;
    }
    let keys: Vec<_> = places.iter().map(|place| keys[*place]).collect();
    match versions.reserve(scope, &keys).await.and_then(|states| one_each(states, &keys)) {
        Ok(states) => {
            for (place, state) in places.into_iter().zip(states) {
                answers[place] = state.into();
            }
        }
        Err(error) => scope.report(EventKind::VersionStoreError, &error),
    }
}

/// One outcome for each payload: its encoding error, or else the next of `written`.
fn interleave(
    payloads: Vec<Result<Vec<u8>, Error>>,
    written: Vec<Result<WriteOutcome, Error>>,
) -> Vec<Result<WriteOutcome, Error>> {
    let mut written = written.into_iter();
    let outcome =
        |payload: Result<_, _>| payload.map_or_else(|error| Some(Err(error)), |_| written.next());
    payloads.into_iter().filter_map(outcome).collect()
}
