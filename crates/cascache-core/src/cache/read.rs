//! Reads that do not load.

use std::collections::HashMap;

use super::{Core, only};
use crate::backend::{Found, Intent};
use crate::derived::{Dependents, Unstorable, nesting};
use crate::key::{KeyList, KeyText};
use crate::{AsKey, Cache, Error, Key, Lookup};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The value of `key`, if the cache can prove that it is current.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// if let Some(price) = prices.get("tea").await? {
    ///     println!("tea costs {price}");
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the key is invalid, the cache is closed, or whatever holds the values fails. When only a
    /// separate gen store fails, that is a miss and an event.
    ///
    /// # Cancellation
    ///
    /// It has no effect to undo.
    pub async fn get(&self, key: &K) -> Result<Option<V>, Error> {
        match self.peek(key) {
            Some(value) => Ok(Some(value)),
            None => Box::pin(self.0.get(key)).await,
        }
    }

    /// The values of many keys, each validated as by [`get`](Self::get).
    ///
    /// It is not a snapshot: each value is current on its own, but a write to two keys can fall
    /// between their reads.
    ///
    /// ```
    /// # use cascache::{Cache, Error};
    /// # async fn example(prices: Cache<u32>) -> Result<(), Error> {
    /// let lookup = prices.get_many(&["tea", "cake"]).await?;
    /// println!("{} hits, and no price for {:?}", lookup.found.len(), lookup.missing);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If `get` would fail for any of the keys.
    ///
    /// # Cancellation
    ///
    /// It has no effect to undo.
    pub async fn get_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<Lookup<V, K::Owned>, Error> {
        let list = KeyList::new(keys);
        let keys = list.texts();
        let answers = self.0.lookup_to_get(&keys).await?;
        let mut lookup = Lookup { found: HashMap::with_capacity(keys.len()), missing: Vec::new() };
        for (place, found) in answers.into_iter().enumerate() {
            match value_of(found)? {
                Some(value) => {
                    lookup.found.insert(list.owned(place), value);
                }
                None => lookup.missing.push(list.owned(place)),
            }
        }
        Ok(lookup)
    }

    #[inline]
    pub(super) fn peek(&self, key: &K) -> Option<V> {
        match key.as_text() {
            Some(text) => self.0.peek(text),
            None => self.0.peek(KeyText::new().of(key)),
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    async fn get<K: Key + ?Sized>(&self, key: &K) -> Result<Option<V>, Error> {
        value_of(only(self.lookup_to_get(&[KeyText::new().of(key)]).await?))
    }

    /// Looks `keys` up for a caller who has no loader, but may be one.
    async fn lookup_to_get(&self, keys: &[&str]) -> Result<Vec<Found<V>>, Error> {
        let dependents = nesting::dependents_of(&self.scope, None);
        self.check(keys).inspect_err(|_| dependents.refuse(&Unstorable::Unversioned))?;
        dependents.begin_lookup(&self.scope);
        let mut answers = self.lookup(keys, Intent::Get).await;
        if !dependents.is_empty() {
            Box::pin(self.track_misses(keys, &mut answers, &dependents)).await;
        }
        dependents.end_lookup(&self.scope, &self.writes, keys, &answers);
        for found in &answers {
            if let Found::Hit(hit) = found {
                self.pass_on_ttl(&hit.value, &dependents);
            }
        }
        Ok(answers)
    }

    /// A loader that misses may go on to read the row itself, so the key needs a version first.
    async fn track_misses(&self, keys: &[&str], answers: &mut [Found<V>], dependents: &Dependents) {
        if self.scope.has_sources() && answers.iter().any(|it| matches!(it, Found::Miss(_))) {
            // A version with no value does not tell its sources.
            return dependents.refuse(&Unstorable::mistake(&format!(
                "it has missed on `{}`, which has sources of its own; read that with `get_or_derive`",
                self.scope.namespace()
            )));
        }
        let missed = keys.iter().zip(answers).filter(|(_, it)| matches!(it, Found::Miss(None)));
        let (keys, answers): (Vec<&str>, Vec<_>) = missed.unzip();
        let states = self.reserve(&keys).await.unwrap_or_default();
        for (answer, state) in answers.into_iter().zip(states) {
            *answer = state.into();
        }
    }
}

fn value_of<V>(found: Found<V>) -> Result<Option<V>, Error> {
    match found {
        Found::Hit(hit) => Ok(Some(hit.value)),
        Found::Miss(_) | Found::Held => Ok(None),
        Found::Failed(error) => Err(error),
    }
}
