//! The store: local copies first, then Redis.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{
    BoxFuture, Fill, Found, Hit, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use cascache_core::internal::{Filled, Levels, Mutex, Store};
use cascache_core::{Error, WriteOutcome};
use tokio::sync::oneshot;

use super::copies::{Copies, LocalCopy};
use crate::board::Change;
use crate::records::{Backend, RedisRecords, Timed};

pub(super) struct NearStore<V> {
    pub(super) remote: Box<dyn Store<V>>,
    /// Those under `remote`.
    pub(super) records: RedisRecords,
    pub(super) copies: Arc<Copies<V>>,
    pub(super) backend: Backend,
    pub(super) scope: Scope,
    /// The node leaves the board when this is used or dropped.
    pub(super) stop: Mutex<Option<oneshot::Sender<oneshot::Sender<()>>>>,
}

impl<V: Clone + Send + Sync + 'static> NearStore<V> {
    #[inline]
    fn copy<R>(
        &self,
        key: &str,
        now: Duration,
        look: impl FnOnce(&LocalCopy<V>) -> Option<R>,
    ) -> Option<R> {
        if self.backend.outbox().is_pending(self.scope.namespace(), key) {
            return None;
        }
        self.copies.get(key, now, look)
    }

    /// Gets the versions of `keys` from Redis by `ask`, and keeps them as it keeps copies.
    async fn learn_versions(
        &self,
        keys: &[&str],
        ask: impl Future<Output = Result<Vec<Timed>, Error>>,
    ) -> Result<Vec<VersionState>, Error> {
        let asked = self.scope.now();
        let versions: Vec<_> = keys.iter().map(|key| self.copies.version(key)).collect();
        let answers = ask.await?;
        for ((key, version), (state, remaining)) in keys.iter().zip(versions).zip(&answers) {
            let current =
                if let VersionState::Current(token) = state { Some(*token) } else { None };
            if !self.copies.reconcile(key, current, asked)
                && let (Some(token), Some(remaining)) = (current, remaining)
            {
                let copy = LocalCopy::new(&self.scope, None, token, &[]);
                self.copies.keep(key, version, copy, asked + *remaining, asked);
            }
        }
        Ok(answers.into_iter().map(|(state, _)| state).collect())
    }

    async fn read_through(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        // A copy's life is counted from before the request, so that it ends before its record's.
        let asked = self.scope.now();
        let mut answers = Vec::with_capacity(keys.len());
        let (mut missed, mut versions) = (Vec::new(), Vec::new());
        for (place, key) in keys.iter().enumerate() {
            answers.push(match self.copy(key, asked, |copy| Some(copy.hit(copy.value.clone()?))) {
                Some(hit) => Found::Hit(hit),
                None => {
                    missed.push(*key);
                    versions.push((place, self.copies.version(key)));
                    Found::Miss(None)
                }
            });
        }
        if missed.is_empty() {
            return answers;
        }
        for ((place, version), found) in
            versions.into_iter().zip(self.remote.read(&missed, intent).await)
        {
            if let Found::Hit(Hit { value, token, metadata, remaining: Some(remaining), .. }) =
                &found
            {
                let copy = LocalCopy::new(&self.scope, Some(value.clone()), *token, metadata);
                self.copies.keep(keys[place], version, copy, asked + *remaining, asked);
            }
            answers[place] = found;
        }
        answers
    }

    async fn fill_through(&self, fills: &[Fill<'_, V>]) -> Filled {
        let asked = self.scope.now();
        let versions: Vec<_> = fills.iter().map(|fill| self.copies.version(fill.key)).collect();
        let filled = self.remote.fill(fills).await;
        for ((fill, version), outcome) in fills.iter().zip(versions).zip(&filled.outcomes) {
            if let Ok(WriteOutcome::Stored) = outcome {
                let copy = LocalCopy::new(
                    &self.scope,
                    Some(fill.value.clone()),
                    fill.token,
                    fill.metadata,
                );
                let until = asked + fill.ttl.as_duration();
                self.copies.keep(fill.key, version, copy, until, asked);
            }
        }
        filled
    }
}

impl<V: Clone + Send + Sync + 'static> Store<V> for NearStore<V> {
    fn peek(&self, key: &str) -> Option<V> {
        self.copy(key, self.scope.now(), |copy| copy.value.clone())
    }

    fn peek_derived(&self, key: &str, now: Duration) -> Option<(V, Arc<[u8]>)> {
        self.copy(key, now, |copy| copy.value.clone().zip(copy.metadata.clone()))
    }

    fn peek_version(&self, key: &str, now: Duration) -> Option<Token> {
        self.copy(key, now, |copy| Some(copy.token))
    }

    fn levels(&self) -> Levels {
        Levels { near_copies: self.copies.count(), ..self.remote.levels() }
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(self.learn_versions(keys, self.records.versions(&self.scope, keys)))
    }

    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.remote.keep(versions)
    }

    fn read<'a>(&'a self, keys: &'a [&'a str], intent: Intent) -> BoxFuture<'a, Vec<Found<V>>> {
        Box::pin(self.read_through(keys, intent))
    }

    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        Box::pin(self.learn_versions(keys, self.records.reserve_versions(&self.scope, keys)))
    }

    fn fill<'a>(&'a self, fills: &'a [Fill<'a, V>]) -> BoxFuture<'a, Filled> {
        Box::pin(self.fill_through(fills))
    }

    fn revoke<'a>(&'a self, what: Revocation<'a>) -> BoxFuture<'a, Result<(), Error>> {
        // Invalidations reach this node through the board, as they reach any other.
        let Revocation::Versions(versions) = what else { return self.remote.revoke(what) };
        Box::pin(async move {
            let revoked = self.remote.revoke(what).await;
            self.copies.drop_copies(Change::Keys(versions.iter().map(|(key, _)| *key).collect()));
            revoked
        })
    }

    fn abandon(&self, loads: &[(&str, Token)]) {
        self.remote.abandon(loads);
    }

    fn close(&self) -> BoxFuture<'_, Result<(), Error>> {
        let (left, has_left) = oneshot::channel();
        let _ = self.stop.lock().take().map(|stop| stop.send(left));
        Box::pin(async {
            let router = self.backend.router();
            let _ = router.timeout(router.options().timeout, has_left).await;
            self.copies.drop_copies(Change::Everything);
            self.remote.close().await
        })
    }
}
