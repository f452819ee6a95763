//! The store: local copies first, then Redis.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{
    BoxFuture, Fill, Found, Hit, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use cascache_core::internal::{
    CursorStore, Filled, KeyGroup, Levels, Moment, Mutex, SourceList, Store, StoreId,
};
use cascache_core::{Error, WriteOutcome};
use cascache_quickcache::internal::Item;
use tokio::sync::oneshot;

use super::copies::{Asked, Copies, LocalCopy};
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
        look: impl FnOnce(&Item<LocalCopy<V>>) -> Option<R>,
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
        let asked = Asked::at(self.scope.now());
        let answers = ask.await?;
        for (key, (state, remaining)) in keys.iter().zip(&answers) {
            let current =
                if let VersionState::Current(token) = state { Some(*token) } else { None };
            if let (Some(token), Some(remaining)) = (current, remaining)
                && !self.copies.has_version(key, token, asked.time)
            {
                let copy = LocalCopy::new(&self.scope, None, token, &[]);
                self.copies.keep(key, copy, asked, *remaining);
            }
            self.copies.reconcile(key, current);
        }
        Ok(answers.into_iter().map(|(state, _)| state).collect())
    }

    async fn read_through(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let asked = Asked::at(self.scope.now());
        let hit = |item: &Item<LocalCopy<V>>| Some(item.value.hit(item.value.value.clone()?));
        let look = |key| self.copy(key, asked.time, hit).map_or(Found::Miss(None), Found::Hit);
        let mut answers: Vec<_> = keys.iter().copied().map(look).collect();
        let (missed, places): (Vec<_>, Vec<_>) = (keys.iter().copied().zip(&mut answers))
            .filter(|(_, answer)| matches!(answer, Found::Miss(_)))
            .unzip();
        if missed.is_empty() {
            return answers;
        }
        let fetched = self.remote.read(&missed, intent).await;
        for ((key, place), found) in missed.into_iter().zip(places).zip(fetched) {
            if let Found::Hit(Hit { value, token, metadata, remaining: Some(remaining), .. }) =
                &found
            {
                let copy = LocalCopy::new(&self.scope, Some(value.clone()), *token, metadata);
                self.copies.keep(key, copy, asked, *remaining);
            }
            *place = found;
        }
        answers
    }

    async fn fill_through(&self, fills: &[Fill<'_, V>]) -> Filled {
        let asked = Asked::at(self.scope.now());
        let filled = self.remote.fill(fills).await;
        for (fill, outcome) in fills.iter().zip(&filled.outcomes) {
            if let Ok(WriteOutcome::Stored) = outcome {
                let value = Some(fill.value.clone());
                let copy = LocalCopy::new(&self.scope, value, fill.token, fill.metadata);
                self.copies.keep(fill.key, copy, asked, fill.ttl.as_duration());
            }
        }
        filled
    }
}

impl<V: Clone + Send + Sync + 'static> Store<V> for NearStore<V> {
    fn peek(&self, key: &str, now: Duration) -> Option<V> {
        self.copy(key, now, |item| item.value.value.clone())
    }

    fn peek_derived(&self, key: &str, now: Duration) -> Option<(V, Arc<SourceList>)> {
        self.copy(key, now, |item| item.value.value.clone().zip(item.value.sources.clone()))
    }

    fn peek_version(&self, key: &str, now: Duration) -> Option<(Token, Duration)> {
        self.copy(key, now, |item| Some((item.value.token, item.until)))
    }

    fn is_unchanged_since(&self, group: KeyGroup, moment: Moment, now: Duration) -> bool {
        !self.backend.outbox().is_any_pending(self.scope.namespace())
            && self.copies.is_unchanged_since(group, moment, now)
    }

    fn levels(&self) -> Levels {
        Levels { near_copies: self.copies.count(), ..self.remote.levels() }
    }

    fn shared_cursor(&self) -> Option<Box<dyn CursorStore>> {
        self.remote.shared_cursor()
    }

    fn id(&self) -> Option<StoreId> {
        self.remote.id()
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
