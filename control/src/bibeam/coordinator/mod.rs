//! The coordinator: admits peers, groups them into cohorts, and tells nodes whom to serve.

mod engine;
mod invites;
mod keyring;
mod ledger;
mod listener;
mod pool;
mod refusal;
mod routes;
mod socket;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use engine::Engine;
pub use invites::Desk;
pub use keyring::Keyring;
use penstock_bibeam::{ApiError, Code, Redactor, VerifyingKey};
use pool::Settings;
use routes::Api;

use crate::api::{self, CoordinatorStatus, InviteRequest};
use crate::config::{self, Config, TlsFiles};
use crate::host::ports::open_port;
use crate::runtime::Task;
use crate::store::etcd::Term;
use crate::store::{Feed, Fleet, Store};
use crate::visitors::{Deputy, Door};
use crate::{tls, visitors};

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_SWEEP: u32 = 10;
/// For the event sockets to say goodbye.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// All that a coordinator is started again for.
#[derive(PartialEq)]
pub struct Plan {
    pub role: config::Coordinator,
    pub tls: Option<TlsFiles>,
    pub keyring: Keyring,
    /// The identity of a node in this same process, which needs no invite.
    pub own_node: Option<VerifyingKey>,
    /// In a fleet.
    pub term: Option<Term>,
}

/// The names that its certificate has besides this host's addresses.
pub fn names(role: &config::Coordinator) -> Vec<String> {
    let own = Some(role.listen.ip()).filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_string());
    role.url.iter().map(|url| url.address.host.clone()).chain(own).collect()
}

fn open(role: &config::Coordinator) -> Result<(Door, Option<Task>)> {
    let listener =
        open_port("TCP", role.listen, None, "bibeam.coordinator.listen", visitors::bind)?;
    let stun = listener::bind_stun(role.listen).inspect_err(|error| {
        tracing::warn!(%error, "the coordinator's port is taken for UDP, so clients behind NAT need another STUN server to use forwarders")
    });
    let stun =
        stun.ok().map(|socket| Task::spawn(listener::serve_stun(socket, role.limits.other_per_ip)));
    Ok((Door::new(listener, listener::MAX_PER_SOURCE), stun))
}

pub fn deputy(role: &config::Coordinator, leader: SocketAddr, fleet: &Fleet) -> Result<Deputy> {
    let (door, stun) = open(role)?;
    let mut deputy = Deputy::start(door, role.listen, leader, fleet)?;
    deputy.tasks.extend(stun);
    Ok(deputy)
}

pub struct Coordinator {
    pub plan: Plan,
    api: Arc<Api>,
    pub tls: tls::Server,
    tasks: Vec<Task>,
    thread: JoinHandle<()>,
}

impl Coordinator {
    pub fn start(plan: Plan, config: &Config, store: &Store) -> Result<Self> {
        let role = &plan.role;
        let tls = tls::Server::open(config, store, names(role))?;
        let (acceptor, (door, stun)) = (tls.acceptor()?, open(role)?);
        let settings = Settings {
            keys: plan.keyring.trusted.clone(),
            key: plan.keyring.key.clone(),
            nodes: role.nodes.iter().copied().chain(plan.own_node).collect(),
            floor: role.floor,
            development: role.development,
            rotation: role.rotation,
            max_bytes: role.max_bytes,
        };
        let redactor = Redactor(
            super::stored_key(store, "bibeam.redaction_key")?.derive("penstock log redaction"),
        );
        let invites = plan.term.is_some().then(|| store.follow(ledger::INVITES));
        let records = store.during(plan.term.as_ref());
        let (engine, thread) = Engine::start(settings.clone(), records, redactor)?;
        let api = Arc::new(Api::new(engine, settings, &plan));
        let mut tasks = vec![
            Task::spawn(listener::serve(
                door.within(store.fleet()),
                acceptor,
                routes::router(api.clone()),
            )),
            Task::spawn(keep_time(api.clone())),
        ];
        tasks.extend(
            stun.into_iter()
                .chain(invites.map(|feed| Task::spawn(heed_revocations(feed, api.clone())))),
        );
        if role.development {
            tracing::warn!(
                "`development` is on: anyone who can reach the coordinator can join, as a client or as an exit"
            );
        }
        Ok(Self { plan, api, tls, tasks, thread })
    }

    pub fn status(&self) -> CoordinatorStatus {
        let (status, refusals) = (
            self.api.engine.status.borrow().clone(),
            self.api.refusals.lock().expect("no holder panics"),
        );
        CoordinatorStatus {
            listen: Some(self.plan.role.listen),
            key: Some(self.api.settings.keys[0]),
            ready: status.is_some(),
            event_sockets: self.api.stopping.receiver_count(),
            refusals: refusals.clone(),
            ..status.unwrap_or_default()
        }
    }

    pub async fn handle_invites(&self, desk: Desk, request: InviteRequest) -> api::Answer {
        let handled = self.api.engine.run(move |pool, turn| {
            let answer = desk.handle(&request, &mut turn.draft)?;
            if let InviteRequest::Revoke { .. } = request {
                pool.enforce(turn)?;
            }
            Ok(answer)
        });
        handled.await?
    }

    /// Tunnels carry on, and the next coordinator finds the state in the store.
    pub async fn stop(self) {
        drop(self.tasks);
        self.api.stopping.send_replace(true);
        self.api.engine.stop().await;
        let _ = tokio::time::timeout(STOP_TIMEOUT, self.api.stopping.closed()).await;
        let _ = self.thread.join();
    }
}

async fn keep_time(api: Arc<Api>) {
    loop {
        for _ in 0..TICKS_PER_SWEEP {
            tokio::time::sleep(TICK).await;
            let _ = api.engine.run(|pool, turn| pool.tick(turn)).await;
        }
        api.sweep();
    }
}

/// Any member of a fleet can revoke an invite. After a failure, the pool looks at all as it is read again.
async fn heed_revocations(feed: Feed, api: Arc<Api>) {
    loop {
        let keys = feed.changed().await;
        let _ = api
            .engine
            .run(move |pool, turn| {
                let is_revoked = |key: &String| {
                    let row = turn.draft.peek::<ledger::Row>(key);
                    row.is_ok_and(|row| row.is_some_and(|row| row.is_revoked))
                };
                keys.iter().any(is_revoked).then(|| pool.enforce(turn))
            })
            .await;
    }
}

/// The cause goes to the log, not to the peer.
fn internal(error: anyhow::Error) -> ApiError {
    tracing::error!("the coordinator could not read its store: {error:#}");
    Code::Internal.because("the coordinator could not read its store")
}
