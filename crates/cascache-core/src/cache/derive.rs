//! Reads that derive what they miss from other caches.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::load::Reader;
use super::misses::Need;
use super::{Core, only};
use crate::audit::Sample;
use crate::backend::VersionState;
use crate::derived::{Dependents, LoaderKind, Recorder, Unstorable, nesting};
use crate::key::{KeyList, KeyText};
use crate::{AsKey, Cache, Key};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// [`get_or_load`](Self::get_or_load) for a value that is built from other cached values.
    ///
    /// The version of each source that `loader` reads is stored with the value, and every read checks
    /// it. So **invalidating a source ends every value derived from it**, in every process, and its
    /// writer needs to know none of them. Declare each source with
    /// [`Builder::source`](crate::Builder::source).
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn read_group_of(_: &str) -> Result<String, Error> { Ok("admins".into()) }
    /// # async fn read_grants(_: &str) -> Result<Vec<String>, Error> { Ok(vec![]) }
    /// # async fn example(users: Cache<String>, groups: Cache<Vec<String>>, rights: Cache<Vec<String>>) -> Result<(), Error> {
    /// let found = rights.get_or_derive("42", async |sources| {
    ///     let group = sources.get_or_load(&users, "42", || read_group_of("42")).await?;
    ///     sources.get_or_load(&groups, &group, || read_grants(&group)).await
    /// }).await?;
    ///
    /// groups.invalidate("admins").await?; // also ends the rights of all its members
    /// # Ok(()) }
    /// ```
    ///
    /// The value is returned but not stored if a source had no version (it is held, disabled or out of
    /// reach) or changed meanwhile. The same goes, with an event that says what to do, if `Sources` is
    /// given a cache that is not declared, if a read is left unfinished, or if there are more than 4,096.
    ///
    /// # Errors
    ///
    /// Only the error of this caller's own loader.
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_load`](Self::get_or_load).
    pub async fn get_or_derive<E, F, Fut>(&self, key: &K, loader: F) -> Result<V, E>
    where
        F: FnOnce(Sources) -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let sample = self.0.draw_sample();
        if sample == Sample::Spared
            && let Some(value) = self.peek(key)
        {
            return Ok(value);
        }
        self.0.get_or_derive(key, loader, self.0.reader(sample, None)).await
    }
}

/// What the loader of [`get_or_derive`](Cache::get_or_derive) reads through. Clones are cheap, and may
/// go to other tasks.
///
/// Each read makes its keys sources of the value, also if it finds no row, fails or is cancelled.
///
/// A read of a declared source counts too if the loader makes it directly, in a function of your own,
/// say. But a task that the loader spawns must use this, and so must [`depend_on`](Self::depend_on).
#[derive(Clone)]
pub struct Sources(Arc<Recorder>);

impl Sources {
    /// [`Cache::get_or_load`], with `key` as a source.
    ///
    /// [`Cache::get_or_derive`] has an example.
    ///
    /// # Errors
    ///
    /// Only the error of `loader`.
    ///
    /// # Cancellation
    ///
    /// If this is dropped before the source has a version, the derived value is not stored, and an
    /// event says so.
    pub async fn get_or_load<V, K, E, F, Fut>(
        &self,
        cache: &Cache<V, K>,
        key: &K,
        loader: F,
    ) -> Result<V, E>
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let reader = self.reader_of(&cache.0);
        cache.0.get_or_load(key, LoaderKind::Plain, |_| loader(), reader).await
    }

    /// [`Cache::get_or_load_many`], with each key as a source. `loader` is called at most once.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn read_prices(_: Vec<String>) -> Result<Vec<(String, u32)>, Error> { Ok(vec![]) }
    /// # async fn example(baskets: Cache<u32>, prices: Cache<u32>) -> Result<(), Error> {
    /// let total = baskets.get_or_derive("7", async |sources| {
    ///     let found = sources.get_or_load_many(&prices, &["tea", "cake"], read_prices).await?;
    ///     Ok::<u32, Error>(found.values().sum())
    /// }).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Only the error of `loader`.
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_load`](Self::get_or_load).
    pub async fn get_or_load_many<V, K, Q, E, F, Fut, Rows>(
        &self,
        cache: &Cache<V, K>,
        keys: &[Q],
        loader: F,
    ) -> Result<HashMap<K::Owned, V>, E>
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
        Q: AsKey<K>,
        F: FnOnce(Vec<K::Owned>) -> Fut,
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        let mut loader = Some(loader);
        let call = |keys| loader.take().map(|loader| loader(keys));
        let reader = self.reader_of(&cache.0);
        cache.0.get_or_load_many(KeyList::new(keys), Need::RowsInOneCall, call, reader).await
    }

    /// [`Cache::get_or_derive`], with `key` and all its own sources as sources.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn example(depths: Cache<u32>) -> Result<(), Error> {
    /// // `depths` was built with `source_self`.
    /// let depth = depths.get_or_derive("a/b", async |sources| {
    ///     let of_parent = sources.get_or_derive(&depths, "a", async |_| Ok::<_, Error>(0)).await?;
    ///     Ok::<_, Error>(of_parent + 1)
    /// }).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Only the error of `loader`.
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_load`](Self::get_or_load).
    pub async fn get_or_derive<V, K, E, F, Fut>(
        &self,
        cache: &Cache<V, K>,
        key: &K,
        loader: F,
    ) -> Result<V, E>
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
        F: FnOnce(Self) -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        cache.0.get_or_derive(key, loader, self.reader_of(&cache.0)).await
    }

    /// Makes `key` a source without reading its value. Call it **before** the database read that the
    /// key stands for.
    ///
    /// That is all there is to a *tag*: a key of a `Cache<()>` that values depend on, and that
    /// writers invalidate. `cache` must have no sources of its own.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn sum_sales(_: u32) -> Result<u32, Error> { Ok(0) }
    /// # async fn example(tenants: Cache<()>, reports: Cache<u32>) -> Result<(), Error> {
    /// let sales = reports.get_or_derive("7:sales", async |sources| {
    ///     sources.depend_on(&tenants, "7").await;
    ///     sum_sales(7).await
    /// }).await?;
    /// tenants.invalidate("7").await?; // ends the report
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// None. If the key can get no version, the derived value is not stored.
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_load`](Self::get_or_load).
    pub async fn depend_on<V, K>(&self, cache: &Cache<V, K>, key: &K)
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
    {
        let dependents = nesting::dependents_of(&cache.0.scope, Some(&self.0));
        let mut text = KeyText::new();
        let record = Box::pin(cache.0.record_version(text.of(key), &dependents));
        dependents.account().pay_for(record).await;
    }

    fn reader_of<V: Clone + Send + Sync + 'static>(&self, source: &Core<V>) -> Reader {
        source.reader(source.draw_sample(), Some(&self.0))
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sources").finish_non_exhaustive()
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    fn get_or_derive<K: Key + ?Sized, E, Fut>(
        &self,
        key: &K,
        loader: impl FnOnce(Sources) -> Fut,
        reader: Reader,
    ) -> impl Future<Output = Result<V, E>>
    where
        Fut: Future<Output = Result<V, E>>,
    {
        let loader = |recorder: &Arc<Recorder>| loader(Sources(Arc::clone(recorder)));
        self.get_or_load(key, LoaderKind::Deriving, loader, reader)
    }

    async fn record_version(&self, key: &str, dependents: &Dependents) {
        dependents.begin_lookup(&self.scope);
        if self.scope.has_sources() {
            // Its version can outlive a change of its sources, which only its value lists.
            return dependents.refuse(&Unstorable::mistake(&format!(
                "`depend_on` names `{}`, which has sources of its own; read it with \
                 `Sources::get_or_derive`",
                self.scope.namespace()
            )));
        }
        let state = if self.is_serving() && self.check_key(key).is_ok() {
            self.reserve(&[key]).await.map_or(VersionState::Absent, only)
        } else {
            VersionState::Absent
        };
        dependents.end_lookup::<V>(&self.scope, &self.writes, &[key], &[state.into()]);
    }
}
