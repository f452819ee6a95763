//! Invalidation: delete the records, **then** tell the near caches. In the other order a node could
//! drop its copy and fetch the old record again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{Revocation, Scope};
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error, ErrorKind};
use tokio::time::sleep;

use super::backend::Shared;
use super::outbox::{Debt, Epoch};
use super::{clear, name, names, scripts};
use crate::board::{self, Change, Role};
use crate::transport::Arg;

const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(500);

/// The cache that an invalidation comes from.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(super) scope: Scope,
    pub(super) role: Role,
}

/// An invalidation under way. Whatever is still in it when it is dropped, by a failure or with its
/// future, goes to the outbox.
struct Attempt<'a> {
    shared: &'a Arc<Shared>,
    origin: &'a Origin,
    what: Option<Revocation<'a>>,
    epoch: Epoch,
}

impl Attempt<'_> {
    fn end(mut self, result: &Result<(), Error>) {
        let Some(what) = self.what.take() else { return };
        let (mut done, mut owed) = confirmed_and_not(what, result);
        // If the primary has changed meanwhile, a deposed one may have given the confirmation.
        if !self.shared.outbox.remember(self.origin, &done, self.epoch) {
            owed.append(&mut done);
        }
        self.shared.owe(self.origin, &owed);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(what) = self.what {
            self.shared.owe(self.origin, &debts(what).collect::<Vec<_>>());
        }
    }
}

fn debts(what: Revocation<'_>) -> impl Iterator<Item = Debt<&str>> {
    let namespace = matches!(what, Revocation::Namespace).then_some(Debt::Namespace);
    what.keys().iter().copied().map(Debt::Key).chain(namespace)
}

fn confirmed_and_not<'a>(
    what: Revocation<'a>,
    result: &Result<(), Error>,
) -> (Vec<Debt<&'a str>>, Vec<Debt<&'a str>>) {
    let Err(error) = result else { return (debts(what).collect(), Vec::new()) };
    let unconfirmed: HashSet<_> = error.unconfirmed_keys().iter().map(String::as_str).collect();
    // An error that names no key leaves them all in doubt.
    debts(what).partition(|debt| matches!(debt, Debt::Key(key) if !unconfirmed.is_empty() && !unconfirmed.contains(key)))
}

impl Shared {
    pub(super) async fn revoke(
        self: &Arc<Self>,
        origin: Origin,
        what: Revocation<'_>,
    ) -> Result<(), Error> {
        // Neither of these follows a write, so if they fail nothing is owed.
        if let Revocation::Hold { .. } | Revocation::Versions(_) = what {
            return self.apply(&origin, what).await;
        }
        let attempt =
            Attempt { shared: self, origin: &origin, what: Some(what), epoch: self.outbox.epoch() };
        let result = self.apply(&origin, what).await;
        attempt.end(&result);
        result.map_err(|error| {
            if error.kind() == ErrorKind::Closed {
                return error;
            }
            let message = format!(
                "the invalidation is being retried, so do not repeat the write: {}",
                error.message()
            );
            Error::new(error.kind(), message)
                .with_unconfirmed_keys(error.unconfirmed_keys())
                .with_source(error)
        })
    }

    async fn apply(&self, origin: &Origin, what: Revocation<'_>) -> Result<(), Error> {
        let scope = &origin.scope;
        let (script, shared): (_, &[Arg]) = match what {
            Revocation::Keys(_) => (&scripts::INVALIDATE, &[]),
            Revocation::Hold { writer, ttl, .. } => (&scripts::HOLD, &[writer.into(), ttl.into()]),
            Revocation::Release { writer, .. } => {
                (&scripts::HOLD, &[writer.into(), Bytes::new().into()])
            }
            Revocation::Versions(versions) => {
                let items = versions.iter().map(|&(key, token)| (name(scope, key), [token.into()]));
                let ops = self.router.spread(&scripts::RETIRE, &[], items);
                return self
                    .router
                    .run_by_key(ops)
                    .await
                    .into_iter()
                    .try_for_each(|answer| answer.map(drop));
            }
            Revocation::Namespace => {
                self.router.within(clear::clear(self, scope)).await?;
                return self
                    .router
                    .within(board::announce(&self.router, scope, &origin.role, Change::Everything))
                    .await;
            }
            _ => return Err(what.unsupported()),
        };
        let keys = what.keys();
        if keys.is_empty() {
            return Ok(());
        }

        // A guest asks for the board in the same script, and so at no extra round trip.
        let board = matches!(origin.role, Role::Guest).then(|| board::board_name(scope).into());
        let items = names(scope, keys).chain(board).map(|name| (name, []));
        let mut answers = self.router.run_by_key(self.router.spread(script, shared, items)).await;
        let has_board = match answers.split_off(keys.len()).pop() {
            None => true,
            Some(Ok(exists)) => exists.reply.into_int()? == 1,
            Some(Err(error)) if error.kind() == ErrorKind::Denied => return Err(error),
            // The board's Cluster node is away, which must not fail the keys of the others.
            Some(Err(error)) => {
                if answers.iter().all(Result::is_ok) {
                    scope.emit(scope.event(EventKind::VersionStoreError).with_error(&error));
                }
                false
            }
        };
        let failed =
            keys.iter().zip(&answers).filter(|(_, answer)| answer.is_err()).map(|(key, _)| *key);
        let failure = answers.iter().find_map(|answer| answer.as_ref().err());
        let failure = failure.map(|error| error.clone().with_unconfirmed_keys(failed));
        if has_board && answers.iter().any(Result::is_ok) {
            self.router
                .within(board::announce(
                    &self.router,
                    scope,
                    &origin.role,
                    Change::Keys(keys.to_vec()),
                ))
                .await?;
        }
        failure.map_or(Ok(()), Err)
    }

    fn owe(self: &Arc<Self>, origin: &Origin, debts: &[Debt<&str>]) {
        if !debts.is_empty() {
            let overflowed = self.outbox.owe(origin, debts);
            self.start_retrying(overflowed.then(|| origin.scope.clone()));
        }
    }

    /// A deposed primary may have acknowledged invalidations that its successor never saw.
    pub(crate) fn repeat_recent(self: &Arc<Self>) {
        self.start_retrying(self.outbox.owe_recent());
    }

    fn start_retrying(self: &Arc<Self>, distrusted: impl IntoIterator<Item = Scope>) {
        if self.outbox.hire_worker() {
            self.router.spawn(Arc::clone(self).retry());
        }
        for scope in distrusted {
            scope.emit(scope.event(EventKind::NamespaceDistrusted));
        }
    }

    async fn retry(self: Arc<Self>) {
        let mut pause = FIRST_RETRY_PAUSE;
        while let Some(batches) = self.outbox.next_batches().filter(|_| !self.router.is_closed()) {
            let mut failed = false;
            for batch in batches {
                let keys: Vec<_> = batch.keys.iter().map(|key| &**key).collect();
                let what =
                    if keys.is_empty() { Revocation::Namespace } else { Revocation::Keys(&keys) };
                let epoch = self.outbox.epoch();
                let result = self.apply(&batch.origin, what).await;
                failed |= result.is_err();
                self.outbox.settle(&batch, &confirmed_and_not(what, &result).0, epoch);
            }
            if failed {
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_RETRY_PAUSE);
            }
        }
    }
}
