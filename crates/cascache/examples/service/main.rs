//! A price service: axum over SQLite, behind a cache that is never stale.
//!
//! ```sh
//! cargo run --example service --features metrics,redis,tracing
//! curl -X PUT localhost:3000/products/1 -H 'content-type: application/json' -d '{"name":"tea","cents":300}'
//! curl localhost:3000/products/1
//! curl 'localhost:3000/products?ids=1,2'
//! curl localhost:3000/metrics
//! ```
//!
//! | Variable | Default | |
//! |---|---|---|
//! | `LISTEN` | `127.0.0.1:3000` | |
//! | `DATABASE` | in memory | a file, which replicas must share |
//! | `REDIS_URL` | none | with it, any number of replicas can run |

mod database;
mod routes;
#[cfg(test)]
mod tests;

use std::env;
use std::time::Duration;

use anyhow::Result;
use cascache::codec::Json;
use cascache::hooks::{MetricsHooks, TracingHooks};
use cascache::{Cache, MemoryStore, Redis};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;

use crate::database::{Database, Product};
use crate::routes::Service;

const CAPACITY: usize = 100_000;

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt().init();
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let listener = TcpListener::bind(env::var("LISTEN").unwrap_or("127.0.0.1:3000".into())).await?;
    let database = Database::open(&env::var("DATABASE").unwrap_or(":memory:".into()))?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    serve(listener, database, env::var("REDIS_URL").ok(), metrics, told_to_stop()).await
}

/// Serves until `stop`, lets running requests end, and closes the cache.
async fn serve(
    listener: TcpListener,
    database: Database,
    redis_url: Option<String>,
    metrics: PrometheusHandle,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    let builder = Cache::builder("product")
        .ttl_for(|product: &Option<Product>| product.is_none().then_some(Duration::from_secs(30)))
        .hooks(TracingHooks::new().sample_one_in(100))
        .hooks(MetricsHooks::new());
    let products = match redis_url {
        Some(url) => builder
            .build(Redis::builder(&url).connect_lazy()?.owned_by_cache().near(Json, CAPACITY))?,
        None => builder.build(MemoryStore::new(CAPACITY))?,
    };
    let routes = routes::router(Service { products: products.clone(), database, metrics });
    axum::serve(listener, routes).with_graceful_shutdown(stop).await?;
    tracing::info!("closing");
    Ok(products.close().await?)
}

async fn told_to_stop() {
    #[cfg(unix)]
    if let Ok(mut terminate) =
        tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())
    {
        return tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        };
    }
    let _ = tokio::signal::ctrl_c().await;
}
