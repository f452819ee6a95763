//! Finding what the cache can prove to be current. Every read that is no [peek](Core::peek) comes here.

use std::time::Duration;

use futures_util::future::poll_immediate;

use super::Core;
use crate::backend::{Found, Intent, Origin, Token};
use crate::derived::nesting;
use crate::hooks::EventKind;
use crate::hooks::operation::OperationKind;
use crate::stats::Counter;

impl<V: Clone + Send + Sync + 'static> Core<V> {
    /// The fast path: a hit that needs no future. `None` leaves the read to [`lookup`](Self::lookup).
    #[inline]
    pub(super) fn peek(&self, key: &str) -> Option<V> {
        let now = self.scope.now();
        let may_hit = self.is_serving()
            && !nesting::is_in_loader()
            && !self.has_due_suspects(|| now)
            && self.gates.get().is_none_or(|gates| gates.are_open(&self.scope, now));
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

    /// Looks up valid, distinct keys for a caller.
    pub(super) async fn lookup(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        self.settle_suspects().await;
        let answers = self.lookup_uncounted(keys, intent).await;
        self.count(&answers);
        answers
    }

    /// The steps of a lookup, each of which can turn a hit into a miss.
    pub(super) async fn lookup_uncounted(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        if keys.is_empty() || !self.enabled || !self.pass_gates().await {
            return keys.iter().map(|_| Found::Miss(None)).collect();
        }
        let mut answers = if self.scope.has_sources() {
            Box::pin(self.fetch_derived(keys, intent)).await
        } else {
            self.fetch(keys, intent).await
        };
        if !self.guards.is_empty() {
            let claims = Claims::among(self, keys, &answers, intent);
            Box::pin(self.guard(keys, &mut answers, intent)).await;
            claims.pass_on();
        }
        answers
    }

    /// Asks the store. Only a read that has to wait is watched, so that hits in memory pay nothing for
    /// the hooks.
    pub(super) async fn fetch(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let mut read = self.store.read(keys, intent);
        if self.scope.settings().hooks.is_empty() {
            return read.await;
        }
        if let Some(answers) = poll_immediate(&mut read).await {
            return answers;
        }
        let has_succeeded =
            |answers: &Vec<_>| !answers.iter().any(|it| matches!(it, Found::Failed(_)));
        let watch = self.scope.watch(OperationKind::Read, keys.iter().copied());
        watch.run(read.as_mut(), has_succeeded).await
    }

    fn count(&self, answers: &[Found<V>]) {
        let mut local_hits = 0;
        let mut store_hits = 0;
        let mut failure = None;
        for found in answers {
            match found {
                Found::Hit(hit) if hit.origin == Origin::Local => local_hits += 1,
                Found::Hit(_) => store_hits += 1,
                Found::Failed(error) => failure = Some(error),
                Found::Miss(_) | Found::Held => {}
            }
        }
        self.scope.count(Counter::LocalHit, local_hits);
        self.scope.count(Counter::StoreHit, store_hits);
        self.scope.count(Counter::Miss, answers.len() - local_hits - store_hits);
        if let Some(error) = failure {
            self.scope.report(EventKind::StoreError, error);
        }
    }
}

/// The claims that a read has made. If it is cancelled before it can pass them on, it gives them up.
pub(super) struct Claims<'a, V: 'static> {
    core: &'a Core<V>,
    versions: Vec<(&'a str, Token)>,
}

impl<'a, V> Claims<'a, V> {
    pub(super) fn among(
        core: &'a Core<V>,
        keys: &[&'a str],
        answers: &[Found<V>],
        intent: Intent,
    ) -> Self {
        let claim = |(key, found): (&&'a str, &Found<V>)| match found {
            Found::Miss(Some(token)) if intent == Intent::Load => Some((*key, *token)),
            _ => None,
        };
        Self { core, versions: keys.iter().zip(answers).filter_map(claim).collect() }
    }

    pub(super) fn pass_on(mut self) {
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
