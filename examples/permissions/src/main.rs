//! A permissions service: axum over PostgreSQL, with rights that are derived from two caches.
//!
//! ```sh
//! DATABASE_URL=postgres://localhost/app REDIS_URL=redis://localhost cargo run
//! curl -X PUT localhost:3000/groups/1
//! curl -X PUT localhost:3000/groups/1/members/42
//! curl -X PUT localhost:3000/groups/1/grants/refund
//! curl localhost:3000/users/42/rights
//! curl -X DELETE localhost:3000/grants/refund
//! ```
//!
//! Run any number of instances, each with a `LISTEN` address of its own.

mod permissions;
mod routes;

use std::env;

use anyhow::{Context, Result};
use cascache::{Postgres, Redis};
use sqlx::PgPool;
use tokio::net::TcpListener;

use crate::permissions::Permissions;

#[tokio::main]
async fn main() -> Result<()> {
    let database_url = env::var("DATABASE_URL").context("set DATABASE_URL")?;
    let pool = PgPool::connect(&database_url).await?;
    sqlx::raw_sql(include_str!("../schema.sql")).execute(&pool).await?;
    let redis = Redis::connect(&env::var("REDIS_URL").context("set REDIS_URL")?).await?;
    let postgres = Postgres::connect(&database_url).await?;
    let routes = routes::router(Permissions::new(pool, postgres.clone(), &redis)?);
    postgres.install().await?;

    let listener = TcpListener::bind(env::var("LISTEN").unwrap_or("127.0.0.1:3000".into())).await?;
    println!("{}", listener.local_addr()?);
    let stop = async {
        let _ = tokio::signal::ctrl_c().await;
    };
    axum::serve(listener, routes).with_graceful_shutdown(stop).await?;
    Ok(redis.close().await?)
}
