//! Reads that do not load.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::poll_immediate;

use super::{Core, only};
use crate::backend::{Found, Intent, Origin, Token};
use crate::hooks::EventKind;
use crate::hooks::watch::OperationKind;
use crate::key::{KeyList, KeyText};
use crate::stats::Counter;
use crate::{AsKey, Cache, Error, Key, Lookup};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The value of `key`, if the cache can prove that it is current.
    ///
    /// # Errors
    ///
    /// If the key is invalid, the cache is closed, or whatever holds the values fails. When only a
    /// separate gen store fails, that is a miss and an event.
    pub async fn get(&self, key: &K) -> Result<Option<V>, Error> {
        match self.peek(key) {
            Some(value) => Ok(Some(value)),
            None => Box::pin(async { self.0.get(KeyText::new().of(key)).await }).await,
        }
    }

    /// The values of many keys, each validated as by [`get`](Self::get).
    ///
    /// It is not a snapshot: each value is current on its own, but a write to two keys can fall
    /// between their reads.
    ///
    /// # Errors
    ///
    /// If `get` would fail for any of the keys.
    pub async fn get_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<Lookup<V, K::Owned>, Error> {
        let list = KeyList::new(keys);
        let keys = list.texts();
        self.0.check(&keys)?;
        let answers = self.0.read(&keys, Intent::Get).await;
        let mut lookup = Lookup { found: HashMap::with_capacity(keys.len()), missing: Vec::new() };
        for (place, found) in answers.into_iter().enumerate() {
            match value_of(found)? {
                Some(value) => drop(lookup.found.insert(list.owned(place), value)),
                None => lookup.missing.push(list.owned(place)),
            }
        }
        Ok(lookup)
    }

    /// The fast path: a hit that needs no future.
    #[inline]
    pub(super) fn peek(&self, key: &K) -> Option<V> {
        match key.as_text() {
            Some(text) => self.0.peek(text),
            None => self.0.peek(KeyText::new().of(key)),
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    #[inline]
    fn peek(&self, key: &str) -> Option<V> {
        let now = self.scope.now();
        let may_hit =
            self.is_serving() && self.gates.get().is_none_or(|it| it.are_open(&self.scope, now));
        let value = match may_hit {
            true if self.is_plain => self.store.peek(key, now),
            true if self.guards.is_empty() => self.peek_derived(key, now),
            _ => None,
        };
        value.inspect(|_| self.scope.count(Counter::LocalHit, 1))
    }

    fn peek_derived(&self, key: &str, now: Duration) -> Option<V> {
        let (value, sources) = self.store.peek_derived(key, now)?;
        self.sourced().confirm_locally(&sources, now).then_some(value)
    }

    async fn get(&self, key: &str) -> Result<Option<V>, Error> {
        self.check(&[key])?;
        value_of(only(self.read(&[key], Intent::Get).await))
    }

    /// Reads valid, distinct keys, checks the hits, and counts the answers.
    pub(super) async fn read(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let answers = if keys.is_empty() || !self.enabled || self.pass_gates().await {
            self.read_uncounted(keys, intent).await
        } else {
            keys.iter().map(|_| Found::Miss(None)).collect()
        };
        let scope = &self.scope;
        let (mut local, mut stored) = (0, 0);
        let mut failure = None;
        for found in &answers {
            match found {
                Found::Hit(hit) if hit.origin == Origin::Local => local += 1,
                Found::Hit(_) => stored += 1,
                Found::Failed(error) => failure = Some(error),
                Found::Miss(_) | Found::Held => {}
            }
        }
        scope.count(Counter::LocalHit, local);
        scope.count(Counter::StoreHit, stored);
        scope.count(Counter::Miss, keys.len() - local - stored);
        if let Some(error) = failure {
            scope.report(EventKind::StoreError, error);
        }
        answers
    }

    pub(super) async fn read_uncounted(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        if keys.is_empty() || !self.enabled {
            return keys.iter().map(|_| Found::Miss(None)).collect();
        }
        let mut answers = self.read_store(keys, intent).await;
        if !self.is_plain {
            Box::pin(self.validate(keys, &mut answers, intent)).await;
        }
        answers
    }

    /// Only a read that has to wait is watched, so that hits in memory pay nothing for the hooks.
    async fn read_store(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let mut read = self.store.read(keys, intent);
        if self.scope.settings().hooks.is_empty() {
            return read.await;
        }
        if let Some(answers) = poll_immediate(&mut read).await {
            return answers;
        }
        let has_succeeded =
            |answers: &Vec<_>| !answers.iter().any(|it| matches!(it, Found::Failed(_)));
        self.scope
            .watch(OperationKind::Read, keys.iter().copied())
            .run(read.as_mut(), has_succeeded)
            .await
    }

    async fn validate(&self, keys: &[&str], answers: &mut [Found<V>], intent: Intent) {
        if self.scope.has_sources() {
            self.check_sources(keys, answers, intent).await;
        }
        if !self.guards.is_empty() {
            let claims = Claims::among(self, keys, answers, intent);
            self.guard(keys, answers, intent).await;
            claims.pass_on();
        }
    }
}

/// The claims that a read has made. If it is cancelled before it can pass them on, it gives them up.
struct Claims<'a, V: 'static> {
    core: &'a Core<V>,
    versions: Vec<(&'a str, Token)>,
}

impl<'a, V> Claims<'a, V> {
    fn among(core: &'a Core<V>, keys: &[&'a str], answers: &[Found<V>], intent: Intent) -> Self {
        let claim = |(key, found): (&&'a str, &Found<V>)| match found {
            Found::Miss(Some(token)) if intent == Intent::Load => Some((*key, *token)),
            _ => None,
        };
        Self { core, versions: keys.iter().zip(answers).filter_map(claim).collect() }
    }

    fn pass_on(mut self) {
        self.versions.clear();
    }
}

impl<V> Drop for Claims<'_, V> {
    fn drop(&mut self) {
        if !self.versions.is_empty() {
            self.core.store.abandon(&self.versions);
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
