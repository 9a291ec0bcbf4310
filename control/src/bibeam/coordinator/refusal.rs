//! An [`ApiError`] on its way out over HTTP.

use std::time::Duration;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use penstock_bibeam::{ApiError, Code};

use crate::visitors::json_api;

/// A pending match has already been held, so the client may come straight back.
const RETRY_MATCH: Duration = Duration::from_secs(2);

pub struct Refusal {
    error: ApiError,
    status: StatusCode,
    retry_after: Option<Duration>,
}

impl Refusal {
    /// The API has no code for a request that it cannot read. `internal` is "everything else",
    /// and the status keeps the client from trying another coordinator with the same request.
    pub fn unreadable(status: StatusCode, message: impl ToString) -> Self {
        Self { status, ..Code::Internal.because(message).into() }
    }

    pub fn rate_limited(wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..Code::RateLimited.because("too many requests").into() }
    }
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        let status = StatusCode::from_u16(error.code.http_status()).expect("a valid status");
        let retry_after = matches!(status.as_u16(), 429 | 503).then_some(RETRY_MATCH);
        Self { error, status, retry_after }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let code = axum::Extension(self.error.code);
        (code, json_api::refusal(self.status, self.retry_after, self.error)).into_response()
    }
}
