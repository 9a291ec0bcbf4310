//! The HTTP API. A request meets its source's limit first, then its token, and only then is its
//! body read.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::{State, WebSocketUpgrade};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use penstock_bibeam::extensions::{
    self, Assignment, Catalog, Keys, MAX_HOPS, Registration, Session, Wish,
};
use penstock_bibeam::messages::{Disconnect, Heartbeat, RegisterAck, SessionClaims};
use penstock_bibeam::token::{self, TokenError, Verified};
use penstock_bibeam::{Code, Id, Moment, VerifyingKey};
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::Plan;
use super::engine::Engine;
use super::pool::{Applicant, Placed, Settings};
use super::refusal::Refusal;
use super::socket::{self, Holder};
use crate::bibeam::now;
use crate::visitors::json_api::{self, BadBody};
use crate::visitors::{Limiter, Visitor, source_of};

/// A registration with everything in it has under 1 KiB.
const MAX_BODY_LEN: usize = 8 << 10;
const HOLD: Duration = Duration::from_secs(10);
/// How long a match waits for its nodes to confirm the grant.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);
const REGISTRATION_LIFE: Duration = Duration::from_secs(3600);
const CATALOG_LIFE: Duration = Duration::from_secs(300);

type Answer<T> = Result<T, Refusal>;
type Shared = State<Arc<Api>>;

pub struct Api {
    pub engine: Engine,
    pub settings: Settings,
    earlier_keys: Vec<VerifyingKey>,
    /// Each event socket holds a receiver, and closes when this is set.
    pub stopping: watch::Sender<bool>,
    pub refusals: Mutex<BTreeMap<Code, u64>>,
    by_source: BTreeMap<&'static str, Limiter<IpAddr>>,
    by_peer: BTreeMap<&'static str, Limiter<Id>>,
}

impl Api {
    pub fn new(engine: Engine, settings: Settings, plan: &Plan) -> Self {
        let limits = &plan.role.limits;
        let by_source = [
            ("register", limits.register_per_ip),
            ("match", limits.match_per_ip),
            ("heartbeat", limits.heartbeat_per_ip),
            ("disconnect", limits.disconnect_per_ip),
        ];
        let others = ["events", "exits", "keys"].map(|route| (route, limits.other_per_ip));
        let by_peer = [("match", limits.match_per_peer), ("heartbeat", limits.heartbeat_per_peer)];
        Self {
            engine,
            settings,
            earlier_keys: plan.keyring.earlier.clone(),
            stopping: watch::Sender::new(false),
            refusals: Mutex::new(Code::ALL.iter().map(|&code| (code, 0)).collect()),
            by_source: by_source
                .into_iter()
                .chain(others)
                .map(|(route, quota)| (route, Limiter::new(quota)))
                .collect(),
            by_peer: by_peer.map(|(route, quota)| (route, Limiter::new(quota))).into(),
        }
    }

    pub fn sweep(&self) {
        let now = penstock_ring::now().instant;
        self.by_source.values().for_each(|limiter| limiter.sweep(now));
        self.by_peer.values().for_each(|limiter| limiter.sweep(now));
    }

    pub fn limit(&self, route: &str, address: IpAddr) -> Answer<()> {
        self.by_source[route]
            .check(source_of(address), penstock_ring::now().instant)
            .map_err(Refusal::rate_limited)
    }

    fn authorize(&self, route: &str, visitor: &Visitor, headers: &HeaderMap) -> Answer<Verified> {
        self.limit(route, visitor.address)?;
        let text = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let text =
            text.ok_or_else(|| Code::TokenInvalid.because("send `Authorization: Bearer TOKEN`"))?;
        let verified =
            token::verify(&self.settings.keys, text.trim(), now()).map_err(
                |error| match error {
                    TokenError::Expired => Code::TokenExpired.because(error),
                    _ => Code::TokenInvalid.because(error),
                },
            )?;
        // Its holder does not know the new key, and would be taken for another coordinator's peer.
        if self.earlier_keys.contains(&verified.signer) {
            return Err(Code::TokenExpired.because("its key has expired; register again").into());
        }
        if let Some(limiter) = self.by_peer.get(route) {
            limiter
                .check(verified.session.base.sub, penstock_ring::now().instant)
                .map_err(Refusal::rate_limited)?;
        }
        Ok(verified)
    }

    /// Peers spread their heartbeats and sockets over all the coordinators of a pool. An id that
    /// another has vouched for says nothing about our peer of that id.
    fn is_from_another(&self, token: &Verified) -> bool {
        token.signer != self.settings.keys[0]
    }

    fn own_id(&self, token: &Verified, claimed: Id) -> Answer<Id> {
        if token.session.base.sub != claimed {
            Err(Code::TokenInvalid.because("the token is another peer's").into())
        } else if self.is_from_another(token) {
            Err(Code::TokenExpired
                .because(
                    "the token is another coordinator's, or its key has expired; register here",
                )
                .into())
        } else {
            Ok(claimed)
        }
    }

    /// Refuses a peer of ours whose registration has ended.
    async fn note_alive(&self, token: &Verified) -> Answer<()> {
        let id = token.session.base.sub;
        if !self.is_from_another(token) {
            self.engine.run(move |pool, turn| pool.heartbeat(id, turn.now)).await??;
        }
        Ok(())
    }
}

pub fn router(api: Arc<Api>) -> Router {
    let count = async |State(api): Shared, response: Response| {
        if let Some(code) = response.extensions().get::<Code>() {
            *api.refusals.lock().expect("no holder panics").entry(*code).or_default() += 1;
        }
        response
    };
    Router::new()
        .route("/api/v1/register", post(register))
        .route("/api/v1/match", post(request_match))
        .route("/api/v1/heartbeat", post(heartbeat))
        .route("/api/v1/disconnect", post(disconnect))
        .route("/api/v1/events", get(events))
        .route("/api/v1/exits", get(exits))
        .route("/api/v1/keys", get(keys))
        .route("/healthz", get(async || "ok"))
        .route("/readyz", get(readiness))
        .layer(axum::middleware::map_response_with_state(api.clone(), count))
        .with_state(api)
}

async fn register(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Json<RegisterAck>> {
    api.limit("register", visitor.address)?;
    let body = read(body).await?;
    let registration: Registration = parse(&body)?;
    if let Some(identity) = registration.extra.identity_key {
        let signature =
            headers.get(extensions::SIGNATURE_HEADER).map_or(&[][..], |value| value.as_bytes());
        let mut keys = api.settings.keys.iter();
        if !keys.any(|&key| extensions::is_registration_signed(identity, key, &body, signature)) {
            return Err(Code::TokenInvalid
                .because("BiBeam-Signature is missing, or is not for this body and coordinator")
                .into());
        }
    }
    let (sub, applicant) =
        (registration.base.peer_id, Applicant { registration, observed: visitor.address });
    api.engine.run(|pool, turn| pool.register(applicant, turn)).await??;

    let exp = Moment::whole_seconds(now() + REGISTRATION_LIFE);
    let base = SessionClaims { sub, cohort: Id::NIL, exp, exit_set: Vec::new(), path: Vec::new() };
    let token =
        token::issue(&api.settings.key, &Session { base, extra: Default::default() }, now());
    Ok(Json(RegisterAck { session_token: token.into_bytes(), expires_at: exp }))
}

async fn request_match(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Json<Assignment>> {
    let token = api.authorize("match", &visitor, &headers)?;
    let Wish { base, extra: route } = parse(&read(body).await?)?;
    let id = api.own_id(&token, base.peer_id)?;
    let hops = if route.multi_hop { route.hops.unwrap_or(1).clamp(1, MAX_HOPS) } else { 0 };
    let deadline = Instant::now() + route.hold_secs.map_or(HOLD, Duration::from_secs).min(HOLD);

    let line = api.engine.line(id);
    let mut woken = line.woken.subscribe();
    let Placed { assignment, nodes } = loop {
        match api.engine.run(move |pool, turn| pool.request_match(id, hops, turn)).await? {
            Err(error) if error.code == Code::InsufficientCohort && Instant::now() < deadline => {
                let _ = timeout_at(deadline, woken.changed()).await;
            }
            result => break result?,
        }
    };
    // A handshake that reaches the exit before the grant does costs the client five seconds.
    let deadline = Instant::now() + DELIVERY_TIMEOUT;
    for (node, version) in nodes {
        let line = api.engine.line(node);
        let _ = timeout_at(
            deadline,
            line.delivered.subscribe().wait_for(|delivered| *delivered >= version),
        )
        .await;
    }
    Ok(Json(assignment))
}

async fn heartbeat(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    body: Body,
) -> Answer<()> {
    let token = api.authorize("heartbeat", &visitor, &headers)?;
    let claimed = parse::<Heartbeat>(&read(body).await?)?.peer_id;
    if !api.is_from_another(&token) {
        api.own_id(&token, claimed)?;
    }
    api.note_alive(&token).await
}

async fn disconnect(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    body: Body,
) -> Answer<()> {
    let token = api.authorize("disconnect", &visitor, &headers)?;
    let id = api.own_id(&token, parse::<Disconnect>(&read(body).await?)?.peer_id)?;
    Ok(api.engine.run(move |pool, turn| pool.disconnect(id, turn)).await?)
}

async fn events(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Answer<Response> {
    let token = api.authorize("events", &visitor, &headers)?;
    let upgrade =
        upgrade.map_err(|error| Refusal::unreadable(error.status(), error.body_text()))?;
    api.note_alive(&token).await?;
    let SessionClaims { sub, exp, .. } = token.session.base;
    let holder = if api.is_from_another(&token) {
        Holder::Guest(exp.unix().saturating_sub(now()))
    } else {
        Holder::Peer(sub)
    };
    Ok(socket::accept(upgrade, api, visitor, holder))
}

async fn exits(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
) -> Answer<Json<Catalog>> {
    let token = api.authorize("exits", &visitor, &headers)?;
    api.note_alive(&token).await?;
    let exits = api.engine.run(|pool, turn| pool.exits(turn.now)).await?;
    let exp = Moment::whole_seconds(now() + CATALOG_LIFE);
    Ok(Json(Catalog { catalog: token::issue_catalog(&api.settings.key, exits, now(), exp) }))
}

async fn keys(State(api): Shared, Extension(visitor): Extension<Visitor>) -> Answer<Json<Keys>> {
    api.limit("keys", visitor.address)?;
    Ok(Json(Keys { keys: api.settings.keys.clone() }))
}

async fn readiness(State(api): Shared) -> (StatusCode, &'static str) {
    match *api.engine.status.borrow() {
        Some(_) => (StatusCode::OK, "ready"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "not ready"),
    }
}

async fn read(body: Body) -> Answer<Bytes> {
    json_api::read_body(body, MAX_BODY_LEN).await.map_err(|fault| match fault {
        BadBody::Late => {
            Refusal::unreadable(StatusCode::REQUEST_TIMEOUT, "the body did not arrive")
        }
        BadBody::TooLong => Refusal::unreadable(
            StatusCode::PAYLOAD_TOO_LARGE,
            "a body is complete, and has at most 8 KiB",
        ),
    })
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Answer<T> {
    serde_json::from_slice(body).map_err(|error| {
        Refusal::unreadable(
            StatusCode::BAD_REQUEST,
            format_args!("the body is not this route's JSON: {error}"),
        )
    })
}
