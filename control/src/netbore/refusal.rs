//! The API's errors: `{code, message}` with a status.

use std::borrow::Cow;
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::visitors::json_api;

#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub status: StatusCode,
    code: &'static str,
    message: Cow<'static, str>,
    retry_after: Option<Duration>,
}

impl Refusal {
    pub const NO_TOKEN: Self = Self::bad_auth(
        "this needs a management token, which /auth/token gives for a credential from `penstock credential add`",
    );
    pub const RETIRED: Self = Self::bad_auth(
        "the recreate token has expired or been replaced, or its tunnel has gone; create afresh",
    );
    pub const TAKEN: Self =
        Self::new(StatusCode::CONFLICT, "hostname-conflict", "that name is taken; choose another");
    pub const STORE_FAILING: Self = Self::unavailable("the edge cannot use its store; try again");
    pub const NO_SHARDS: Self = Self::unavailable("the edge is restarting; try again");
    pub const BUSY: Self = Self::unavailable("the edge is too busy; try again");

    pub const fn new(status: StatusCode, code: &'static str, message: &'static str) -> Self {
        Self { status, code, message: Cow::Borrowed(message), retry_after: None }
    }

    pub fn bad_request(message: impl Into<Cow<'static, str>>) -> Self {
        Self { message: message.into(), ..Self::new(StatusCode::BAD_REQUEST, "bad-request", "") }
    }

    pub const fn bad_auth(message: &'static str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "bad-auth", message)
    }

    pub const fn forbidden(message: &'static str) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", message)
    }

    pub const fn not_found(message: &'static str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not-found", message)
    }

    pub fn rate_limited(wait: Duration) -> Self {
        let status = StatusCode::TOO_MANY_REQUESTS;
        Self { retry_after: Some(wait), ..Self::new(status, "rate-limited", "too many requests") }
    }

    const fn unavailable(message: &'static str) -> Self {
        let mut refusal = Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message);
        refusal.retry_after = Some(Duration::from_secs(1));
        refusal
    }
}

/// The cause goes to the log, not to the caller.
impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!("the Netbore API failed: {error:#}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "the edge failed; see its log")
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = json!({ "code": self.code, "message": self.message });
        json_api::refusal(self.status, self.retry_after, body)
    }
}
