//! Reads that load what they miss.

use std::collections::HashMap;
use std::pin::pin;

use super::misses::{Misses, Need};
use super::{Core, only};
use crate::backend::{Found, Intent};
use crate::derived::{Basis, Recorder};
use crate::key::{KeyList, KeyText};
use crate::stats::Counter;
use crate::{AsKey, Cache, Key, TakesLoader};

/// Whether a loader tells its sources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loader {
    Plain,
    Deriving,
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The cached value of `key`, or else the one from `loader`, which is then stored unless the
    /// key has been invalidated meanwhile.
    ///
    /// Concurrent callers share one load, but never one that began before an invalidation that they
    /// came after. If the loading caller is dropped, panics or fails, the newest waiter takes over;
    /// after two failures they all load for themselves. Nor do they wait long for a load that is
    /// slow or stuck: see [`hedge_after`](crate::Builder::hedge_after).
    ///
    /// `loader` must read the database. If it reads other cached values, use
    /// [`get_or_derive`](Self::get_or_derive): otherwise their old values can live on in this one.
    ///
    /// # Errors
    ///
    /// Only the error of this caller's own loader. Trouble in the cache, an invalid key and a value
    /// that is too large cost a load and are reported as events.
    pub async fn get_or_load<E, F, Fut>(&self, key: &K, loader: F) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        match self.peek(key) {
            Some(value) => Ok(value),
            // Boxed, so that a local hit does not pay for the size of the slow path.
            None => Box::pin(self.0.read_or_load(key, loader, None)).await,
        }
    }

    /// [`get_or_load`](Self::get_or_load) for many keys. Like [`get_many`](Self::get_many), it is
    /// not a snapshot across them. Keys that `loader` does not return are absent from the result, and
    /// keys that it was not asked for are ignored.
    ///
    /// | Keys | `loader` | It gets |
    /// |---|---|---|
    /// | `str` | `FnMut` | the missing keys, less those that other callers are loading; and those too, in another call, if their load turns out to be of no use |
    /// | [typed](Self::keyed) | `FnOnce`, so it may borrow a connection mutably | all the missing keys in one call; it is not called if other callers load them all |
    ///
    /// # Errors
    ///
    /// Only the loader's own.
    pub async fn get_or_load_many<Q, E, F, Fut, Rows>(
        &self,
        keys: &[Q],
        loader: F,
    ) -> Result<HashMap<K::Owned, V>, E>
    where
        Q: AsKey<K>,
        K: TakesLoader<F, Fut>,
        F: FnOnce(Vec<K::Owned>) -> Fut,
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        let (need, mut loader) =
            (if K::CALLS_AGAIN { Need::Rows } else { Need::RowsInOneCall }, Some(loader));
        self.0
            .read_or_load_many(KeyList::new(keys), need, |keys| K::call(&mut loader, keys), None)
            .await
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    pub(super) async fn read_or_load<K: Key + ?Sized, E, F, Fut>(
        &self,
        key: &K,
        loader: F,
        recorder: Option<&Recorder>,
    ) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let mut text = KeyText::new();
        let mut misses = match self.read_or_await_turn(text.of(key), Loader::Plain, recorder).await
        {
            Ok(value) => return Ok(value),
            Err(misses) => misses,
        };
        let loaded = misses.watch_load().run(pin!(loader()), Result::is_ok).await;
        let value = loaded.inspect_err(|_| misses.fail())?;
        misses.complete(&[Some(&value)], Some(&Basis::plain(&self.scope))).await;
        Ok(value)
    }

    /// The value of `key`, from the store or from another caller's load. Otherwise it is this
    /// caller's turn to load it.
    pub(super) async fn read_or_await_turn<'a>(
        &'a self,
        key: &'a str,
        loader: Loader,
        recorder: Option<&'a Recorder>,
    ) -> Result<V, Misses<'a, V>> {
        let fills = self.flights.fill_count(key);
        let found = only(self.read_to_load(&[key], loader, recorder).await);
        if let Found::Hit(hit) = found {
            return Ok(hit.value);
        }
        let (mut misses, mut shared) = (Misses::new(self, Need::Value, recorder), None);
        misses.add(0, key, &found, fills, self.scope.now());
        misses.await_turn(|_, value| shared = Some(value)).await;
        shared.ok_or(misses)
    }

    /// `loader` answers `None` if it is called more often than `need` allows.
    pub(super) async fn read_or_load_many<K: Key + ?Sized, E, Fut, Rows>(
        &self,
        list: KeyList<'_, K>,
        need: Need,
        mut loader: impl FnMut(Vec<K::Owned>) -> Option<Fut>,
        recorder: Option<&Recorder>,
    ) -> Result<HashMap<K::Owned, V>, E>
    where
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (K::Owned, V)>,
    {
        let keys = list.texts();
        let fills: Vec<_> = keys.iter().map(|key| self.flights.fill_count(key)).collect();
        let answers = self.read_to_load(&keys, Loader::Plain, recorder).await;
        let (mut values, mut misses, now) = (
            HashMap::with_capacity(keys.len()),
            Misses::new(self, need, recorder),
            self.scope.now(),
        );
        for (place, found) in answers.into_iter().enumerate() {
            match found {
                Found::Hit(hit) => drop(values.insert(list.owned(place), hit.value)),
                miss => misses.add(place, keys[place], &miss, fills[place], now),
            }
        }

        while misses.await_turn(|place, value| drop(values.insert(list.owned(place), value))).await
        {
            let places = misses.places_to_load();
            let load = loader(places.iter().map(|place| list.owned(*place)).collect());
            let load = pin!(load.expect("one call is given every key that is missing"));
            let rows = misses.watch_load().run(load, Result::is_ok).await;
            let mut rows: HashMap<_, _> =
                rows.inspect_err(|_| misses.fail())?.into_iter().collect();
            let loaded: Vec<_> = places.iter().map(|place| rows.get(list.keys[*place])).collect();
            misses.complete(&loaded, Some(&Basis::plain(&self.scope))).await;
            values
                .extend(places.into_iter().filter_map(|place| rows.remove_entry(list.keys[place])));
        }
        Ok(values)
    }

    /// Reads `keys` for a caller who will load what is missing. A key whose load can be neither
    /// shared nor stored is answered as held.
    async fn read_to_load(
        &self,
        keys: &[&str],
        loader: Loader,
        recorder: Option<&Recorder>,
    ) -> Vec<Found<V>> {
        recorder.inspect(|recorder| recorder.open_read(&self.scope));
        // What a plain loader returns has no list of sources, so a cache with sources has no use for it.
        let is_storable = loader == Loader::Deriving || !self.scope.has_sources();
        let intent = if is_storable { Intent::Load } else { Intent::Get };
        let mut answers =
            match self.is_serving() && keys.iter().all(|key| crate::key::check_key(key).is_ok()) {
                true => self.read(keys, intent).await,
                false => Box::pin(self.read_admitted(keys, intent)).await,
            };
        if !is_storable {
            for (key, found) in
                keys.iter().zip(&mut answers).filter(|(_, it)| !matches!(it, Found::Hit(_)))
            {
                *found = Found::Held;
                self.report_plain_fill(key);
            }
        }
        recorder.inspect(|recorder| recorder.close_read(&self.scope, keys, &answers));
        answers
    }

    /// Reads the keys that are valid, unless the cache is disabled or closed.
    async fn read_admitted(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let is_admitted = |at: &usize| self.is_serving() && self.check_key(keys[*at]).is_ok();
        let places: Vec<_> = (0..keys.len()).filter(is_admitted).collect();
        self.scope.count(Counter::Miss, keys.len() - places.len());
        let admitted: Vec<_> = places.iter().map(|at| keys[*at]).collect();
        let found = self.read(&admitted, intent).await;
        let mut answers: Vec<_> = keys.iter().map(|_| Found::Held).collect();
        places.into_iter().zip(found).for_each(|(at, found)| answers[at] = found);
        answers
    }
}
