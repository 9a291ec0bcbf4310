//! Netbore's control plane: gives out names and tokens, and tells the shards of them.
//!
//! A request comes through the [`door`] to the [`routes`], which check its tokens. The [`book`]
//! decides on a thread of its own, and the main thread runs its errands to the data plane. In a fleet
//! every edge has the whole book, and the [`directory`] says which has each agent.

mod book;
mod credentials;
mod directory;
mod door;
mod engine;
mod key_set;
pub mod keys;
mod refusal;
mod routes;
#[cfg(test)]
mod tests;
mod tokens;

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
pub use credentials::handle_stored;
use directory::Directory;
use engine::{Engine, Errand, Notices};
use key_set::KeySet;
use penstock_link::{Change, Counters, Resource};
use penstock_netbore::{Census, Settings, hop};
use penstock_tls::Identity;
pub use routes::API_PATHS;
use routes::Api;
use tokio::sync::{mpsc, watch};

use crate::api::{self, CredentialRequest, NetboreStatus};
use crate::config;
use crate::runtime::Task;
use crate::store::Store;
use crate::supervisor::Supervisor;
use crate::upgrade::listeners;

pub const NO_EDGE: &str = "there is no Netbore edge here; add a [netbore] table to the config file, and name it with -c FILE";

/// Keep polling [`Netbore::next_errand`], and give what it returns to [`Netbore::run_errand`].
pub struct Netbore {
    /// Replaced when the config changes. A call keeps the one that it began with.
    api: watch::Sender<Arc<Api>>,
    engine: Arc<Engine>,
    errands: mpsc::UnboundedReceiver<Errand>,
    key_set: Option<KeySet>,
    directory: Option<Directory>,
    is_leaving: bool,
    pub hatch: OwnedFd,
    door: Task,
    clock: Task,
    follower: Option<Task>,
    thread: JoinHandle<()>,
}

impl Netbore {
    pub fn start(
        role: &config::Netbore,
        is_leaving: bool,
        store: &Store,
        supervisor: &mut Supervisor,
    ) -> Result<Self> {
        // Before the book is read, so that no change falls between.
        let feed = store.fleet().map(|_| store.follow(book::TUNNELS));
        let (engine, errands, thread) = Engine::start(store)?;
        let api = watch::Sender::new(Arc::new(Api::new(role, store, engine.clone())?));
        // After an upgrade, calls that came meanwhile are waiting in the old one.
        let (hatch, file) =
            match listeners::hatch().zip(supervisor.files(Resource::ControlDoor).first()) {
                Some((ours, theirs)) => (ours, theirs.try_clone()?),
                None => penstock_sandbox::hatch::open()?,
            };
        let door = door::open(hatch.try_clone()?, api.subscribe())?;
        let clock = Task::spawn(engine.clone().keep_time(store.clone()));
        let follower = feed.map(|feed| Task::spawn(engine.clone().follow(feed)));
        let mut netbore = Self {
            api,
            engine,
            errands,
            key_set: None,
            directory: None,
            is_leaving,
            hatch,
            door,
            clock,
            follower,
            thread,
        };
        netbore.configure(role, is_leaving, store, supervisor)?;
        // The stored names must be in the first snapshot, or a surviving data plane drops them.
        netbore.run_waiting_errands(supervisor);
        supervisor.attach(Resource::ControlDoor, vec![file]);
        Ok(netbore)
    }

    pub fn configure(
        &mut self,
        role: &config::Netbore,
        is_leaving: bool,
        store: &Store,
        supervisor: &mut Supervisor,
    ) -> Result<()> {
        if self.api.borrow().role != *role {
            self.api.send_replace(Arc::new(Api::new(role, store, self.engine.clone())?));
        }
        if self.key_set.as_ref().map(|set| &set.url) != role.jwks_url.as_ref() {
            let follow = |url| KeySet::follow(url, store, self.engine.clone());
            self.key_set = role.jwks_url.clone().map(follow).transpose()?;
        }
        if self.directory.as_ref().is_none_or(|own| own.listen != role.listen) {
            self.leave_fleet();
            self.directory = Directory::open(role.listen, store, supervisor)?;
        }
        self.is_leaving = is_leaving;
        self.push_settings(supervisor);
        Ok(())
    }

    pub fn leave_fleet(&mut self) {
        self.directory.take().into_iter().for_each(Directory::withdraw);
    }

    /// What the listener on `address` shows to other edges, with the name that they ask for.
    pub fn hop_identity(&self, address: SocketAddr) -> Option<(Option<String>, Identity)> {
        let directory = self.directory.as_ref().filter(|own| own.listen == address)?;
        Some((Some(hop::HOST.into()), directory.identity.clone()))
    }

    fn push_settings(&self, supervisor: &mut Supervisor) {
        let api = self.api.borrow().clone();
        let mut keys = vec![api.signer.key.clone()];
        keys.extend_from_slice(&api.role.settings.keys);
        keys.extend(self.key_set.iter().flat_map(KeySet::keys));
        let fleet = self.directory.as_ref().map(Directory::fleet);
        let settings =
            Settings { keys, fleet, is_draining: self.is_leaving, ..api.role.settings.clone() };
        supervisor.apply([Change::Netbore(Some(Box::new(settings)))]);
    }

    /// Dropping the future loses nothing.
    pub async fn next_errand(netbore: Option<&mut Self>) -> Option<Errand> {
        let netbore = netbore?;
        tokio::select! {
            errand = netbore.errands.recv() => errand,
            Some(()) = Directory::due(netbore.directory.as_mut()) => Some(Errand::UpdateDirectory),
        }
    }

    pub fn run_errand(&mut self, errand: Errand, supervisor: &mut Supervisor) {
        match errand {
            Errand::Apply(changes) => supervisor.apply(changes),
            Errand::PushKeys => self.push_settings(supervisor),
            Errand::UpdateDirectory => {
                let grace = self.api.borrow().role.settings.grace;
                if self.directory.as_mut().is_some_and(|own| own.update(grace, supervisor)) {
                    self.push_settings(supervisor);
                }
            }
            Errand::Standings(names, answer) => drop(answer.send(supervisor.tunnels(&names))),
            Errand::Notices(answer) => drop(answer.send(supervisor.tunnel_notices())),
        }
    }

    fn run_waiting_errands(&mut self, supervisor: &mut Supervisor) {
        for _ in 0..self.errands.len() {
            let Ok(errand) = self.errands.try_recv() else { return };
            self.run_errand(errand, supervisor);
        }
    }

    pub fn tick(&mut self, supervisor: &mut Supervisor) {
        self.api.borrow().sweep();
        if let Some(key_set) = &mut self.key_set
            && let Some(counters) = supervisor.counters()
        {
            key_set.note_unknown_signatures(census(&counters).unknown_signatures);
        }
    }

    pub async fn handle_credentials(
        &mut self,
        request: CredentialRequest,
        supervisor: &mut Supervisor,
    ) -> api::Answer {
        let handled =
            self.engine.insist(move |book, turn| credentials::handle(&request, book, turn));
        let answer = handled.await.ok().context("the store could not be written; see the log")?;
        self.run_waiting_errands(supervisor);
        answer
    }

    pub fn status(&self, counters: &Counters) -> NetboreStatus {
        let (api, reserved) = (self.api.borrow(), self.engine.reserved_names());
        NetboreStatus {
            listen: api.role.listen,
            domain: api.role.settings.domain.clone(),
            anonymous: api.role.is_anonymous,
            ready: reserved.is_some(),
            reserved_names: reserved.unwrap_or(0),
            key_set: self.key_set.as_ref().map(KeySet::status),
            census: census(counters),
        }
    }

    /// The agents that have only just come are recorded first, so that they keep their names.
    pub async fn stop(self, supervisor: &mut Supervisor) {
        drop((self.hatch, self.door, self.clock, self.key_set, self.errands));
        drop((self.follower, self.directory));
        let mut notices = Notices::new();
        engine::hear(supervisor.tunnel_notices(), &mut notices);
        self.engine.record(&mut notices).await;
        self.engine.stop().await;
        let _ = self.thread.join();
    }
}

fn census(counters: &Counters) -> Census {
    counters.shards.iter().fold(Census::default(), |sum, shard| sum + shard.netbore)
}

fn timestamp(unix_secs: u64) -> jiff::Timestamp {
    let seconds = unix_secs.try_into().unwrap_or(i64::MAX);
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
}

/// Random, and fit for a name: each character has five bits.
fn random_text(len: usize) -> String {
    const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
    (0..len).map(|_| char::from(ALPHABET[rand::random_range(..ALPHABET.len())])).collect()
}

/// Of ids and secrets: 130 bits.
const RANDOM_ID_LEN: usize = 26;
