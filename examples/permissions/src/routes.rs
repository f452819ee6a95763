//! The HTTP endpoints.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};

use crate::permissions::{Permissions, Rights};

type Service = State<Permissions>;
type Reply<T> = Result<T, StatusCode>;

pub fn router(permissions: Permissions) -> Router {
    Router::new()
        .route("/users/{user}/rights", get(rights))
        .route("/groups/{group}", put(create_group).delete(delete_group))
        .route("/groups/{group}/members/{user}", put(add_member))
        .route("/groups/{group}/move-members/{to}", post(move_members))
        .route("/groups/{group}/grants/{permission}", put(grant))
        .route("/grants/{permission}", delete(revoke))
        .route("/local-hits", get(async |service: Service| Json(service.local_hits())))
        .with_state(permissions)
}

async fn rights(service: Service, Path(user): Path<i64>) -> Reply<Json<Rights>> {
    service.rights(user).await.map(Json).map_err(internal)
}

async fn create_group(service: Service, Path(group): Path<i64>) -> Reply<()> {
    service.create_group(group).await.map_err(internal)
}

async fn delete_group(service: Service, Path(group): Path<i64>) -> Reply<()> {
    service.delete_group(group).await.map_err(internal)
}

async fn add_member(service: Service, Path((group, user)): Path<(i64, i64)>) -> Reply<()> {
    service.add_member(group, user).await.map_err(internal)
}

async fn move_members(service: Service, Path((from, to)): Path<(i64, i64)>) -> Reply<()> {
    service.move_members(from, to).await.map_err(internal)
}

async fn grant(service: Service, Path((group, permission)): Path<(i64, String)>) -> Reply<()> {
    service.grant(group, &permission).await.map_err(internal)
}

async fn revoke(service: Service, Path(permission): Path<String>) -> Reply<()> {
    service.revoke(&permission).await.map_err(internal)
}

fn internal(error: anyhow::Error) -> StatusCode {
    eprintln!("{error:#}");
    StatusCode::INTERNAL_SERVER_ERROR
}
