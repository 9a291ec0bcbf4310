//! Control's part of a node: its key, its registry, whom it trusts, and the drivers' commands
//! that carry no traffic. The shards ask, and never wait for the answer.

mod book;
mod client;
mod commands;
mod identity;
mod info;
mod links;
mod managed;
mod peers;
mod registration;
mod trust;
mod webhook;

pub use trust::Message as TrustMessage;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use book::{Book, Keeper, Profile, Turn};
use client::Client;
use identity::Key;
use links::Links;
use peers::Peers;
use penstock_pilot::keys::Signer;
use penstock_pilot::node::{Census, Order, Settings};
use penstock_pilot::{Address, NodeId};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use webhook::Webhook;

use super::rules::Rules;
use crate::api::PilotNodeStatus;
use crate::config::PilotNode;
use crate::store::{Engine, Store};

/// The release that we follow on the wire, by which others judge what we can do, and then ours.
const VERSION: &str = concat!("1.18.0+penstock.", env!("CARGO_PKG_VERSION"));

pub struct Node {
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

struct Shared {
    config: PilotNode,
    started: std::time::Instant,
    own: watch::Sender<Own>,
    /// Our endpoint, as the beacon last saw it.
    observed: watch::Sender<Option<SocketAddr>>,
    /// The registry has something for us.
    mail: Notify,
    /// Whom we trust has changed.
    trust: Notify,
    /// Held while our entry in the registry is being changed.
    entry: tokio::sync::Mutex<()>,
    book: Engine<Keeper>,
    registry: Client,
    links: Links,
    peers: Peers,
    sent: trust::Sent,
    webhook: Webhook,
    /// `None` once the node has stopped.
    tasks: Mutex<Option<JoinSet<()>>>,
}

/// What the node is at the moment.
struct Own {
    key: Arc<Key>,
    /// Unspecified until it has registered.
    id: NodeId,
    beacon: Option<SocketAddr>,
    profile: Profile,
    /// Besides the backbone.
    networks: BTreeMap<u16, Network>,
    /// `None` until the first try to register has ended.
    standing: Option<Result<(), String>>,
    /// The registry has refused the one in its profile.
    lacks_hostname: bool,
    has_left: bool,
}

impl Own {
    fn hostname(&self) -> &str {
        if self.lacks_hostname { "" } else { &self.profile.hostname }
    }
}

#[derive(Clone, PartialEq)]
struct Network {
    /// Empty allows all.
    ports: Vec<u16>,
    rules: Option<Rules>,
}

impl Node {
    /// It is of no use until [`Node::connect`].
    pub fn start(config: &PilotNode, store: &Store) -> Result<Self> {
        let (key, mut profile) = book::open(store)?;
        profile.is_public = config.is_public.unwrap_or(profile.is_public);
        profile.hostname = config.hostname.clone().unwrap_or(profile.hostname);
        let url = config.webhook.clone().or(crate::web::Url::parse(&profile.webhook).ok());
        let ((book, thread), (webhook, poster)) =
            (Engine::start(Keeper, Box::new(store.clone()))?, Webhook::new(url));
        let own = Own {
            key: Arc::new(Key(config.identity.clone().unwrap_or(key))),
            id: NodeId::UNSPECIFIED,
            beacon: None,
            profile,
            networks: BTreeMap::new(),
            standing: None,
            lacks_hostname: false,
            has_left: false,
        };
        let shared = Arc::new(Shared {
            config: config.clone(),
            started: std::time::Instant::now(),
            own: watch::Sender::new(own),
            observed: watch::Sender::new(None),
            mail: Notify::new(),
            trust: Notify::new(),
            entry: tokio::sync::Mutex::default(),
            book,
            registry: Client::new(config),
            links: Links::default(),
            peers: Peers::new(),
            sent: trust::Sent::default(),
            webhook,
            tasks: Mutex::new(Some(JoinSet::new())),
        });
        shared.spawn(poster);
        shared.spawn(shared.clone().stay_registered());
        Ok(Self { shared, thread })
    }

    pub fn config(&self) -> &PilotNode {
        &self.shared.config
    }

    /// A link to each shard, in place of any earlier ones.
    pub fn connect(&self, links: Vec<UnixStream>) -> std::io::Result<()> {
        self.shared.connect(links)
    }

    /// False if a shard has closed its link.
    pub fn is_connected(&self) -> bool {
        self.shared.links.are_open()
    }

    pub fn status(&self, census: Census) -> PilotNodeStatus {
        let (own, config) = (self.shared.own.borrow(), self.config());
        PilotNodeStatus {
            listen: config.listen,
            socket: config.socket.clone(),
            registry: config.registry.to_string(),
            registered: own.standing == Some(Ok(())),
            error: own.standing.clone().and_then(Result::err),
            address: (own.id != NodeId::UNSPECIFIED).then(|| Address::backbone(own.id).to_string()),
            public_key: own.key.0.public(),
            public: own.profile.is_public,
            hostname: Some(own.hostname().to_owned()).filter(|name| !name.is_empty()),
            tunnels: census.tunnels,
            relayed: census.relayed,
            streams: census.streams,
            drivers: census.drivers,
        }
    }

    pub async fn stop(self) {
        let tasks = lock(&self.shared.tasks).take();
        tasks.unwrap_or_default().shutdown().await;
        self.shared.book.stop().await;
        let _ = self.thread.join();
    }
}

impl Shared {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = &mut *lock(&self.tasks) {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(task);
        }
    }

    /// What it changes is on disk when this returns.
    async fn with_book<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Book, &mut Turn<'_>) -> T + Send + 'static,
    ) -> Result<T> {
        self.book.run(work).await.context("the store could not be written; check the disk")
    }

    /// Our id, and the key that it has.
    fn identity(&self) -> Result<(NodeId, Arc<Key>)> {
        let own = self.own.borrow();
        match &own.standing {
            _ if own.id != NodeId::UNSPECIFIED => Ok((own.id, own.key.clone())),
            Some(Err(error)) => anyhow::bail!("the node has not registered: {error}"),
            _ => anyhow::bail!("the node has not registered yet"),
        }
    }

    /// Tells the shards too.
    fn update(&self, change: impl FnOnce(&mut Own)) {
        self.own.send_modify(|own| {
            change(own);
            self.links.order_all(&Order::Settings(self.settings(own)));
        });
    }

    fn settings(&self, own: &Own) -> Settings {
        let config = &self.config;
        Settings {
            id: own.id,
            identity: own.key.identity(),
            beacon: own.beacon,
            keeps_beacon: config.beacon.is_some(),
            is_public: own.profile.is_public,
            is_relay_only: config.is_relay_only,
            encrypts: config.encrypts,
            allows_anonymous: config.allows_anonymous,
            mss: config.mss,
            services: config.services.clone(),
            authenticates: config.authenticates,
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}
