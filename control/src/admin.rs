//! The admin port: metrics and health, read-only.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::net::TcpListener;

use crate::api::{Answer, Request, Status};
use crate::metrics;
use crate::runtime::{Caller, Task};

type Exit = State<Caller<Request, Answer>>;

pub fn serve(listener: TcpListener, exit: Caller<Request, Answer>) -> Task {
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(exit);
    Task::spawn(async { drop(axum::serve(listener, routes).await) })
}

async fn status(State(exit): Exit) -> Option<Status> {
    serde_json::from_str(&exit.call(Request::Status).await?.ok()?).ok()
}

async fn readiness(exit: Exit) -> (StatusCode, &'static str) {
    match status(exit).await {
        Some(status) if status.is_ready() => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    }
}

async fn metrics(exit: Exit) -> Result<impl IntoResponse, StatusCode> {
    let status = status(exit).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&status)))
}
