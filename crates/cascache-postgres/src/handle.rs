use std::fmt;
use std::sync::Arc;

use cascache_core::Error;
use futures_util::future::join_all;

use crate::database::Database;
use crate::migration;
use crate::spec::namespace_id;
use crate::table::Table;

/// A PostgreSQL whose tables caches can follow. Clones are cheap.
///
/// **Whoever writes, a read that starts more than [`max_lag`](crate::PostgresBuilder::max_lag) after a
/// commit never returns a value from before it.** Triggers log the key of each changed row, and each
/// cache reads that log and invalidates. A cache that falls behind misses until it has caught up.
///
/// ```no_run
/// use cascache::{Cache, MemoryStore, Postgres};
///
/// # async fn example(url: &str) -> Result<(), cascache::Error> {
/// let postgres = Postgres::connect(url).await?;
/// let users: Cache<String, i64> = Cache::builder("user")
///     .follows(postgres.table("users").key(["id"]))
///     .follows(postgres.table("memberships").key(["user_id"]))
///     .build(MemoryStore::new(100_000))?
///     .keyed();
/// postgres.install().await?;
///
/// // After a commit, with any driver, and only where the very next read must see it:
/// postgres.sync().await?;
/// # Ok(()) }
/// ```
///
/// A loader must read the primary, outside an older snapshot and outside a transaction that has
/// written.
///
/// All its caches share one connection, which runs on the Tokio runtime that made this. It closes once
/// they and this have been dropped. While that runtime runs, all works under any executor.
#[derive(Clone)]
pub struct Postgres {
    pub(crate) database: Arc<Database>,
}

impl Postgres {
    /// A table for [`Builder::follows`](cascache_core::Builder::follows). `name` is as in SQL, with its
    /// schema and quotes if it needs them. [`Table`] has an example.
    pub fn table(&self, name: &str) -> Table {
        Table::new(Arc::clone(&self.database), name)
    }

    /// Adds the triggers that the caches built so far need, and repairs any that are missing or switched
    /// off. Call it after your migrations, at each start: if all is well it locks and changes nothing.
    /// Any number of instances may call it at once. [`Postgres`] has an example.
    ///
    /// It then gives the caches their time to catch up, so that the first reads can be stored.
    ///
    /// # Errors
    ///
    /// If a table or a column is missing or cannot be followed, this role lacks a privilege, or a
    /// table could not be locked within 20 s. The message names the cure, and nothing has changed.
    ///
    /// # Cancellation
    ///
    /// It goes on in the background, and takes effect whole or not at all.
    pub async fn install(&self) -> Result<(), Error> {
        self.database.migrate(self.migration()).await?;
        // A cache that cannot catch up says so by an event, and that is no failure to install.
        let _ = self.sync().await;
        Ok(())
    }

    /// What [`install`](Self::install) does, as one SQL statement to put among your own migrations.
    /// The service itself then needs no right to change a table. This asks the database nothing.
    ///
    /// ```no_run
    /// # fn example(postgres: cascache::Postgres) -> std::io::Result<()> {
    /// std::fs::write("migrations/0042_cascache.sql", postgres.migration())
    /// # }
    /// ```
    pub fn migration(&self) -> String {
        migration::install(&self.database.specs())
    }

    /// Waits until every cache that follows this has seen all that was committed before the call. Once
    /// it has returned `Ok`, no read of those caches returns an older value: in this process, or in any
    /// that shares the store. [`Postgres`] has an example.
    ///
    /// # Errors
    ///
    /// If the database or a store is out of reach, a trigger is missing, or the
    /// [`sync_timeout`](crate::PostgresBuilder::sync_timeout) has passed. Do not repeat the write:
    /// `max_lag` still holds for it.
    ///
    /// # Cancellation
    ///
    /// The caches catch up all the same.
    pub async fn sync(&self) -> Result<(), Error> {
        let followers = self.database.followers();
        let syncs: Vec<_> = followers.iter().map(|follower| follower.sync()).collect();
        join_all(syncs).await.into_iter().collect()
    }

    /// Removes the triggers that the namespaces of this process's caches no longer declare. Call it when
    /// the deploy that needed them is gone: its caches would miss from then on.
    ///
    /// ```no_run
    /// # async fn example(postgres: cascache::Postgres) -> Result<(), cascache::Error> {
    /// postgres.remove_outdated().await
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// If this role does not own a table, or it could not be locked within 20 s. Nothing has changed.
    ///
    /// # Cancellation
    ///
    /// As for [`install`](Self::install).
    pub async fn remove_outdated(&self) -> Result<(), Error> {
        let specs = self.database.specs();
        let namespace_ids: Vec<_> =
            specs.iter().map(|spec| namespace_id(&spec.namespace)).collect();
        self.database.migrate(migration::remove(&namespace_ids, &specs)).await
    }

    /// Removes all the triggers of `namespace`, and with the last of any namespace the schema
    /// `cascache`. A cache that still follows them misses from then on.
    ///
    /// ```no_run
    /// # async fn example(postgres: cascache::Postgres) -> Result<(), cascache::Error> {
    /// postgres.uninstall("user").await
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`remove_outdated`](Self::remove_outdated).
    ///
    /// # Cancellation
    ///
    /// As for [`install`](Self::install).
    pub async fn uninstall(&self, namespace: &str) -> Result<(), Error> {
        self.database.migrate(migration::remove(&[namespace_id(namespace)], &[])).await
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Postgres")
            .field("address", &self.database.connection.address())
            .field("options", &self.database.options)
            .finish_non_exhaustive()
    }
}
