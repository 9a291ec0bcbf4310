//! The status page: its files, and the samples that it plots.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{self, State};
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::sync::Mutex;

use super::{Exit, ask};
use crate::api::{Request, Status};
use crate::live::{Busiest, MIN_WINDOW, Meter};

const FILES: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
    ("/plot.js", "text/javascript; charset=utf-8", include_str!("page/plot.js")),
];

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Viewers share a sample for this long, so that many cost control no more than one.
const FRESH_FOR: Duration = Duration::from_millis(900);
/// A rate since an older reading than this would not be the present one.
const STALE_AFTER: Duration = Duration::from_secs(5);

struct Sampler {
    exit: Exit,
    /// A port that is open to a network, for Prometheus, tells it no more than the metrics do.
    shows_names: bool,
    latest: Mutex<Option<Latest>>,
}

struct Latest {
    meter: Meter,
    taken: Instant,
    json: Bytes,
}

pub fn routes(exit: Exit, is_loopback: bool) -> Router {
    let sampler = Sampler { exit, shows_names: is_loopback, latest: Mutex::default() };
    let files = FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    files
        .route("/live.json", get(live))
        .route_layer(from_fn_with_state(is_loopback, guard))
        .with_state(Arc::new(sampler))
}

/// A web site can point its own name at loopback, and its scripts may then read what is there.
async fn guard(State(is_loopback): State<bool>, request: extract::Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    if is_loopback && !host.is_some_and(needs_no_dns) {
        let advice = "open this page as localhost, or by its address\n";
        return (StatusCode::FORBIDDEN, HEADERS, advice).into_response();
    }
    (HEADERS, next.run(request).await).into_response()
}

/// With any port, since SSH may forward another.
fn needs_no_dns(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

async fn live(State(sampler): State<Arc<Sampler>>) -> Result<impl IntoResponse, StatusCode> {
    let json = sampler.sample().await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(([(header::CONTENT_TYPE, "application/json")], json))
}

impl Sampler {
    async fn sample(&self) -> Option<Bytes> {
        let mut latest = self.latest.lock().await;
        if let Some(fresh) = latest.as_ref().filter(|latest| latest.taken.elapsed() < FRESH_FOR) {
            return Some(fresh.json.clone());
        }
        let mut meter = match latest.take().filter(|latest| latest.taken.elapsed() < STALE_AFTER) {
            Some(latest) => latest.meter,
            None => {
                let (status, _, taken) = self.read().await?;
                tokio::time::sleep(MIN_WINDOW).await;
                Meter::new(status, taken)
            }
        };
        let (status, busiest, taken) = self.read().await?;
        let json = Bytes::from(serde_json::to_vec(&meter.sample(status, busiest, taken)).ok()?);
        Some(latest.insert(Latest { meter, taken, json }).json.clone())
    }

    async fn read(&self) -> Option<(Status, Option<Busiest>, Instant)> {
        let (status, taken) = (ask(&self.exit, Request::Status).await?, Instant::now());
        let busiest = if self.shows_names { ask(&self.exit, Request::Busiest).await } else { None };
        Some((status, busiest, taken))
    }
}
