//! The API's routes, which docs/netbore-protocol.md describes.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use axum::extract::{FromRequest, Request};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use hyper::body::Bytes;
use penstock_netbore::{handshake, name};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tokio::sync::Semaphore;

use super::book::{Create, Proof, Quota};
use super::credentials::Manager;
use super::engine::Engine;
use super::refusal::Refusal;
use super::tokens::{MANAGEMENT_SECS, Signer};
use super::{keys, timestamp};
use crate::config::{self, values::HostPort};
use crate::store::Store;
use crate::visitors::json_api::{self, BadBody};
use crate::visitors::{Limiter, source_of};

pub const API_PATHS: [&str; 5] = [
    "/tunnels/create",
    "/tunnels/list",
    "/tunnels/delete",
    "/auth/token",
    "/.well-known/jwks.json",
];
const MAX_BODY_LEN: usize = 16 << 10;
const RECREATE_SECS: RangeInclusive<i64> = 60..=86_400;
const USUAL_RECREATE_SECS: i64 = 3600;
/// The least that a source may make of the calls that create nothing.
const OTHERS_PER_MINUTE: u32 = 1200;
const TICKS_PER_SWEEP: u32 = 10;
/// Creates that are under way. The others wait before anything is changed, so that a caller who
/// gives up still has its recreate token.
const MAX_CREATING: usize = 64;
/// Threads that sign, which are not to crowd out the shards.
const MAX_SIGNING: usize = 2;

pub struct Api {
    pub role: config::Netbore,
    pub signer: Signer,
    engine: Arc<Engine>,
    creates: Limiter<IpAddr>,
    logins: Limiter<IpAddr>,
    others: Limiter<IpAddr>,
    ticks: AtomicU32,
    creating: Semaphore,
    signing: Semaphore,
}

impl Api {
    pub fn new(role: &config::Netbore, store: &Store, engine: Arc<Engine>) -> Result<Self> {
        Ok(Self {
            role: role.clone(),
            signer: Signer::open(role.secret.as_ref(), store)?,
            engine,
            creates: Limiter::new(role.creates_per_minute),
            logins: Limiter::new(role.creates_per_minute),
            others: Limiter::new(role.creates_per_minute.max(OTHERS_PER_MINUTE)),
            ticks: AtomicU32::new(0),
            creating: Semaphore::new(MAX_CREATING),
            signing: Semaphore::new(MAX_SIGNING),
        })
    }

    /// Called every second.
    pub fn sweep(&self) {
        if self.ticks.fetch_add(1, Ordering::Relaxed).is_multiple_of(TICKS_PER_SWEEP) {
            let now = penstock_ring::now().instant;
            [&self.creates, &self.logins, &self.others].iter().for_each(|limit| limit.sweep(now));
        }
    }

    fn host_of(&self, name: &str) -> String {
        format!("{name}.{}", self.role.settings.domain)
    }
}

pub fn router() -> Router {
    let handlers = [post(create), get(list), post(delete), post(log_in), get(key_set)];
    let wrong_method =
        Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "bad-request", "see Allow for the method");
    (API_PATHS.into_iter().zip(handlers))
        .fold(Router::new(), |router, (path, handler)| router.route(path, handler))
        .method_not_allowed_fallback(async move || wrong_method)
        .fallback(async || Refusal::not_found("the Netbore API has no such route"))
}

/// A whole request, and who made it.
struct Call {
    api: Arc<Api>,
    visitor: IpAddr,
    headers: HeaderMap,
    body: Bytes,
}

impl FromRequest<()> for Call {
    type Rejection = Refusal;

    async fn from_request(request: Request, (): &()) -> Result<Self, Refusal> {
        let (mut head, body) = request.into_parts();
        let (api, visitor) = head.extensions.remove().context("a call passed by the door")?;
        let refusal = |status, why| Refusal::new(status, "bad-request", why);
        let body = json_api::read_body(body, MAX_BODY_LEN).await.map_err(|fault| match fault {
            BadBody::Late => refusal(StatusCode::REQUEST_TIMEOUT, "the body took too long"),
            BadBody::TooLong => {
                refusal(StatusCode::BAD_REQUEST, "the body is cut off, or over 16 KiB")
            }
        })?;
        Ok(Self { api, visitor, headers: head.headers, body })
    }
}

impl Call {
    fn limit(&self, limiter: &Limiter<IpAddr>) -> Result<(), Refusal> {
        let now = penstock_ring::now().instant;
        limiter.check(source_of(self.visitor), now).map_err(Refusal::rate_limited)
    }

    /// The content type is not looked at, since `curl -d` gives another.
    fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        serde_json::from_slice::<Map<_, _>>(&self.body)
            .and_then(|_| serde_json::from_slice(&self.body))
            .map_err(|error| {
                Refusal::bad_request(format!(
                    "the body is not the JSON object that this takes: {error}"
                ))
            })
    }

    fn proof(&self, in_body: &[&Option<String>]) -> Result<Proof, Refusal> {
        let mut lines = self.headers.get_all(header::AUTHORIZATION).iter();
        let bearer = lines.next().map(|line| {
            let parts = line.to_str().ok().and_then(|line| line.split_once(' '));
            let parts = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            Ok(parts.ok_or(Refusal::bad_auth("Authorization takes `Bearer TOKEN`"))?.1.trim())
        });
        if lines.next().is_some() {
            return Err(Refusal::bad_request("there are two Authorization headers"));
        }
        let bearer: Result<_, Refusal> = bearer.transpose();
        let in_body = in_body.iter().filter_map(|token| token.as_deref());
        self.api.signer.read(bearer?.into_iter().chain(in_body), unix_secs())
    }

    /// Where the caller reached us, which behind NAT or a proxy is not where we listen.
    fn authority(&self) -> Result<Authority, Refusal> {
        let host = self.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        (host.filter(|host| HostPort::parse(host).is_ok()).and_then(|host| host.parse().ok()))
            .ok_or(Refusal::bad_request("Host is not a host and port"))
    }
}

fn unix_secs() -> u64 {
    penstock_ring::now().unix.as_secs()
}

/// For answers that hold tokens.
fn uncached(body: Value) -> Response {
    ([(header::CACHE_CONTROL, "no-store")], Json(body)).into_response()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CreateBody {
    requested_name: Option<String>,
    /// The edge is whichever the name of the API leads to.
    #[serde(rename = "region_hint")]
    _region_hint: Option<String>,
    recreate_token_ttl_seconds: Option<i64>,
    management_token: Option<String>,
    recreate_token: Option<String>,
}

async fn create(call: Call) -> Result<Response, Refusal> {
    let (api, role) = (&call.api, &call.api.role);
    call.limit(&api.creates)?;
    let (body, authority) = (call.json::<CreateBody>()?, call.authority()?);
    let proof = call.proof(&[&body.management_token, &body.recreate_token])?;
    let name = body.requested_name.as_deref().map(name::parse).transpose();
    let name = name.map_err(|why| Refusal::bad_request(format!("requested_name: {why}")))?;
    let asked = body.recreate_token_ttl_seconds.unwrap_or(USUAL_RECREATE_SECS);
    let recreate_secs = asked.clamp(*RECREATE_SECS.start(), *RECREATE_SECS.end());

    let _place = api.creating.acquire().await;
    let order = Create {
        proof,
        anonymous: role.is_anonymous.then(|| api.signer.anonymous_owner(call.visitor)),
        standing: api.engine.standings(Vec::from_iter(name.clone())).await?.pop().flatten(),
        name,
        idempotency_key: call.headers.get("idempotency-key").map(|key| key.as_bytes().into()),
        token_secs: role.token_lifetime.as_secs(),
        recreate_secs: recreate_secs.unsigned_abs(),
        quota: Quota { total: role.max_tunnels, per_owner: role.max_tunnels_per_owner },
    };
    let (name, tunnel) = api.engine.insist(move |book, turn| book.create(order, turn)).await??;
    let host = api.host_of(&name);
    let tokens = async {
        let (_thread, api, tunnel, host) =
            (api.signing.acquire().await, api.clone(), tunnel.clone(), host.clone());
        let now = tunnel.expires_at - role.token_lifetime.as_secs();
        tokio::task::spawn_blocking(move || api.signer.tunnel_tokens(&tunnel, &host, now)).await?
    };
    let [ephemeral_token, recreate_token] = tokio::join!(tokens, api.engine.settle()).0?;

    let port = authority.port_u16().filter(|port| *port != 443);
    let mut answer = json!({
        "tunnel_id": tunnel.id,
        "public_hostname": host,
        "public_url": format!("https://{}", HostPort { host: host.clone(), port }),
        "candidates": [{
            "edge_id": api.host_of(name::CONTROL),
            "edge_url": format!("wss://{authority}{}", handshake::PATH),
            "supported_transport": "wss",
        }],
        "candidates_expires_at": timestamp(tunnel.expires_at),
        "ephemeral_token": ephemeral_token,
        "recreate_token": recreate_token,
        "recreate_token_expires_at": timestamp(tunnel.recreate_expires_at),
    });
    if recreate_secs != asked {
        answer["note"] =
            format!("recreate_token_ttl_seconds was clamped to {recreate_secs}").into();
    }
    Ok(uncached(answer))
}

async fn list(call: Call) -> Result<Response, Refusal> {
    let api = &call.api;
    call.limit(&api.others)?;
    let proof = call.proof(&[])?;
    let tunnels = api.engine.run(move |book, turn| book.list(&proof, turn)).await??;
    let names = tunnels.iter().map(|(name, _)| name.clone()).collect();
    let standings = api.engine.standings(names).await?;
    let rows = tunnels.iter().zip(standings).map(|((name, tunnel), standing)| {
        let state = tunnel.state(standing.as_ref());
        json!({ "tunnel_id": tunnel.id, "public_hostname": api.host_of(name), "state": state })
    });
    Ok(uncached(rows.collect()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DeleteBody {
    tunnel_id: String,
    management_token: Option<String>,
}

async fn delete(call: Call) -> Result<StatusCode, Refusal> {
    let engine = &call.api.engine;
    call.limit(&call.api.others)?;
    let DeleteBody { tunnel_id, management_token } = call.json()?;
    let proof = call.proof(&[&management_token])?;
    engine.insist(move |book, turn| book.delete(&tunnel_id, &proof, turn)).await??;
    engine.settle().await;
    Ok(StatusCode::NO_CONTENT)
}

/// OAuth clients add members of their own, such as `scope`.
#[derive(Deserialize)]
struct LoginBody {
    grant_type: String,
    client_id: String,
    client_secret: String,
}

async fn log_in(call: Call) -> Result<Response, Refusal> {
    let api = &call.api;
    call.limit(&api.logins)?;
    let LoginBody { grant_type, client_id, client_secret } = call.json()?;
    if grant_type != "client_credentials" {
        return Err(Refusal::bad_request("grant_type must be client_credentials"));
    }
    let manager =
        api.engine.run(move |_, turn| Manager::log_in(client_id, &client_secret, turn)).await??;
    let now = unix_secs();
    let token = api.signer.management_token(&manager, now)?;
    Ok(uncached(json!({ "token": token, "expires_at": timestamp(now + MANAGEMENT_SECS) })))
}

async fn key_set(call: Call) -> Result<Response, Refusal> {
    call.limit(&call.api.others)?;
    let set = keys::to_set(std::slice::from_ref(&call.api.signer.key));
    let tag = format!("\"{}\"", &blake3::hash(set.to_string().as_bytes()).to_hex()[..16]);
    let known = call.headers.get_all(header::IF_NONE_MATCH).iter();
    let mut known = known.filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(','));
    let is_known = known.any(|one| ["*", &tag].contains(&one.trim().trim_start_matches("W/")));
    let headers = [(header::ETAG, tag.as_str()), (header::CACHE_CONTROL, "max-age=300")];
    Ok(match is_known {
        true => (StatusCode::NOT_MODIFIED, headers).into_response(),
        false => (headers, Json(set)).into_response(),
    })
}
