//! Invalidation: one attempt at once, and retries in the background for what that leaves unconfirmed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use cascache_core::backend::{Revocation, Scope};
use cascache_core::hooks::EventKind;
use cascache_core::{Error, ErrorKind};
use tokio::time::sleep;

use super::backend::Shared;
use super::end_versions::Deletion;
use super::outbox::{Failovers, Invalidator, Subject};
use super::{clear, name, scripts};
use crate::board::Change;
use crate::transport::{Arg, Backoff, Op};

impl Shared {
    /// Carries out `what`. An invalidation that fails, or is cancelled, is retried in the background.
    pub(super) async fn revoke(
        self: &Arc<Self>,
        invalidator: Invalidator,
        what: Revocation<'_>,
    ) -> Result<(), Error> {
        // Neither of these follows a write, so there is nothing to make good if they fail.
        if let Revocation::Hold { .. } | Revocation::Versions(_) = what {
            return self.send(&invalidator, what).await;
        }
        let attempt = Attempt {
            shared: self,
            invalidator: &invalidator,
            what: Some(what),
            before: self.outbox.failovers(),
        };
        let result = self.send(&invalidator, what).await;
        attempt.end(&result);
        result.map_err(|error| match error.kind() {
            ErrorKind::Closed => error,
            _ => error
                .clone()
                .context("the invalidation is being retried, so do not repeat the write")
                .with_source(error),
        })
    }

    async fn send(
        self: &Arc<Self>,
        invalidator: &Invalidator,
        what: Revocation<'_>,
    ) -> Result<(), Error> {
        let scope = &invalidator.scope;
        match what {
            Revocation::Keys(keys) => {
                self.end_versions(invalidator, keys, Deletion(&scripts::INVALIDATE, &[])).await
            }
            Revocation::Hold { keys, writer, ttl } => {
                self.end_versions(
                    invalidator,
                    keys,
                    Deletion(&scripts::HOLD, &[writer.into(), ttl.into()]),
                )
                .await
            }
            Revocation::Release { keys, writer } => {
                self.end_versions(
                    invalidator,
                    keys,
                    Deletion(&scripts::HOLD, &[writer.into(), Arg::EMPTY]),
                )
                .await
            }
            Revocation::Versions(versions) => {
                let retire = |&(key, token): &(_, _)| {
                    Op::per_key(&scripts::RETIRE, name(scope, key), [Arg::from(token)])
                };
                self.router.run_all(versions.iter().map(retire).collect()).await
            }
            Revocation::Namespace => {
                Box::pin(clear::clear(self, scope)).await?;
                Box::pin(self.announce(invalidator, Change::Everything)).await
            }
            _ => Err(what.unsupported()),
        }
    }

    fn enqueue(self: &Arc<Self>, invalidator: &Invalidator, subjects: &[Subject<'_>]) {
        if !subjects.is_empty() {
            let has_overflowed = self.outbox.enqueue(invalidator, subjects);
            self.start_worker(has_overflowed.then(|| invalidator.scope.clone()));
        }
    }

    /// A deposed primary may have acknowledged invalidations that its successor never saw.
    pub(super) fn repeat_recent(self: &Arc<Self>) {
        self.start_worker(self.outbox.enqueue_recent(Instant::now()));
    }

    fn start_worker(self: &Arc<Self>, distrusted: impl IntoIterator<Item = Scope>) {
        if self.outbox.needs_worker() {
            self.router.spawn(Arc::clone(self).retry_until_confirmed());
        }
        for scope in distrusted {
            scope.emit(scope.event(EventKind::NamespaceDistrusted));
        }
    }

    async fn retry_until_confirmed(self: Arc<Self>) {
        let mut backoff = Backoff::after_failure();
        while let Some(retries) = self.outbox.next_retries().filter(|_| !self.router.is_closed()) {
            let mut has_failed = false;
            for retry in retries {
                let keys: Vec<_> = retry.keys.iter().map(|key| &**key).collect();
                let what =
                    if keys.is_empty() { Revocation::Namespace } else { Revocation::Keys(&keys) };
                let before = self.outbox.failovers();
                let result = self.send(&retry.invalidator, what).await;
                has_failed |= result.is_err();
                self.outbox.confirm(
                    &retry,
                    &confirmed_and_not(what, &result).0,
                    before,
                    Instant::now(),
                );
            }
            if has_failed {
                sleep(backoff.pause()).await;
            }
        }
    }
}

/// An invalidation under way. If it is dropped with its future, all of it goes to the outbox.
struct Attempt<'a> {
    shared: &'a Arc<Shared>,
    invalidator: &'a Invalidator,
    what: Option<Revocation<'a>>,
    before: Failovers,
}

impl Attempt<'_> {
    fn end(mut self, result: &Result<(), Error>) {
        let Some(what) = self.what.take() else { return };
        let (mut confirmed, mut unconfirmed) = confirmed_and_not(what, result);
        if !self.shared.outbox.remember(self.invalidator, &confirmed, self.before, Instant::now()) {
            unconfirmed.append(&mut confirmed);
        }
        self.shared.enqueue(self.invalidator, &unconfirmed);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(what) = self.what {
            self.shared.enqueue(self.invalidator, &subjects(what).collect::<Vec<_>>());
        }
    }
}

fn subjects(what: Revocation<'_>) -> impl Iterator<Item = Subject<'_>> {
    let namespace = matches!(what, Revocation::Namespace).then_some(Subject::Namespace);
    what.keys().iter().copied().map(Subject::Key).chain(namespace)
}

fn confirmed_and_not<'a>(
    what: Revocation<'a>,
    result: &Result<(), Error>,
) -> (Vec<Subject<'a>>, Vec<Subject<'a>>) {
    let Err(error) = result else { return (subjects(what).collect(), Vec::new()) };
    let named: HashSet<_> = error.unconfirmed_keys().iter().map(String::as_str).collect();
    // An error that names no key leaves them all in doubt.
    subjects(what).partition(
        |subject| matches!(subject, Subject::Key(key) if !named.is_empty() && !named.contains(key)),
    )
}
