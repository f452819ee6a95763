//! The truth about products.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Product {
    name: String,
    cents: u32,
}

#[derive(Clone)]
pub(crate) struct Database(Arc<Mutex<Connection>>);

impl Database {
    pub(crate) fn open(path: &str) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = wal;
             CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, name TEXT, cents INTEGER);",
        )?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    pub(crate) async fn product(&self, id: u32) -> Result<Option<Product>> {
        self.run(move |connection| select(connection, id)).await
    }

    /// Every id with its product, or `None`, so that "not found" is cached too.
    pub(crate) async fn products(
        &self,
        ids: Vec<String>,
    ) -> Result<Vec<(String, Option<Product>)>> {
        self.run(|connection| {
            ids.into_iter().map(|id| Ok((id.clone(), select(connection, id.parse()?)?))).collect()
        })
        .await
    }

    pub(crate) async fn save(&self, id: u32, product: Product) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO products VALUES (?, ?, ?)";
        self.run(move |connection| {
            Ok(connection.execute(sql, (id, product.name, product.cents)).map(drop)?)
        })
        .await
    }

    /// The query goes on if the request is dropped, which is why writes need `write_with`.
    async fn run<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let connection = Arc::clone(&self.0);
        tokio::task::spawn_blocking(move || {
            query(&connection.lock().unwrap_or_else(PoisonError::into_inner))
        })
        .await?
    }
}

fn select(connection: &Connection, id: u32) -> Result<Option<Product>> {
    let product = |row: &rusqlite::Row<'_>| Ok(Product { name: row.get(0)?, cents: row.get(1)? });
    Ok(connection
        .query_row("SELECT name, cents FROM products WHERE id = ?", [id], product)
        .optional()?)
}
