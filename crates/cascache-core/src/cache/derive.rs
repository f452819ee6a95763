//! Reads that derive what they miss from other caches.

use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use super::load::Loader;
use super::misses::Need;
use super::{Core, only};
use crate::backend::{Found, Intent, Origin, Revocation, VersionState};
use crate::derived::{Recorder, Sourced, Unstorable, Verdict};
use crate::hooks::{EventKind, Reason};
use crate::key::{KeyList, KeyText};
use crate::{AsKey, Cache, Key};

/// How often a read whose value has a changed source is made again.
const MAX_REREADS: usize = 2;

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// [`get_or_load`](Self::get_or_load) for a value that is built from other cached values.
    ///
    /// Whatever `loader` reads through its [`Sources`] is stored with the value, and every read checks
    /// it. So **invalidating a source ends every value derived from it**, in every process, and its
    /// writer needs to know none of them. Declare each source with
    /// [`Builder::source`](crate::Builder::source).
    ///
    /// ```
    /// # use cascache_core::{Cache, Error};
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
    /// reach) or changed meanwhile. The same goes, with an event that says what to do, if a source is
    /// not declared or there are more than 4,096.
    ///
    /// # Errors
    ///
    /// Only the error of this caller's own loader.
    pub async fn get_or_derive<E, F, Fut>(&self, key: &K, loader: F) -> Result<V, E>
    where
        F: FnOnce(Sources) -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        match self.peek(key) {
            Some(value) => Ok(value),
            None => Box::pin(self.0.read_or_derive(key, loader, None)).await,
        }
    }
}

/// What the loader of [`get_or_derive`](Cache::get_or_derive) reads through. Clones are cheap, and may
/// go to other tasks.
///
/// Each read makes its keys sources of the value, also if it finds no row, fails or is cancelled.
/// What the loader reads in any other way is **not** tracked.
#[derive(Clone)]
pub struct Sources(Arc<Recorder>);

impl Sources {
    /// [`Cache::get_or_load`], with `key` as a source.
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
        let value = Box::pin(cache.0.read_or_load(key, loader, Some(&self.0))).await?;
        cache.0.pass_on_ttl(&value, &self.0);
        Ok(value)
    }

    /// [`Cache::get_or_load_many`], with each key as a source. `loader` is called at most once.
    pub async fn get_or_load_many<V, K, Q, E, F, Fut, Rows>(
        &self,
        cache: &Cache<V, K>,
        keys: &[Q],
        loader: F,
    ) -> Result<std::collections::HashMap<K::Owned, V>, E>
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
        let keys = KeyList::new(keys);
        let values =
            cache.0.read_or_load_many(keys, Need::RowsInOneCall, call, Some(&self.0)).await?;
        values.values().for_each(|value| cache.0.pass_on_ttl(value, &self.0));
        Ok(values)
    }

    /// [`Cache::get_or_derive`], with `key` and all its own sources as sources.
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
        let value = Box::pin(cache.0.read_or_derive(key, loader, Some(&self.0))).await?;
        cache.0.pass_on_ttl(&value, &self.0);
        Ok(value)
    }

    /// Makes `key` a source without reading its value. Call it **before** the database read that the
    /// key stands for.
    ///
    /// That is all there is to a *tag*: a key of a `Cache<()>` that values depend on, and that
    /// writers invalidate. `cache` must have no sources of its own.
    pub async fn depend_on<V, K>(&self, cache: &Cache<V, K>, key: &K)
    where
        V: Clone + Send + Sync + 'static,
        K: Key + ?Sized,
    {
        Box::pin(cache.0.record_version(KeyText::new().of(key), &self.0)).await;
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sources").finish_non_exhaustive()
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    #[inline]
    pub(super) fn sourced(&self) -> Sourced<'_> {
        Sourced { cache: self, declared: &self.sources }
    }

    async fn read_or_derive<K: Key + ?Sized, E, F, Fut>(
        &self,
        key: &K,
        loader: F,
        outer: Option<&Arc<Recorder>>,
    ) -> Result<V, E>
    where
        F: FnOnce(Sources) -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let mut text = KeyText::new();
        let key = text.of(key);
        let mut misses =
            match self.read_or_await_turn(key, Loader::Deriving, outer.map(Arc::as_ref)).await {
                Ok(value) => return Ok(value),
                Err(misses) => misses,
            };
        let recorder = Arc::new(Recorder::new(self.sourced(), outer.cloned()));
        let mut load = pin!(loader(Sources(Arc::clone(&recorder))));
        let watch = misses.watch_load();
        let loaded = poll_fn(|context| {
            let polled = load.as_mut().poll(context);
            if recorder.has_refused() {
                misses.give_up_claims();
            }
            polled
        });
        let loaded = watch.run(pin!(loaded), Result::is_ok).await;
        let value = loaded.inspect_err(|_| misses.fail())?;
        misses.complete(&[Some(&value)], recorder.finish(key).as_ref()).await;
        Ok(value)
    }

    /// A check of sources sees only versions. Where those do not show that `value` has expired, what is
    /// derived from it gets no longer a TTL than it has.
    fn pass_on_ttl(&self, value: &V, recorder: &Recorder) {
        if self.store.versions_outlive_values() {
            recorder.limit_ttl(self.expiry.ttl_of(&self.scope, value));
        }
    }

    async fn record_version(&self, key: &str, recorder: &Recorder) {
        recorder.open_read(&self.scope);
        if self.scope.has_sources() {
            // Its version can outlive a change of its sources, which only its value lists.
            return recorder.refuse(Unstorable::mistake(format!(
                "the value is not cached, since `depend_on` names `{}`, which has sources of its own; \
                 read it with `Sources::get_or_derive`",
                self.scope.namespace()
            )));
        }
        let state = match self.is_serving() && self.check_key(key).is_ok() {
            true => self.reserve(&[key]).await.map_or(VersionState::Absent, only),
            false => VersionState::Absent,
        };
        recorder.close_read::<V>(&self.scope, &[key], &[state.into()]);
    }

    /// Turns the hits whose sources are not known to be current into misses.
    pub(super) async fn check_sources(
        &self,
        keys: &[&str],
        answers: &mut [Found<V>],
        intent: Intent,
    ) {
        let mut places: Vec<_> = (0..keys.len()).collect();
        // Every way out comes after a check, so no hit is left unchecked.
        for rereads in 0.. {
            let hits = places.iter().filter_map(|&at| {
                if let Found::Hit(hit) = &answers[at] { Some((at, hit)) } else { None }
            });
            let (hits, metadata): (Vec<_>, Vec<_>) =
                hits.map(|(at, hit)| ((at, hit.token, hit.origin), &hit.metadata[..])).unzip();
            let verdicts = self.sourced().check(&metadata).await;

            let mut changed = Vec::new();
            places.clear();
            for ((at, token, origin), verdict) in hits.into_iter().zip(verdicts) {
                if verdict != Verdict::Current {
                    // The key's own version is good, so a new value can take this one's place.
                    answers[at] = Found::Miss(Some(token));
                }
                if verdict == Verdict::Changed && rereads < MAX_REREADS {
                    self.scope.emit(
                        self.scope
                            .event(EventKind::Healed(Reason::SourceChanged))
                            .with_key(keys[at]),
                    );
                    changed.push((keys[at], token));
                    // Behind a local copy, the store may have a newer value already.
                    places
                        .extend((intent == Intent::Load || origin == Origin::Local).then_some(at));
                }
            }
            if changed.is_empty() {
                return;
            }
            // With the version gone, one reader claims the load and the fleet waits for it.
            if let Err(error) = self.store.revoke(Revocation::Versions(&changed)).await {
                return self.scope.report(EventKind::VersionStoreError, &error);
            }
            if places.is_empty() {
                return;
            }
            let keys: Vec<_> = places.iter().map(|at| keys[*at]).collect();
            for (at, found) in places.iter().zip(self.store.read(&keys, intent).await) {
                answers[*at] = found;
            }
        }
    }
}
