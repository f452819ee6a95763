//! Invalidation: delete the records, **then** tell the near caches. In the other order a node could
//! drop its copy and fetch the old record again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use cascache_core::backend::{Revocation, Scope};
use cascache_core::hooks::EventKind;
use cascache_core::{Error, ErrorKind};
use tokio::time::sleep;

use super::backend::Shared;
use super::outbox::{Failovers, Origin, Subject};
use super::{clear, name, names, scripts};
use crate::board::{self, Change, Role};
use crate::transport::{Arg, Backoff, Op, Script};

impl Shared {
    /// Carries out `what`. An invalidation that fails, or is cancelled, is retried in the background.
    pub(super) async fn revoke(
        self: &Arc<Self>,
        origin: Origin,
        what: Revocation<'_>,
    ) -> Result<(), Error> {
        // Neither of these follows a write, so there is nothing to make good if they fail.
        if let Revocation::Hold { .. } | Revocation::Versions(_) = what {
            return self.send(&origin, what).await;
        }
        let attempt = Attempt {
            shared: self,
            origin: &origin,
            what: Some(what),
            before: self.outbox.failovers(),
        };
        let result = self.send(&origin, what).await;
        attempt.end(&result);
        result.map_err(|error| match error.kind() {
            ErrorKind::Closed => error,
            _ => error
                .clone()
                .context("the invalidation is being retried, so do not repeat the write")
                .with_source(error),
        })
    }

    async fn send(&self, origin: &Origin, what: Revocation<'_>) -> Result<(), Error> {
        let scope = &origin.scope;
        match what {
            Revocation::Keys(keys) => {
                self.end_versions(origin, keys, &scripts::INVALIDATE, &[]).await
            }
            Revocation::Hold { keys, writer, ttl } => {
                self.end_versions(origin, keys, &scripts::HOLD, &[writer.into(), ttl.into()]).await
            }
            Revocation::Release { keys, writer } => {
                self.end_versions(origin, keys, &scripts::HOLD, &[writer.into(), Arg::EMPTY]).await
            }
            Revocation::Versions(versions) => {
                let retire = |&(key, token): &(_, _)| {
                    Op::per_key(&scripts::RETIRE, name(scope, key), [Arg::from(token)])
                };
                self.router.run_all(versions.iter().map(retire).collect()).await
            }
            Revocation::Namespace => {
                Box::pin(clear::clear(self, scope)).await?;
                Box::pin(board::announce(&self.router, scope, &origin.role, Change::Everything))
                    .await
            }
            _ => Err(what.unsupported()),
        }
    }

    /// Runs `script`, which ends a key's version, on each of `keys`, then tells the near caches.
    async fn end_versions(
        &self,
        origin: &Origin,
        keys: &[&str],
        script: &'static Script,
        args: &[Arg],
    ) -> Result<(), Error> {
        let Origin { scope, role } = origin;
        if keys.is_empty() {
            return Ok(());
        }
        // A guest asks for the board in the same script, and so at no extra round trip.
        let board = matches!(role, Role::Guest).then(|| board::board_name(scope).into());
        let ops = names(scope, keys.iter().copied())
            .chain(board)
            .map(|name| Op::per_key(script, name, args));
        let mut results = self.router.run(ops).await.map(|answer| answer?.reply.into_int());
        let failures: Vec<_> = keys
            .iter()
            .zip(&mut results)
            .filter_map(|(key, result)| Some((*key, result.err()?)))
            .collect();

        let has_board = match results.next() {
            None => true,
            Some(Ok(exists)) => exists == 1,
            Some(Err(error)) if error.kind() == ErrorKind::Denied => return Err(error),
            // The board's Cluster node is away, which must not fail the keys of the others.
            Some(Err(error)) => {
                if failures.is_empty() {
                    scope.emit(scope.event(EventKind::VersionStoreError).with_error(&error));
                }
                false
            }
        };
        if has_board && failures.len() < keys.len() {
            Box::pin(board::announce(&self.router, scope, role, Change::Keys(keys.to_vec())))
                .await?;
        }
        match failures.first() {
            Some((_, error)) => {
                Err(error.clone().with_unconfirmed_keys(failures.iter().map(|(key, _)| *key)))
            }
            None => Ok(()),
        }
    }

    fn enqueue(self: &Arc<Self>, origin: &Origin, subjects: &[Subject<'_>]) {
        if !subjects.is_empty() {
            let has_overflowed = self.outbox.enqueue(origin, subjects);
            self.start_worker(has_overflowed.then(|| origin.scope.clone()));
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
                let result = self.send(&retry.origin, what).await;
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
    origin: &'a Origin,
    what: Option<Revocation<'a>>,
    before: Failovers,
}

impl Attempt<'_> {
    fn end(mut self, result: &Result<(), Error>) {
        let Some(what) = self.what.take() else { return };
        let (mut confirmed, mut unconfirmed) = confirmed_and_not(what, result);
        if !self.shared.outbox.remember(self.origin, &confirmed, self.before, Instant::now()) {
            unconfirmed.append(&mut confirmed);
        }
        self.shared.enqueue(self.origin, &unconfirmed);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(what) = self.what {
            self.shared.enqueue(self.origin, &subjects(what).collect::<Vec<_>>());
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
