//! The admin port: metrics, health and the status page, read-only.

mod page;

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper_util::service::TowerToHyperService;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use crate::api::{Answer, Request, Status};
use crate::metrics;
use crate::runtime::{Caller, Task};
use crate::visitors::{Bounds, serve_once_each};

const BOUNDS: Bounds = Bounds {
    connections: 256,
    per_source: 64,
    // Longer than Prometheus waits by default.
    lifetime: Duration::from_secs(15),
    // Browsers send every port of localhost the cookies of all the others.
    head_len: 64 << 10,
};

type Exit = Caller<Request, Answer>;

pub fn serve(listener: TcpListener, exit: Caller<Request, Answer>) -> Task {
    let is_loopback = listener.local_addr().is_ok_and(|own| own.ip().to_canonical().is_loopback());
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(exit.clone())
        .merge(page::routes(exit, is_loopback));
    Task::spawn(serve_once_each(listener, BOUNDS, TowerToHyperService::new(routes)))
}

async fn ask<T: DeserializeOwned>(exit: &Exit, request: Request) -> Option<T> {
    serde_json::from_str(&exit.call(request).await?.ok()?).ok()
}

async fn readiness(State(exit): State<Exit>) -> (StatusCode, &'static str) {
    match ask::<Status>(&exit, Request::Status).await {
        Some(status) if status.is_ready() => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    }
}

async fn metrics(State(exit): State<Exit>) -> Result<impl IntoResponse, StatusCode> {
    let status = ask(&exit, Request::Status).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&status)))
}
