//! The step of a lookup that ends derived values whose sources have changed.

use super::Core;
use crate::backend::{Found, Intent, Origin, Revocation};
use crate::derived::{Freshness, Sourced};
use crate::hooks::{EventKind, Reason};

/// How often a read whose value has a changed source is made again.
const MAX_REREADS: usize = 2;

impl<V: Clone + Send + Sync + 'static> Core<V> {
    #[inline]
    pub(super) fn sourced(&self) -> Sourced<'_> {
        Sourced { cache: self, declared: &self.sources }
    }

    /// Turns the hits whose sources are not known to be current into misses.
    pub(super) async fn check_sources(
        &self,
        keys: &[&str],
        answers: &mut [Found<V>],
        intent: Intent,
    ) {
        let mut places: Vec<_> = (0..keys.len()).collect();
        // Every way out comes after a check, so no hit is left unchecked.
        for rereads in 0.. {
            let hits = places.iter().filter_map(|&at| {
                if let Found::Hit(hit) = &answers[at] { Some((at, hit)) } else { None }
            });
            let (hits, metadata): (Vec<_>, Vec<_>) =
                hits.map(|(at, hit)| ((at, hit.token, hit.origin), &hit.metadata[..])).unzip();
            let findings = self.sourced().check(&metadata).await;

            let mut changed = Vec::new();
            places.clear();
            for ((at, token, origin), freshness) in hits.into_iter().zip(findings) {
                if freshness != Freshness::Current {
                    // The key's own version is good, so a new value can take this one's place.
                    answers[at] = Found::Miss(Some(token));
                }
                if freshness == Freshness::Changed && rereads < MAX_REREADS {
                    self.scope.emit(
                        self.scope
                            .event(EventKind::Healed(Reason::SourceChanged))
                            .with_key(keys[at]),
                    );
                    changed.push((keys[at], token));
                    // Behind a local copy, the store may have a newer value already.
                    places
                        .extend((intent == Intent::Load || origin == Origin::Local).then_some(at));
                }
            }
            if changed.is_empty() {
                return;
            }
            // With the version gone, one reader claims the load and the fleet waits for it.
            if let Err(error) = self.store.revoke(Revocation::Versions(&changed)).await {
                return self.scope.report(EventKind::VersionStoreError, &error);
            }
            if places.is_empty() {
                return;
            }
            let keys: Vec<_> = places.iter().map(|at| keys[*at]).collect();
            for (at, found) in places.iter().zip(self.store.read(&keys, intent).await) {
                answers[*at] = found;
            }
        }
    }
}
