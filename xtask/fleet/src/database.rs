//! The truth: one SQLite row for each key, with a revision that each write raises.

use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use rusqlite::{Connection, Result, TransactionBehavior};
use serde::{Deserialize, Serialize};

/// About 240 bytes as JSON.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) key: u64,
    pub(crate) revision: u64,
    body: String,
}

fn open(folder: &Path) -> Result<Connection> {
    let mut connection = Connection::open(folder.join("rows.sqlite"))?;
    // SQLite's own back-off sleeps for milliseconds, which would drown out the caches.
    connection.busy_handler(Some(|attempts| {
        std::thread::sleep(Duration::from_micros(100));
        attempts < 200_000
    }))?;
    connection.pragma_update(None, "synchronous", "off")?;
    Ok(connection)
}

pub(crate) fn create(folder: &Path, keys: u64) -> Result<()> {
    open(folder)?.execute_batch(&format!(
        "PRAGMA journal_mode = wal;
         CREATE TABLE rows (key INTEGER PRIMARY KEY, revision INTEGER, body TEXT);
         WITH RECURSIVE keys(key) AS (SELECT 0 UNION ALL SELECT key + 1 FROM keys LIMIT {keys})
         INSERT INTO rows SELECT key, 0, hex(randomblob(102)) FROM keys;"
    ))
}

pub(crate) fn while_locked<T>(folder: &Path, work: impl FnOnce() -> T) -> Result<T> {
    let mut connection = open(folder)?;
    let _lock = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    Ok(work())
}

pub(crate) struct Database(Mutex<Connection>);

impl Database {
    pub(crate) fn open() -> Result<Self> {
        open(Path::new(".")).map(Mutex::new).map(Self)
    }

    pub(crate) fn read(&self, key: u64) -> Row {
        self.one("SELECT revision, body FROM rows WHERE key = ?", key)
    }

    pub(crate) fn write(&self, key: u64) -> Row {
        self.one(
            "UPDATE rows SET revision = revision + 1 WHERE key = ? RETURNING revision, body",
            key,
        )
    }

    fn one(&self, sql: &str, key: u64) -> Row {
        let connection = self.0.lock().expect("no query panics");
        let row = |row: &rusqlite::Row<'_>| {
            Ok(Row { key, revision: row.get::<_, i64>(0)? as u64, body: row.get(1)? })
        };
        // `query_one` steps to the end, which is where a write commits.
        connection
            .prepare_cached(sql)
            .and_then(|mut query| query.query_one([key as i64], row))
            .expect("the database works")
    }
}
