//! The registry: gives nodes their ids, and tells them of each other. Each message is a length
//! and one JSON object, and each request gets one answer, in order.

mod directory;
mod request;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
pub use directory::Directory;
use directory::{Turn, refusal};
use penstock_pilot::NodeId;
use request::Request;
pub use request::{Authority, Envelope};
use rustix::process::{Resource, getrlimit};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::api::RegistryStatus;
use crate::config::{self, Config, TlsFiles};
use crate::host::ports::open_port;
use crate::runtime::Task;
use crate::store::etcd::Term;
use crate::store::{Engine, Fleet, Keeper, Store};
use crate::tls;
use crate::visitors::{self, Deputy, Door, Limiter, source_of};

/// The longest real request has about 1.3 KiB.
const MAX_REQUEST_LEN: u32 = 16 << 10;
/// A daemon keeps four open, and may use one only once in several minutes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const PATIENCE: Duration = Duration::from_secs(10);
/// TLS starts with this byte, and no request's length does.
const TLS_HANDSHAKE: u8 = 0x16;
const MAX_CONNECTIONS: usize = 1 << 18;
pub const MAX_PER_SOURCE: usize = 4096;
/// An answer counts as another request for each so many bytes.
const BYTES_PER_REQUEST: usize = 1024;
const SWEEP_EVERY: Duration = Duration::from_secs(10);

pub struct Registry {
    started_with: (config::Registry, Option<TlsFiles>, Option<Term>),
    shared: Arc<Shared>,
    pub tls: Option<tls::Server>,
    tasks: [Task; 2],
    thread: JoinHandle<()>,
}

struct Shared {
    engine: Engine<DirectoryKeeper>,
    requests: Limiter<IpAddr>,
    registrations: Limiter<IpAddr>,
    /// A list can be long, so only one is made at a time and others' requests pass between them.
    lists: Semaphore,
    is_ready: Arc<AtomicBool>,
    online: AtomicUsize,
    answered: AtomicU64,
    refused: AtomicU64,
}

fn open(role: &config::Registry) -> Result<Door> {
    let listener = open_port("TCP", role.listen, None, "pilot.registry.listen", visitors::bind)?;
    Ok(Door::new(listener, MAX_PER_SOURCE))
}

pub fn deputy(role: &config::Registry, leader: SocketAddr, fleet: &Fleet) -> Result<Deputy> {
    Deputy::start(open(role)?, role.listen, leader, fleet)
}

impl Registry {
    /// `waiting` is told of each node that has something to collect.
    pub fn start(
        role: &config::Registry,
        config: &Config,
        (store, term): (&Store, Option<Term>),
        waiting: mpsc::Sender<NodeId>,
    ) -> Result<Self> {
        let tls = role.tls.then(|| tls::Server::open(config, store, Vec::new())).transpose()?;
        let acceptor = tls.as_ref().map(tls::Server::acceptor).transpose()?;
        let door = open(role)?.within(store.fleet());
        let is_ready = Arc::<AtomicBool>::default();
        let keeper = DirectoryKeeper { role: role.clone(), is_ready: is_ready.clone(), waiting };
        let (engine, thread) = Engine::start(keeper, store.during(term.as_ref()))?;
        let (requests, registrations) =
            (Limiter::new(role.requests_per_ip), Limiter::new(role.registrations_per_ip));
        let (online, answered, refused) = Default::default();
        let shared = Arc::new(Shared {
            engine,
            requests,
            registrations,
            lists: Semaphore::new(1),
            is_ready,
            online,
            answered,
            refused,
        });
        let tasks = [
            Task::spawn(serve(door, acceptor, shared.clone())),
            Task::spawn(sweep(shared.clone())),
        ];
        Ok(Self {
            started_with: (role.clone(), config.tls.clone(), term),
            shared,
            tls,
            tasks,
            thread,
        })
    }

    pub fn fits(&self, config: &Config, term: &Option<Term>) -> bool {
        let (role, tls, own) = &self.started_with;
        (Some(role), tls, own) == (config.registry.as_ref(), &config.tls, term)
    }

    pub fn status(&self) -> RegistryStatus {
        let Shared { is_ready, online, answered, refused, .. } = &*self.shared;
        RegistryStatus {
            listen: self.started_with.0.listen,
            ready: is_ready.load(Relaxed),
            online: online.load(Relaxed),
            answered: answered.load(Relaxed),
            refused: refused.load(Relaxed),
        }
    }

    pub async fn stop(self) {
        drop(self.tasks);
        self.shared.engine.stop().await;
        let _ = self.thread.join();
    }
}

struct DirectoryKeeper {
    role: config::Registry,
    is_ready: Arc<AtomicBool>,
    waiting: mpsc::Sender<NodeId>,
}

impl Keeper for DirectoryKeeper {
    type Machine = Directory;
    type Effects = Vec<NodeId>;
    const NAME: &str = "registry";

    fn load(&mut self, turn: &mut Turn<'_>) -> Result<Directory> {
        Ok(Directory::new(self.role.admin_token, self.role.allowed_keys.clone(), turn.now))
    }

    /// A node that is not told finds out at its next poll.
    fn committed(&mut self, _: &Directory, nodes: Vec<NodeId>, _: Duration) {
        self.is_ready.store(true, Relaxed);
        nodes.into_iter().for_each(|node| _ = self.waiting.try_send(node));
    }

    fn failed(&mut self) {
        self.is_ready.store(false, Relaxed);
    }
}

async fn sweep(shared: Arc<Shared>) {
    loop {
        sleep(SWEEP_EVERY).await;
        [&shared.requests, &shared.registrations]
            .iter()
            .for_each(|limiter| limiter.sweep(penstock_ring::now().instant));
        let online = shared.engine.run(|directory, turn| directory.sweep(turn.now)).await;
        shared.online.store(online.unwrap_or(0), Relaxed);
    }
}

async fn serve(mut door: Door, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    // Commands and the data plane need files too.
    let most = MAX_CONNECTIONS
        .min(getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize / 2));
    loop {
        let (stream, visitor) = door.next().await;
        while connections.try_join_next().is_some() {}
        let (tls, shared) = (tls.clone(), shared.clone());
        if connections.len() < most {
            connections.spawn(async move {
                let visitor = visitor;
                let mut first = [0];
                timeout(IDLE_TIMEOUT, stream.peek(&mut first)).await.ok()?.ok()?;
                // pilotctl 1.18 asks in the clear even where its daemon uses TLS.
                let Some(tls) = tls.filter(|_| first == [TLS_HANDSHAKE]) else {
                    return converse(stream, visitor.address, &shared).await;
                };
                // Boxed, or every plain connection would carry room for a handshake.
                Box::pin(async {
                    converse(
                        timeout(PATIENCE, tls.accept(stream)).await.ok()?.ok()?,
                        visitor.address,
                        &shared,
                    )
                    .await
                })
                .await
            });
        }
    }
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    source: IpAddr,
    shared: &Shared,
) -> Option<()> {
    loop {
        let len = timeout(IDLE_TIMEOUT, stream.read_u32()).await.ok()?.ok()?;
        let answer = if len > MAX_REQUEST_LEN {
            refusal("a request has at most 16 KiB, and starts with its length")
        } else {
            let mut bytes = vec![0; len as usize];
            timeout(PATIENCE, stream.read_exact(&mut bytes)).await.ok()?.ok()?;
            shared.answer(&bytes, source).await
        };
        (if answer["type"] == "error" { &shared.refused } else { &shared.answered })
            .fetch_add(1, Relaxed);
        let message = super::frame(&answer);
        let extra = (message.len() / BYTES_PER_REQUEST) as u64;
        shared.requests.charge(&source_of(source), extra, penstock_ring::now().instant);
        timeout(PATIENCE, async { stream.write_all(&message).await.and(stream.flush().await) })
            .await
            .ok()?
            .ok()?;
        (len <= MAX_REQUEST_LEN).then_some(())?;
    }
}

impl Shared {
    async fn answer(&self, bytes: &[u8], source: IpAddr) -> Value {
        let is_over = |limiter: &Limiter<_>| {
            limiter.check(source_of(source), penstock_ring::now().instant).is_err()
        };
        if is_over(&self.requests) {
            return refusal("rate limited: too many requests from this address");
        }
        let envelope = match Envelope::parse(bytes) {
            Ok(envelope) => envelope,
            Err(error) => return refusal(format_args!("{error:#}")),
        };
        let _turn = match envelope.request {
            Request::Register(_) if is_over(&self.registrations) => {
                return refusal("rate limited: too many registrations from this address");
            }
            Request::ListNetworks | Request::ListNodes { .. } => self.lists.acquire().await.ok(),
            _ => None,
        };
        let answer =
            self.engine.run(move |directory, turn| directory.handle(envelope, source, turn)).await;
        answer.unwrap_or_else(|| {
            refusal("the registry could not save the change; its store is full or out of reach")
        })
    }
}
