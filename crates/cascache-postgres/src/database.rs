//! What the clones of one [`Postgres`](crate::Postgres) share.

use std::sync::Arc;

use cascache_core::Error;
use cascache_core::internal::{FollowingCache, Mutex};
use tokio::runtime::Handle;

use crate::connection::{Connection, Dialer, runtime_has_ended};
use crate::follower::{self, Progress};
use crate::log::Log;
use crate::migration;
use crate::options::Options;
use crate::spec::Spec;

pub(crate) struct Database {
    pub(crate) connection: Arc<Connection>,
    pub(crate) options: Options,
    runtime: Handle,
    /// Each cache that follows it, with its triggers.
    followers: Mutex<Vec<(Arc<Progress>, Vec<Spec>)>>,
}

impl Database {
    pub(crate) fn new(dialer: Dialer, options: Options, runtime: Handle) -> Arc<Self> {
        let connection = Arc::new(Connection::new(dialer, options.timeout));
        Arc::new(Self { connection, options, runtime, followers: Mutex::default() })
    }

    pub(crate) async fn ready(&self) -> Result<(), Error> {
        self.connection.query("SELECT").await.map(drop)
    }

    pub(crate) fn follow(&self, cache: FollowingCache, specs: Vec<Spec>) -> Arc<Progress> {
        let log = Log::new(Arc::clone(&self.connection), cache.gate.scope().namespace(), &specs);
        let progress = follower::start(cache, log, self.options, &self.runtime);
        let mut followers = self.followers.lock();
        followers.retain(|(progress, _)| progress.cache().is_alive());
        followers.push((Arc::clone(&progress), specs));
        progress
    }

    /// Those of the caches that are still open.
    pub(crate) fn followers(&self) -> Vec<Arc<Progress>> {
        let followers = self.followers.lock();
        let all = followers.iter().map(|(progress, _)| progress);
        all.filter(|progress| progress.cache().is_alive()).cloned().collect()
    }

    /// The triggers of the caches that are still open: each once, and in one order in every process.
    pub(crate) fn specs(&self) -> Vec<Spec> {
        let followers = self.followers.lock();
        let open = followers.iter().filter(|(progress, _)| progress.cache().is_alive());
        let mut specs: Vec<_> = open.flat_map(|(_, specs)| specs).cloned().collect();
        specs.sort_unstable();
        specs.dedup();
        specs
    }

    /// Runs `sql` on a connection of its own, so that no catch-up waits while it waits for locks.
    pub(crate) async fn migrate(&self, sql: String) -> Result<(), Error> {
        let connection = self.connection.another(migration::TIMEOUT);
        let migrated = self.runtime.spawn(async move { connection.query(&sql).await.map(drop) });
        migrated.await.map_err(|_| runtime_has_ended())?
    }
}
