//! A worker's reads and writes of the database, and its journal of them.

use anyhow::Result;
use tokio::time::sleep;

use crate::Workload;
use crate::database::{Database, Row};
use crate::journal::{Journal, Tally};
use crate::process::{MILLISECOND, count};

pub(crate) struct Ledger {
    database: Database,
    pub(crate) journal: Journal,
    workload: Workload,
}

impl Ledger {
    pub(crate) fn open(workload: Workload) -> Result<Self> {
        Ok(Self { database: Database::open()?, journal: Journal::create()?, workload })
    }

    /// Reads the row, and is then slow to hand it over: the window of the late-writer race.
    pub(crate) async fn load(&self, keys: &[u64]) -> Vec<Row> {
        let rows = keys
            .iter()
            .map(|key| self.database.read(*key))
            .inspect(|_| count(Tally::Loads))
            .collect();
        match (self.workload, fastrand::u8(..100)) {
            (Workload::Throughput, _) | (_, 30..) => {}
            (_, 0) => sleep(50 * MILLISECOND).await,
            _ => sleep(MILLISECOND).await,
        }
        rows
    }

    pub(crate) fn commit(&self, keys: &[u64]) -> Vec<Row> {
        count(Tally::Writes);
        keys.iter().map(|key| self.database.write(*key)).collect()
    }

    /// A write under holds. If its process may die, it counts from its commit.
    pub(crate) async fn commit_held(&self, keys: &[u64]) -> Vec<Row> {
        let rows = self.commit(keys);
        if self.workload == Workload::HeldWrites {
            self.confirm(&rows);
            self.journal.flush();
            sleep(5 * MILLISECOND).await;
        }
        rows
    }

    pub(crate) fn confirm(&self, rows: &[Row]) {
        rows.iter().for_each(|row| self.journal.write_confirmed(row.key, row.revision));
    }
}
