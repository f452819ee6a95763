//! The step of a lookup that ends derived values whose sources have changed.

use std::future::ready;
use std::pin::pin;

use futures_util::future::{Either, select};

use super::Core;
use super::lookup::Claims;
use crate::Bytes;
use crate::backend::{Found, Hit, Intent, Origin, Revocation, Token};
use crate::derived::{Freshness, Sourced};
use crate::hooks::{EventKind, Reason};

/// How often a read whose value has a changed source is made again.
const MAX_REREADS: usize = 2;

/// A hit whose sources have changed.
struct Outdated {
    /// Its place among the keys of the lookup.
    at: usize,
    token: Token,
    origin: Origin,
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    #[inline]
    pub(super) fn sourced(&self) -> Sourced<'_> {
        Sourced { cache: self, declared: &self.sources }
    }

    /// Fetches derived values, and turns those whose sources are not known to be current into misses.
    pub(super) async fn fetch_derived(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        let (mut answers, mut findings) = self.fetch_and_check(keys, intent).await;
        // The last round fetches nothing, so no hit is left unchecked.
        for rereads in 0..=MAX_REREADS {
            let mut changed = Vec::new();
            for (at, freshness) in findings {
                let Found::Hit(Hit { token, origin, .. }) = answers[at] else { continue };
                if freshness != Freshness::Current {
                    // Unless it is retired below, the caller loads under the version that it has.
                    answers[at] = Found::Miss(Some(token));
                }
                if freshness == Freshness::Changed && rereads < MAX_REREADS {
                    let event = self.scope.event(EventKind::Healed(Reason::SourceChanged));
                    self.scope.emit(event.with_key(keys[at]));
                    changed.push(Outdated { at, token, origin });
                }
            }
            if changed.is_empty() {
                break;
            }
            let places = self.retire_and_refetch(keys, &changed, &mut answers, intent).await;
            findings = self.check_hits(&answers, places).await;
        }
        answers
    }

    /// The answers, and the freshness of each hit among them, by its place.
    ///
    /// The sources that a value is expected to have are checked while it is fetched. Their order does
    /// not matter: both are asked after the read began, and a version that has gone never comes back.
    async fn fetch_and_check(
        &self,
        keys: &[&str],
        intent: Intent,
    ) -> (Vec<Found<V>>, Vec<(usize, Freshness)>) {
        let recall = |key: &&str| self.known_sources.as_ref()?.recall(key);
        let expected: Vec<_> = keys.iter().map(|key| recall(key).unwrap_or_default()).collect();
        let lists: Vec<_> = expected.iter().map(|metadata| &metadata[..]).collect();
        let fetch = pin!(self.fetch(keys, intent));
        let early_check = pin!(self.sourced().check(&lists));
        let (answers, early) = match select(fetch, early_check).await {
            Either::Left((answers, check)) => (answers, Either::Left(check)),
            Either::Right((early, fetch)) => (fetch.await, Either::Right(ready(early))),
        };

        let claims = Claims::among(self, keys, &answers, intent);
        let is_expected =
            |at: &usize| matches!(&answers[*at], Found::Hit(hit) if hit.metadata == expected[*at]);
        let (foreseen, others): (Vec<_>, Vec<_>) = (0..keys.len()).partition(is_expected);
        self.note_sources(keys, &answers, &expected, &others);
        let early = if foreseen.is_empty() { Vec::new() } else { early.await };
        let mut findings = self.check_hits(&answers, others).await;
        findings.extend(foreseen.into_iter().map(|at| (at, early[at])));
        claims.pass_on();
        (answers, findings)
    }

    /// Corrects what is known of the keys at `places`, which have not had the `expected` sources.
    fn note_sources(
        &self,
        keys: &[&str],
        answers: &[Found<V>],
        expected: &[Bytes],
        places: &[usize],
    ) {
        let Some(known) = &self.known_sources else { return };
        for &at in places {
            match &answers[at] {
                Found::Hit(hit) => known.remember(keys[at], &hit.metadata),
                _ if expected[at].is_empty() => {}
                _ => known.forget(keys[at]),
            }
        }
    }

    async fn check_hits(
        &self,
        answers: &[Found<V>],
        places: Vec<usize>,
    ) -> Vec<(usize, Freshness)> {
        let hits = places.into_iter().filter_map(|at| match &answers[at] {
            Found::Hit(hit) => Some((at, &hit.metadata[..])),
            _ => None,
        });
        let (places, lists): (Vec<_>, Vec<_>) = hits.unzip();
        places.into_iter().zip(self.sourced().check(&lists).await).collect()
    }

    /// Deletes the versions of `changed` values, so that one reader claims the load and the fleet waits
    /// for it. Returns the places that have a new answer.
    async fn retire_and_refetch(
        &self,
        keys: &[&str],
        changed: &[Outdated],
        answers: &mut [Found<V>],
        intent: Intent,
    ) -> Vec<usize> {
        let versions: Vec<_> = changed.iter().map(|it| (keys[it.at], it.token)).collect();
        // Behind a local copy, the store may have a newer value already.
        let wanted =
            changed.iter().filter(|it| intent == Intent::Load || it.origin == Origin::Local);
        let places: Vec<_> = wanted.map(|it| it.at).collect();
        let keys: Vec<_> = places.iter().map(|at| keys[*at]).collect();

        let in_one_step = (intent == Intent::Load).then(|| self.store.retire_and_read(&versions));
        let found = match in_one_step.flatten() {
            Some(read) => read.await,
            None => match self.store.revoke(Revocation::Versions(&versions)).await {
                Ok(()) if keys.is_empty() => Vec::new(),
                Ok(()) => self.store.read(&keys, intent).await,
                Err(error) => {
                    self.scope.report(EventKind::VersionStoreError, &error);
                    return Vec::new();
                }
            },
        };
        for (at, found) in places.iter().zip(found) {
            answers[*at] = found;
        }
        places
    }
}
