//! The HTTP endpoints. Ids are parsed first, so that `7` and `007` are one cache key.

use std::collections::BTreeMap;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use cascache::hooks::MetricsHooks;
use cascache::{Cache, WriteError};
use metrics_exporter_prometheus::PrometheusHandle;
use serde::Deserialize;

use crate::database::{Database, Product};

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) products: Cache<Option<Product>>,
    pub(crate) database: Database,
    pub(crate) metrics: PrometheusHandle,
}

pub(crate) fn router(service: Service) -> Router {
    Router::new()
        .route("/products", get(list))
        .route("/products/{id}", get(read).put(write))
        .route("/metrics", get(metrics))
        .with_state(service)
}

async fn read(
    State(service): State<Service>,
    Path(id): Path<u32>,
) -> Result<Json<Product>, StatusCode> {
    let product =
        service.products.get_or_load(&id.to_string(), || service.database.product(id)).await;
    product.map_err(internal)?.map(Json).ok_or(StatusCode::NOT_FOUND)
}

#[derive(Deserialize)]
struct Selection {
    ids: String,
}

async fn list(
    State(service): State<Service>,
    Query(selection): Query<Selection>,
) -> Result<Json<BTreeMap<String, Product>>, StatusCode> {
    let ids = selection.ids.split(',').map(|id| id.parse().map(|id: u32| id.to_string()));
    let ids: Vec<_> = ids.collect::<Result<_, _>>().map_err(|_| StatusCode::BAD_REQUEST)?;
    let products =
        service.products.get_or_load_many(&ids, |missing| service.database.products(missing)).await;
    Ok(Json(
        products
            .map_err(internal)?
            .into_iter()
            .filter_map(|(id, product)| Some((id, product?)))
            .collect(),
    ))
}

async fn write(
    State(service): State<Service>,
    Path(id): Path<u32>,
    Json(product): Json<Product>,
) -> StatusCode {
    match service.products.write_with(&id.to_string(), || service.database.save(id, product)).await
    {
        // An unconfirmed write is committed, and its hold keeps readers off the old value.
        Ok(()) | Err(WriteError::Unconfirmed { .. }) => StatusCode::NO_CONTENT,
        Err(WriteError::NotStarted(_)) => StatusCode::SERVICE_UNAVAILABLE,
        Err(error) => internal(error),
    }
}

async fn metrics(State(service): State<Service>) -> String {
    MetricsHooks::record_stats(&service.products);
    service.metrics.render()
}

fn internal(error: impl std::fmt::Display) -> StatusCode {
    tracing::error!(%error, "the database failed");
    StatusCode::INTERNAL_SERVER_ERROR
}
