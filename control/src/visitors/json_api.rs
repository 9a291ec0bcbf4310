//! What the JSON APIs share: how long a request may take and be, and the form of a refusal.

use std::time::Duration;

use axum::Json;
use axum::body::{Body, Bytes, HttpBody};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper_util::rt::TokioTimer;
use serde::Serialize;
use tokio::time::timeout;

/// For a handshake, for a request's head, for its body, and between requests.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_LEN: usize = 16 << 10;

pub enum BadBody {
    Late,
    /// Or cut off.
    TooLong,
}

pub fn server(keep_alive: bool) -> http1::Builder {
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT);
    server.max_buf_size(MAX_HEAD_LEN).keep_alive(keep_alive);
    server
}

/// One that announces too great a length is refused before any of it is read.
pub async fn read_body(body: Body, max_len: usize) -> Result<Bytes, BadBody> {
    if body.size_hint().lower() > max_len as u64 {
        return Err(BadBody::TooLong);
    }
    let bytes = timeout(READ_TIMEOUT, axum::body::to_bytes(body, max_len)).await;
    bytes.or(Err(BadBody::Late))?.or(Err(BadBody::TooLong))
}

pub fn refusal(
    status: StatusCode,
    retry_after: Option<Duration>,
    body: impl Serialize,
) -> Response {
    let retry = retry_after.map(|wait| [(header::RETRY_AFTER, wait.as_secs())]);
    let challenge =
        (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
    (status, retry, challenge, Json(body)).into_response()
}
