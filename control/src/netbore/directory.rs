//! Which edge of a fleet has each agent: tells the others of ours, and the shards of theirs.
//!
//! Each edge has rows of its own, under its lease, so none overwrites another's and a dead one's go.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use penstock_link::Change;
use penstock_netbore::{Presence, Whereabouts, hop};
use penstock_tls::Identity;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tokio::time::{Interval, MissedTickBehavior};

use crate::store::{Feed, Records, Store};
use crate::supervisor::Supervisor;
use crate::tls::Certificate;

const LIVE: &str = "live/netbore/";
/// An empty object, by the address of an edge's listener.
const EDGES: &str = "live/netbore/edge/";
/// A [`Presence`], by `NAME/ADDRESS`.
const AGENTS: &str = "live/netbore/agent/";
/// How long after it binds an agent may go unannounced.
const POLL: Duration = Duration::from_millis(100);
/// Hops to an edge outlast its row by the grace, and by no less than an upgrade can take.
const LEAST_ABSENCE: Duration = Duration::from_secs(15);

pub struct Directory {
    store: Store,
    pub listen: SocketAddr,
    /// That listener, as the others reach it.
    address: SocketAddr,
    pub identity: Identity,
    token: String,
    feed: Feed,
    poll: Interval,
    /// Keys that the feed has named, and that are yet to be read.
    unread: Vec<String>,
    /// The others, with since when their rows have been missing.
    edges: BTreeMap<SocketAddr, Option<Instant>>,
    published: HashSet<String>,
    /// The data plane that `published` is of.
    pid: Option<u32>,
}

impl Directory {
    /// `None` if there is no fleet. The supervisor has the others' agents when this returns.
    pub fn open(
        listen: SocketAddr,
        store: &Store,
        supervisor: &mut Supervisor,
    ) -> Result<Option<Self>> {
        let Some(fleet) = store.fleet() else { return Ok(None) };
        let mut poll = tokio::time::interval(POLL);
        poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut directory = Self {
            store: store.clone(),
            listen,
            address: fleet.advertise(listen),
            identity: shared_identity(store)?,
            token: BASE64_URL_SAFE_NO_PAD.encode(fleet.key("netbore hop")),
            feed: store.follow(LIVE),
            poll,
            unread: Vec::new(),
            edges: BTreeMap::new(),
            published: HashSet::new(),
            pid: None,
        };
        let known = supervisor.state().agents.keys().map(|name| format!("{AGENTS}{name}/"));
        directory.unread.extend(store.scan(LIVE)?.into_iter().map(|(key, _)| key).chain(known));
        directory.read(supervisor);
        fleet.publish(format!("{EDGES}{}", directory.address), Some("{}".into()));
        Ok(Some(directory))
    }

    pub fn fleet(&self) -> hop::Fleet {
        let (token, certificate) = (self.token.clone(), self.identity.chain[0].clone());
        hop::Fleet { token, certificate, edges: self.edges.keys().copied().collect() }
    }

    /// Returns when it is time for [`Directory::update`]. Dropping the future loses nothing.
    pub async fn due(directory: Option<&mut Self>) -> Option<()> {
        let directory = directory?;
        tokio::select! {
            keys = directory.feed.changed() => directory.unread.extend(keys),
            _ = directory.poll.tick() => {}
        }
        Some(())
    }

    /// Says whether [`Directory::fleet`] has changed.
    pub fn update(&mut self, grace: Duration, supervisor: &mut Supervisor) -> bool {
        let before = Vec::from_iter(self.edges.keys().copied());
        match self.unread.is_empty() {
            true => self.announce(supervisor),
            false => self.read(supervisor),
        }
        let patience = grace.max(LEAST_ABSENCE);
        self.edges.retain(|_, missed| missed.is_none_or(|since| since.elapsed() < patience));
        !self.edges.keys().eq(&before)
    }

    fn read(&mut self, supervisor: &mut Supervisor) {
        let keys = std::mem::take(&mut self.unread);
        // Ours are left out, which are most of what a busy edge hears.
        let own = format!("/{}", self.address);
        let keys = || keys.iter().filter(|key| !key.ends_with(&own));
        for key in keys() {
            let Some(Ok(edge)) = key.strip_prefix(EDGES).map(str::parse) else { continue };
            if self.store.get(key).is_ok_and(|row| row.is_some()) {
                self.edges.insert(edge, None);
            } else if let Some(missed) = self.edges.get_mut(&edge) {
                missed.get_or_insert_with(Instant::now);
            }
        }
        let names = keys().filter_map(|key| Some(key.strip_prefix(AGENTS)?.split_once('/')?.0));
        let changes = BTreeSet::from_iter(names).into_iter();
        supervisor.apply(changes.map(|name| Change::SetAgent(name.into(), self.newest(name))));
    }

    fn newest(&self, name: &str) -> Option<Whereabouts> {
        let prefix = format!("{AGENTS}{name}/");
        let all = self.store.scan(&prefix).ok()?.into_iter().filter_map(|(key, row)| {
            let edge = key[prefix.len()..].parse().ok().filter(|edge| *edge != self.address)?;
            Some(Whereabouts { presence: serde_json::from_str(&row).ok()?, edge })
        });
        all.max_by_key(|at| at.presence.since_ms)
    }

    /// A data plane that is new to us is asked for all its agents.
    fn announce(&mut self, supervisor: &mut Supervisor) {
        let pid = supervisor.pid();
        let is_new = std::mem::replace(&mut self.pid, pid) != pid;
        let mut gone = if is_new { std::mem::take(&mut self.published) } else { HashSet::new() };
        for (name, presence) in supervisor.presences(is_new) {
            gone.remove(&name);
            self.publish(&name, presence.as_ref());
            match presence {
                Some(_) => self.published.insert(name),
                None => self.published.remove(&name),
            };
        }
        gone.iter().for_each(|name| self.publish(name, None));
    }

    fn publish(&self, name: &str, presence: Option<&Presence>) {
        let row = presence.map(|own| serde_json::to_string(own).expect("it is plain JSON"));
        if let Some(fleet) = self.store.fleet() {
            fleet.publish(format!("{AGENTS}{name}/{}", self.address), row);
        }
    }

    /// For an edge that goes while its process, and so its lease, stays.
    pub fn withdraw(self) {
        self.published.iter().for_each(|name| self.publish(name, None));
        if let Some(fleet) = self.store.fleet() {
            fleet.publish(format!("{EDGES}{}", self.address), None);
        }
    }
}

/// The edges believe this one certificate and no authority, so it needs no renewal.
fn shared_identity(store: &Store) -> Result<Identity> {
    let pem = store.secret("netbore.hop_identity", || {
        let made = rcgen::generate_simple_self_signed([hop::HOST.to_owned()])?;
        Ok(made.cert.pem() + &made.signing_key.serialize_pem())
    })?;
    let certificate = Certificate::from_pem_slice(pem.as_bytes());
    let (certificate, key) = (certificate.ok())
        .zip(PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok())
        .context("the store's key for hops between edges is damaged; restore a backup")?;
    Ok(Identity { chain: vec![certificate.to_vec()], key: key.secret_der().to_vec() })
}
