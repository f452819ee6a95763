//! Read guards: the user's own check of a hit.

use std::collections::HashSet;
use std::pin::pin;

use futures_util::{StreamExt, stream};

use super::Core;
use crate::allowance::unmetered;
use crate::backend::{BoxFuture, Found, Intent, Revocation};
use crate::error::BoxError;
use crate::hooks::{EventKind, Reason};
use crate::{Error, ErrorKind};

/// How many calls of a one-key guard a many-key read runs at once.
const CONCURRENT_GUARDS: usize = 32;

/// The answer of a [read guard](crate::Builder::guard).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// Serve the value.
    Accept,
    /// Delete the entry and miss.
    Reject,
}

type GuardFuture<T> = BoxFuture<'static, Result<T, BoxError>>;
type SingleGuard<V> = Box<dyn Fn(String, V) -> GuardFuture<Verdict> + Send + Sync>;
type BatchGuard<V> = Box<dyn Fn(Vec<(String, V)>) -> GuardFuture<Vec<String>> + Send + Sync>;

pub(crate) struct Guards<V> {
    pub(crate) single: Option<SingleGuard<V>>,
    pub(crate) batch: Option<BatchGuard<V>>,
}

impl<V: Send> Guards<V> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.single.is_none() && self.batch.is_none()
    }

    /// One verdict for each of the `hits` of a read of `keys_read` keys.
    async fn judge(&self, hits: Vec<(String, V)>, keys_read: usize) -> Vec<Result<Verdict, Error>> {
        let failed = |cause| {
            Error::new(
                ErrorKind::Guard,
                "a read guard failed; its own error is the `source()` of this one",
            )
            .with_source(cause)
        };
        if let Some(guard) = &self.batch
            && (keys_read > 1 || self.single.is_none())
        {
            let keys: Vec<_> = hits.iter().map(|(key, _)| key.clone()).collect();
            let rejected = guard(hits).await.map(HashSet::<_>::from_iter).map_err(failed);
            let verdict = |key| match &rejected {
                Ok(rejected) if rejected.contains(key) => Ok(Verdict::Reject),
                Ok(_) => Ok(Verdict::Accept),
                Err(error) => Err(error.clone()),
            };
            return keys.iter().map(verdict).collect();
        }
        let Some(guard) = &self.single else { return Vec::new() };
        let checks = stream::iter(hits).map(|(key, value)| guard(key, value));
        let verdicts = checks.buffered(CONCURRENT_GUARDS).map(|verdict| verdict.map_err(failed));
        verdicts.collect().await
    }
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    /// Turns the hits that the guards do not accept into misses.
    pub(super) async fn guard(&self, keys: &[&str], found: &mut [Found<V>], intent: Intent) {
        let mut places = Vec::new();
        let mut hits = Vec::new();
        for (place, found) in found.iter().enumerate() {
            if let Found::Hit(hit) = found {
                places.push((place, hit.token));
                hits.push((keys[place].to_owned(), hit.value.clone()));
            }
        }
        if hits.is_empty() {
            return;
        }

        let scope = &self.scope;
        let store = &self.store;
        let verdicts = unmetered(pin!(self.guards.judge(hits, keys.len()))).await;
        let mut rejected = Vec::new();
        let mut versions = Vec::new();
        for ((place, token), verdict) in places.into_iter().zip(verdicts) {
            let event = match verdict {
                Ok(Verdict::Accept) => continue,
                Ok(Verdict::Reject) => scope.event(EventKind::Healed(Reason::GuardRejected)),
                Err(error) => {
                    scope.event(EventKind::Healed(Reason::GuardFailed)).with_error(&error)
                }
            };
            scope.emit(event.with_key(keys[place]));
            found[place] = Found::Miss(None);
            rejected.push(place);
            versions.push((keys[place], token));
        }
        if rejected.is_empty() {
            return;
        }

        // Deleting the version ends every entry under it at once, single or batch.
        if let Err(error) = store.revoke(Revocation::Versions(&versions)).await {
            return scope.report(EventKind::VersionStoreError, &error);
        }
        if intent == Intent::Load {
            let keys: Vec<_> = versions.iter().map(|(key, _)| *key).collect();
            for (place, state) in
                rejected.into_iter().zip(self.reserve(&keys).await.unwrap_or_default())
            {
                found[place] = state.into();
            }
        }
    }
}
