//! One cache's questions to the database. `sql/catch_up.sql` and `sql/upkeep.sql` answer them.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::internal::{Duty, check_key};
use cascache_core::{Error, ErrorKind};

use crate::connection::{Connection, Row};
use crate::cursor::{Cursor, Snapshot};
use crate::migration::FORMAT;
use crate::spec::{Spec, arguments, literal, namespace_id};

pub(crate) struct Log {
    connection: Arc<Connection>,
    namespace_id: String,
    /// The arguments of `catch_up` that never change.
    fixed_arguments: String,
    /// What the last reading found healthy, which spares the next one that check.
    checked: Option<String>,
}

/// What one statement has seen of a healthy database.
pub(crate) struct Reading {
    /// Where the cursor stands once the `news` have been invalidated.
    pub(crate) present: Cursor,
    pub(crate) news: News,
}

/// What has changed since a cursor.
pub(crate) enum News {
    /// These keys, which are valid and distinct.
    Keys(Vec<String>),
    /// It cannot be told.
    Everything,
}

/// What is left to do after [`Log::prune`].
#[derive(PartialEq)]
pub(crate) enum Pruning {
    Done,
    Unfinished,
}

impl Log {
    pub(crate) fn new(connection: Arc<Connection>, namespace: &str, specs: &[Spec]) -> Self {
        let namespace_id = literal(&namespace_id(namespace));
        let fixed_arguments =
            format!("{}, {namespace_id}, {}", literal(namespace), arguments(specs));
        Self { connection, namespace_id, fixed_arguments, checked: None }
    }

    /// Fails with [`ErrorKind::Config`] if writes may be going unlogged.
    pub(crate) async fn read(&mut self, since: Option<&Cursor>) -> Result<Reading, Error> {
        if let Some(reading) = self.read_in_epoch(since).await? {
            return Ok(reading);
        }
        self.connection.query("SELECT cascache.renew_epoch()").await?;
        let reading = self.read_in_epoch(since).await?;
        reading.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the log's epoch keeps ending"))
    }

    /// `None` if there is no epoch.
    async fn read_in_epoch(&mut self, since: Option<&Cursor>) -> Result<Option<Reading>, Error> {
        let or_null = |text: Option<&str>| text.map_or("NULL".into(), literal);
        let statement = format!(
            "SELECT cascache.format(), problem, checked, epoch, snapshot, pruned, encode(keys, 'hex') \
             AS keys FROM cascache.catch_up({}, {}, {}, {})",
            self.fixed_arguments,
            or_null(self.checked.as_deref()),
            or_null(since.map(|cursor| cursor.epoch.as_str())),
            or_null(since.map(|cursor| cursor.snapshot.to_string()).as_deref()),
        );
        let row = self.connection.query_one(&statement).await?;
        if row.text("format") != Some(FORMAT) {
            let message = "a newer release of cascache has installed its objects in this database; \
                           upgrade this one";
            return Err(Error::new(ErrorKind::Config, message));
        }
        if let Some(problem) = row.text("problem") {
            return Err(Error::new(ErrorKind::Config, problem));
        }
        let Some(epoch) = row.text("epoch") else { return Ok(None) };
        self.checked = row.text("checked").map(str::to_owned);

        let present = Cursor { epoch: epoch.into(), snapshot: snapshot(&row, "snapshot")? };
        let pruned = snapshot(&row, "pruned")?;
        // A cursor that is ahead is of another history, and one that pruning has passed lacks rows.
        let is_usable =
            |since: &Cursor| present.has_passed(since) && since.snapshot.covers(&pruned);
        let keys = row.text("keys").filter(|_| since.is_some_and(is_usable)).and_then(decode_keys);
        Ok(Some(Reading { news: keys.map_or(News::Everything, News::Keys), present }))
    }

    /// Prunes some of what is older than `retention`. A drainer also notes that it is at work.
    pub(crate) async fn prune(&self, duty: Duty, retention: Duration) -> Result<Pruning, Error> {
        let drained = if duty == Duty::Drain { &self.namespace_id } else { "NULL" };
        let statement = format!(
            "SELECT cascache.keep_up({drained}, make_interval(secs => {})) AS has_more",
            retention.as_secs_f64()
        );
        let row = self.connection.query_one(&statement).await?;
        Ok(if row.text("has_more") == Some("t") { Pruning::Unfinished } else { Pruning::Done })
    }
}

fn snapshot(row: &Row, column: &str) -> Result<Snapshot, Error> {
    let snapshot = row.text(column).and_then(Snapshot::parse);
    snapshot.ok_or_else(|| Error::new(ErrorKind::Backend, "PostgreSQL gave an unreadable snapshot"))
}

/// Skips the keys that no cache would accept.
fn decode_keys(hex: &str) -> Option<Vec<String>> {
    let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
    let bytes = (0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?;
    let keys = String::from_utf8(bytes).ok()?;
    Some(keys.split('\0').filter(|key| check_key(key).is_ok()).map(str::to_owned).collect())
}
