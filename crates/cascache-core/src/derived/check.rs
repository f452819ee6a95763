//! Checking the sources of values, each through its own store.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use cascache_wire::internal::{Metadata, Source};
use futures_util::future::join_all;

use super::{Basis, SourceList, Sourced};
use crate::Error;
use crate::backend::{Token, Ttl, VersionState};
use crate::drops::{KeyGroup, Moment};
use crate::hooks::EventKind;

/// What a check has found of one value's sources. The worst one counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Freshness {
    Current,
    /// A store could not be asked. The value may be good, but cannot be served.
    Unknown,
    /// A store has another version by now, or none.
    Changed,
}

/// For each key of one source, the values that wait for its answer and the version that each needs.
type Questions<'a> = HashMap<&'a str, Vec<(usize, Token)>>;

impl Sourced<'_> {
    /// Whether all the sources in `list` are confirmed by what this process has at hand.
    #[inline]
    pub(crate) fn confirm_locally(self, list: &SourceList, now: Duration) -> bool {
        let is_still_confirmed = list.confirmed(now).is_some_and(|(sources, moment)| {
            sources.iter().all(|&(place, group)| {
                self.source_at(place).is_unchanged_since(group, moment, self.cache.scope(), now)
            })
        });
        is_still_confirmed || self.look_up_locally(list, now)
    }

    fn look_up_locally(self, list: &SourceList, now: Duration) -> bool {
        let sources = Metadata::sources_in(list.metadata());
        let moment = Moment::now();
        let shortest_life = (sources.clone())
            .try_fold(Duration::MAX, |least, it| Some(least.min(self.confirm(it, now)?)));
        let resolve = |it: Source<'_>| Some((self.place_of(it.namespace)?, KeyGroup::of(it.key)));
        // A store that records no drops promises no life, and its hits should write nothing.
        if let Some(life) = shortest_life.filter(|life| !life.is_zero())
            && let Some(sources) = sources.map(resolve).collect()
        {
            list.note_confirmed(sources, moment, now.saturating_add(life));
        }
        shortest_life.is_some()
    }

    /// The freshness of the value of each `metadata`. All stores are asked at once, and for each key once.
    pub(crate) async fn check(self, metadata: &[&[u8]]) -> Vec<Freshness> {
        let mut questions = BTreeMap::<&str, Questions<'_>>::new();
        let now = self.cache.scope().now();
        for (place, metadata) in metadata.iter().enumerate() {
            // A local copy can confirm a version but never refute one: it may be the older of the two.
            for source in
                Metadata::sources_in(metadata).filter(|source| self.confirm(*source, now).is_none())
            {
                let askers =
                    questions.entry(source.namespace).or_default().entry(source.key).or_default();
                askers.push((place, Token::from_bits(source.version)));
            }
        }
        let asked: Vec<_> =
            questions.iter().map(|(namespace, questions)| self.ask(namespace, questions)).collect();
        let mut findings = vec![Freshness::Current; metadata.len()];
        for (place, freshness) in join_all(asked).await.into_iter().flatten() {
            findings[place] = findings[place].max(freshness);
        }
        findings
    }

    /// Keeps the sources that have no value of their own for as long as a value of this `ttl`.
    pub(crate) async fn keep(self, basis: &Basis, ttl: Ttl) {
        let mut kept = Vec::new();
        for (namespace, keys) in &basis.valueless {
            let Some(source) = self.source(namespace) else { continue };
            let versions: Vec<_> = keys.iter().map(|(key, token)| (&**key, *token, ttl)).collect();
            kept.push(async move {
                source.keep(&versions).await.map_err(|error| self.report(namespace, error))
            });
        }
        join_all(kept).await;
    }

    fn confirm(self, source: Source<'_>, now: Duration) -> Option<Duration> {
        let token = Token::from_bits(source.version);
        self.source(source.namespace)?.confirm(source.key, token, self.cache.scope(), now)
    }

    async fn ask(self, namespace: &str, questions: &Questions<'_>) -> Vec<(usize, Freshness)> {
        let keys: Vec<_> = questions.keys().copied().collect();
        // Another deploy may have stored the value, with a source that this one does not know.
        let states = match self.source(namespace).and_then(|source| source.versions(&keys)) {
            Some(states) => states.await.map_err(|error| self.report(namespace, error)).ok(),
            None => None,
        };
        let mut findings = Vec::new();
        for (at, askers) in questions.values().enumerate() {
            let freshness = |token| match states.as_ref().map(|states| states[at]) {
                Some(state) if state == VersionState::Current(token) => Freshness::Current,
                Some(_) => Freshness::Changed,
                None => Freshness::Unknown,
            };
            findings.extend(askers.iter().map(|&(place, token)| (place, freshness(token))));
        }
        findings
    }

    fn report(self, namespace: &str, error: Error) {
        let error = error.context(format_args!("the source `{namespace}`"));
        self.cache.scope().report(EventKind::VersionStoreError, &error);
    }
}
