//! What a miss loads from.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use cascache_testkit::servers::Postgres;
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_postgres::{Client, NoTls, Statement};

use super::KEYS;

const POOL_SIZE: usize = 10;

pub(super) type Row = Arc<str>;

pub(super) struct Database {
    /// Every row is this one.
    pub(super) row: Row,
    pool: Option<Pool>,
    loads: AtomicU64,
}

/// The connections that all instances share.
struct Pool {
    idle: Mutex<Vec<(Client, Statement)>>,
    turns: Semaphore,
    server: Mutex<Option<Postgres>>,
}

impl Database {
    /// A load takes 1 to 2 ms, however many run.
    pub(super) fn simulated(value_size: usize) -> Self {
        // JSON adds the quotes.
        Self { row: "x".repeat(value_size - 2).into(), pool: None, loads: 0.into() }
    }

    /// A load is a query of 3 ms, on one of ten connections.
    pub(super) async fn postgres(value_size: usize) -> Result<Self> {
        let database = Self::simulated(value_size);
        let server = Postgres::start();
        server.run(&format!(
            "CREATE TABLE rows (key text PRIMARY KEY, value text);
             INSERT INTO rows SELECT generate_series(1, {KEYS}), '{}'; ANALYZE",
            database.row
        ));
        let mut idle = Vec::new();
        for _ in 0..POOL_SIZE {
            let (client, driver) = tokio_postgres::connect(&server.url(), NoTls).await?;
            tokio::spawn(driver);
            let query = "SELECT value FROM rows, pg_sleep(0.003) WHERE key = $1";
            let query = client.prepare(query).await?;
            idle.push((client, query));
        }
        let turns = Semaphore::new(POOL_SIZE);
        let pool = Pool { idle: idle.into(), turns, server: Some(server).into() };
        Ok(Self { pool: Some(pool), ..database })
    }

    pub(super) async fn load(&self, key: &str) -> Result<Row> {
        self.loads.fetch_add(1, Relaxed);
        let Some(pool) = &self.pool else {
            // Tokio rounds it up to its next tick.
            sleep(Duration::from_millis(1)).await;
            return Ok(Row::clone(&self.row));
        };
        let _turn = pool.turns.acquire().await?;
        let idle = || pool.idle.lock().expect("nothing panics under it");
        let (client, query) = idle().pop().context("a turn comes with a connection")?;
        let row = client.query_one(&query, &[&key]).await?;
        idle().push((client, query));
        Ok(row.get::<_, &str>(0).into())
    }

    pub(super) fn loads(&self) -> u64 {
        self.loads.load(Relaxed)
    }

    /// Stops the server, if there is one.
    pub(super) fn close(&self) {
        if let Some(pool) = &self.pool {
            *pool.server.lock().expect("nothing panics under it") = None;
        }
    }
}
