use std::time::Duration;

use cascache_core::Error;

use crate::connection::Row;
use crate::handle::Postgres;

/// What cascache has in a database.
#[derive(Debug)]
pub struct Installation {
    /// Every trigger, of any namespace.
    pub triggers: Vec<Trigger>,
    /// How many rows the log has.
    pub log_rows: u64,
    /// Its bytes on disk.
    pub log_bytes: u64,
    /// The age of its oldest row.
    pub log_age: Option<Duration>,
}

/// One trigger.
#[derive(Debug)]
pub struct Trigger {
    /// That of its cache.
    pub namespace: String,
    /// Its table.
    pub table: String,
    /// What is wrong with it, and the cure.
    pub problem: Option<String>,
    /// How long ago its namespace's drainer last said that it is at work, which it does every 10 s.
    pub last_drained: Option<Duration>,
}

/// The host and port of the database.
pub fn address(postgres: &Postgres) -> &str {
    postgres.database.connection.address()
}

/// Whether there is anything to [`examine`].
pub async fn is_installed(postgres: &Postgres) -> Result<bool, Error> {
    let schema = "SELECT pg_catalog.to_regnamespace('cascache')::text AS schema";
    Ok(postgres.database.connection.query_one(schema).await?.text("schema").is_some())
}

/// Changes nothing.
pub async fn examine(postgres: &Postgres) -> Result<Installation, Error> {
    let connection = &postgres.database.connection;
    let triggers = connection.query(include_str!("sql/examine_triggers.sql")).await?;
    let log = connection.query_one(include_str!("sql/examine_log.sql")).await?;
    let trigger = |row: &Row| Trigger {
        namespace: row.text("namespace").unwrap_or_default().into(),
        table: row.text("table").unwrap_or_default().into(),
        problem: row.text("problem").map(Into::into),
        last_drained: number(row, "last_drained").map(Duration::from_secs),
    };
    Ok(Installation {
        triggers: triggers.iter().map(trigger).collect(),
        log_rows: number(&log, "rows").unwrap_or(0),
        log_bytes: number(&log, "bytes").unwrap_or(0),
        log_age: number(&log, "age").map(Duration::from_secs),
    })
}

fn number(row: &Row, column: &str) -> Option<u64> {
    let number: i64 = row.text(column)?.parse().ok()?;
    Some(number.max(0).unsigned_abs())
}
