//! One attempt at an invalidation: end the versions in Redis, **then** tell the near caches. In the
//! other order a node could drop its copy and fetch the old record again.

use std::sync::Arc;

use cascache_core::backend::Scope;
use cascache_core::hooks::EventKind;
use cascache_core::{Bytes, Error, ErrorKind};

use super::backend::Shared;
use super::names;
use super::outbox::Invalidator;
use crate::board::{Appended, Board, Change, Role, board_name};
use crate::transport::{Answer, Arg, Op, Script};

/// No more keys than this are sure to travel in one pipeline with their entry.
const MOST_KEYS_WITH_ENTRY: usize = 128;

/// A script that ends a key's version, and its arguments.
#[derive(Clone, Copy)]
pub(super) struct Deletion<'a>(pub(super) &'static Script, pub(super) &'a [Arg]);

impl Deletion<'_> {
    fn op(self, name: Bytes) -> Op {
        Op::per_key(self.0, name, self.1)
    }
}

/// For each key, the answer of the script if it has succeeded.
struct Deletes(Vec<Result<Answer, Error>>);

impl Shared {
    pub(super) async fn end_versions(
        self: &Arc<Self>,
        invalidator: &Invalidator,
        keys: &[&str],
        how: Deletion<'_>,
    ) -> Result<(), Error> {
        let deletes = match invalidator.role {
            _ if keys.is_empty() => return Ok(()),
            Role::Guest => self.end_as_guest(invalidator, keys, how).await?,
            Role::Member(_) | Role::Operator => {
                Box::pin(self.end_and_log(invalidator, keys, how)).await?
            }
        };
        deletes.into_result(keys)
    }

    /// Tells the near caches only if there turns out to be a board.
    async fn end_as_guest(
        self: &Arc<Self>,
        invalidator: &Invalidator,
        keys: &[&str],
        how: Deletion<'_>,
    ) -> Result<Deletes, Error> {
        let scope = &invalidator.scope;
        let search = self.router.is_sharded().then(|| self.search_for_board(scope));
        // Given a board, the script tells whether it exists.
        let question = search.is_none().then(|| how.op(board_name(scope).into()));
        let (deletes, exists) = self.delete(scope, keys, how, question).await;
        let has_board = match (search, exists) {
            (Some(search), _) => Box::pin(search).await,
            (None, Some(exists)) if !self.router.is_sharded() => {
                exists.and_then(|it| Ok(it.reply.into_int()? == 1))
            }
            (None, _) => Box::pin(self.search_for_board(scope)).await,
        };
        match has_board {
            Ok(true) if deletes.any_succeeded() => {
                Box::pin(self.announce(invalidator, Change::Keys(keys.to_vec()))).await?;
            }
            Err(error) if error.kind() == ErrorKind::Denied => return Err(error),
            // The board's Cluster node is away, which must not fail the keys of the others.
            Err(error) if deletes.0.iter().all(Result::is_ok) => {
                scope.emit(scope.event(EventKind::VersionStoreError).with_error(&error));
            }
            _ => {}
        }
        Ok(deletes)
    }

    /// On one server the entry follows the deletes in their pipeline, which saves a round trip.
    async fn end_and_log(
        &self,
        invalidator: &Invalidator,
        keys: &[&str],
        how: Deletion<'_>,
    ) -> Result<Deletes, Error> {
        let Invalidator { scope, role } = invalidator;
        let change = Change::Keys(keys.to_vec());
        let board = Board::of(&self.router, scope);
        let entries = (!self.router.is_sharded() && keys.len() <= MOST_KEYS_WITH_ENTRY)
            .then(|| change.encode());
        // Naming the board among the deletes makes a server with hidden shards say CROSSSLOT.
        let append = match entries.as_deref() {
            Some([entry]) => {
                Some([how.op(board_name(scope).into()), board.append_op(entry.clone(), role)])
            }
            _ => None,
        };
        let (deletes, appended) = self.delete(scope, keys, how, append.into_iter().flatten()).await;
        // A delete that was sent again ran after the entry, and needs a new one. So may one on a
        // server that has just turned out to have shards.
        let is_in_order =
            |entry: &Answer| deletes.all_came_with(entry) && !self.router.is_sharded();
        let appended = appended.and_then(Result::ok).filter(is_in_order);
        match appended.and_then(|entry| Appended::read(&entry.reply).ok()) {
            Some(entry) => board.await_nodes(scope, role, &[entry]).await,
            None if deletes.any_succeeded() => Box::pin(self.announce(invalidator, change)).await?,
            None => {}
        }
        Ok(deletes)
    }

    /// Logs `change`, and waits for the nodes.
    pub(super) async fn announce(
        &self,
        invalidator: &Invalidator,
        change: Change<'_>,
    ) -> Result<(), Error> {
        let board = Board::of(&self.router, &invalidator.scope);
        let entries = board.append(&change, &invalidator.role).await?;
        board.await_nodes(&invalidator.scope, &invalidator.role, &entries).await;
        Ok(())
    }

    /// Ends the versions, and runs the `extra` ops in the same request. Also returns the last answer to those.
    async fn delete(
        &self,
        scope: &Scope,
        keys: &[&str],
        how: Deletion<'_>,
        extra: impl IntoIterator<Item = Op>,
    ) -> (Deletes, Option<Result<Answer, Error>>) {
        let ops = names(scope, keys.iter().copied()).map(|name| how.op(name));
        let mut answers = self.router.run(ops.chain(extra)).await;
        let check = |answer: Answer| answer.reply.clone().into_int().map(|_| answer);
        let deletes = answers.by_ref().take(keys.len()).map(|answer| check(answer?)).collect();
        (Deletes(deletes), answers.last())
    }
}

impl Deletes {
    fn any_succeeded(&self) -> bool {
        self.0.iter().any(Result::is_ok)
    }

    fn all_came_with(&self, other: &Answer) -> bool {
        self.0.iter().all(|delete| delete.as_ref().is_ok_and(|delete| delete.came_with(other)))
    }

    fn into_result(self, keys: &[&str]) -> Result<(), Error> {
        let Some(error) = self.0.iter().find_map(|delete| delete.as_ref().err()) else {
            return Ok(());
        };
        let failed = keys.iter().zip(&self.0).filter(|(_, delete)| delete.is_err());
        Err(error.clone().with_unconfirmed_keys(failed.map(|(key, _)| *key)))
    }
}
