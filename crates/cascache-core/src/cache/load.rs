//! Reads that load what they miss.

use std::collections::HashMap;

use super::misses::{Misses, NoRow};
use super::{Core, distinct, only};
use crate::Cache;
use crate::backend::{Found, Intent};
use crate::stats::Counter;

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// The cached value of `key`, or else the one from `loader`, which is then stored unless the
    /// key has been invalidated meanwhile.
    ///
    /// Concurrent callers share one load, but never one that began before an invalidation that they
    /// came after. If the loading caller is dropped, panics or fails, the newest waiter takes over;
    /// after two failures they all load for themselves. Nor do they wait long for a load that is
    /// slow or stuck: see [`hedge_after`](crate::Builder::hedge_after).
    ///
    /// # Errors
    ///
    /// Only the error of this caller's own loader. Trouble in the cache, an invalid key and a value
    /// that is too large cost a load and are reported as events.
    pub async fn get_or_load<E, F, Fut>(&self, key: &str, loader: F) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        match self.0.peek(key) {
            Some(value) => Ok(value),
            // Boxed, so that a local hit does not pay for the size of the slow path.
            None => Box::pin(self.0.read_or_load(key, loader)).await,
        }
    }

    /// [`get_or_load`](Self::get_or_load) for many keys. Like [`get_many`](Self::get_many), it is
    /// not a snapshot across them.
    ///
    /// `loader` gets the missing keys in one call, less those that other callers are loading. It is
    /// called again only for keys whose other load turns out to be of no use. Keys that it does not
    /// return are absent from the result; keys that it was not asked for are ignored.
    ///
    /// # Errors
    ///
    /// Only the loader's own.
    pub async fn get_or_load_many<K, E, F, Fut, Rows>(
        &self,
        keys: &[K],
        mut loader: F,
    ) -> Result<HashMap<String, V>, E>
    where
        K: AsRef<str>,
        F: FnMut(Vec<String>) -> Fut,
        Fut: Future<Output = Result<Rows, E>>,
        Rows: IntoIterator<Item = (String, V)>,
    {
        let mut values = HashMap::with_capacity(keys.len());
        let mut misses = self.0.read_many(distinct(keys), &mut values).await;
        while misses.await_turn(|key, value| drop(values.insert(key.to_owned(), value))).await {
            let keys: Vec<_> = misses.keys_to_load().collect();
            let rows = loader(keys.iter().map(|key| (*key).to_owned()).collect()).await;
            let mut rows: HashMap<_, _> =
                rows.inspect_err(|_| misses.fail())?.into_iter().collect();
            misses.complete(&keys.iter().map(|key| rows.get(*key)).collect::<Vec<_>>()).await;
            values.extend(keys.into_iter().filter_map(|key| rows.remove_entry(key)));
        }
        Ok(values)
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    async fn read_or_load<E, F, Fut>(&self, key: &str, loader: F) -> Result<V, E>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
    {
        let fills = self.flights.fill_count(key);
        let found = match self.admits(key) {
            true => only(self.read(&[key], Intent::Load).await),
            false => Found::Held,
        };
        if let Found::Hit(hit) = found {
            return Ok(hit.value);
        }
        let (mut misses, mut shared) = (Misses::new(self, NoRow::LoadAgain), None);
        misses.add(key, &found, fills, self.scope.now());
        misses.await_turn(|_, value| shared = Some(value)).await;
        if let Some(value) = shared {
            return Ok(value);
        }
        let value = loader().await.inspect_err(|_| misses.fail())?;
        misses.complete(&[Some(&value)]).await;
        Ok(value)
    }

    /// Whether `key` is worth reading. If not, that counts as its miss, and it is treated as held.
    fn admits(&self, key: &str) -> bool {
        let admitted = self.is_serving() && self.check_key(key).is_ok();
        self.scope.count(Counter::Miss, usize::from(!admitted));
        admitted
    }

    /// Adds the hits among `keys` to `values` and returns the rest.
    async fn read_many<'a>(
        &'a self,
        keys: Vec<&'a str>,
        values: &mut HashMap<String, V>,
    ) -> Misses<'a, V> {
        let (keys, refused): (Vec<_>, Vec<_>) = keys.into_iter().partition(|key| self.admits(key));
        let fills: Vec<_> = keys.iter().map(|key| self.flights.fill_count(key)).collect();
        let answers = self.read(&keys, Intent::Load).await;
        let (mut misses, now) = (Misses::new(self, NoRow::Absent), self.scope.now());
        for ((key, fills), found) in keys.into_iter().zip(fills).zip(answers) {
            match found {
                Found::Hit(hit) => drop(values.insert(key.to_owned(), hit.value)),
                miss => misses.add(key, &miss, fills, now),
            }
        }
        for key in refused {
            misses.add(key, &Found::Held, self.flights.fill_count(key), now);
        }
        misses
    }
}
