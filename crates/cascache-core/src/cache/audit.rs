//! Auditing hits: comparing them with a load, and reporting those that stay different.

use std::pin::pin;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Core;
use crate::allowance::unmetered;
use crate::audit::{Fingerprint, Sample};
use crate::backend::{Found, Hit, Intent, Revocation};
use crate::follow::Gates;
use crate::hooks::EventKind;
use crate::open_writes::Lookout;
use crate::stats::Counter;
use crate::{Error, ErrorKind};

/// A hit whose loader is run all the same.
pub(super) struct AuditedHit<'a, V> {
    key: &'a str,
    pub(super) hit: Hit<V>,
    lookout: Lookout,
}

impl<V: Clone + Send + Sync + 'static> Core<V> {
    #[inline]
    pub(super) fn draw_sample(&self) -> Sample {
        self.audit.as_ref().map_or(Sample::Spared, |audit| audit.draw())
    }

    #[inline]
    pub(super) fn has_due_suspects(&self, now: impl FnOnce() -> Duration) -> bool {
        self.audit.as_ref().is_some_and(|audit| audit.has_due_suspects(now()))
    }

    pub(super) fn begin_audit<'a>(&self, key: &'a str, hit: Hit<V>) -> AuditedHit<'a, V> {
        AuditedHit { key, hit, lookout: self.writes.look_out(key) }
    }

    /// Compares a hit with the row that was `loaded`, if there is one. Returns what the caller gets.
    pub(super) fn compare(&self, audited: AuditedHit<'_, V>, loaded: Option<V>) -> Option<V> {
        let AuditedHit { key, hit, lookout } = audited;
        if lookout.has_seen_write() {
            return Some(hit.value);
        }
        // With no audit of its own, this is a source in another cache's audit. It cannot compare, so
        // it lets any difference show in the derived value.
        let Some(audit) = &self.audit else { return loaded };
        self.scope.count(Counter::AuditedHit, 1);
        if !loaded.is_some_and(|loaded| audit.are_equal(&hit.value, &loaded)) {
            let max_lag = self.gates.get().map_or(Duration::ZERO, Gates::max_lag);
            audit.suspect(key, self.fingerprint(&hit), self.scope.now(), max_lag);
        }
        Some(hit.value)
    }

    /// Reports and invalidates the suspects whose grace has passed, and that still hit.
    pub(super) async fn settle_suspects(&self) {
        if self.has_due_suspects(|| self.scope.now()) {
            Box::pin(self.settle_due_suspects()).await;
        }
    }

    async fn settle_due_suspects(&self) {
        let Some(audit) = self.audit.as_ref().filter(|_| self.is_serving()) else { return };
        let suspects = audit.take_due_suspects(self.scope.now());
        let keys: Vec<_> = suspects.iter().map(|(key, _)| key.as_str()).collect();
        let answers = self.lookup_uncounted(&keys, Intent::Get).await;

        let mut stale = Vec::new();
        for ((key, suspect), found) in suspects.iter().zip(answers) {
            if matches!(found, Found::Hit(hit) if self.fingerprint(&hit) == suspect.fingerprint) {
                self.scope.count(Counter::StaleHit, suspect.hits);
                self.report_stale(key);
                stale.push(key.as_str());
            }
        }
        if !stale.is_empty() {
            // A failure has its own event.
            let _ = unmetered(pin!(self.revoke(Revocation::Keys(&stale)))).await;
        }
    }

    fn fingerprint(&self, hit: &Hit<V>) -> Fingerprint {
        let sources = if self.scope.has_sources() { xxh3_64(&hit.metadata) } else { 0 };
        Fingerprint { version: hit.token, sources }
    }

    fn report_stale(&self, key: &str) {
        let message = "the cached value differs from what its loader returns, and nothing ended it \
                       within the `audit_grace`; find the write that does not invalidate this key, \
                       or the row that the loader reads without a source";
        let error = Error::new(ErrorKind::Config, message);
        self.scope.emit(self.scope.event(EventKind::Stale).with_key(key).with_error(&error));
    }
}
