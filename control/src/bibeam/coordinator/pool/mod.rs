//! Who is registered, who waits and who sits in which cohort: a state machine that is given the
//! time, and whose only output besides its answers is a [`Turn`].

mod addresses;
mod events;
mod gate;
mod registry;
mod seats;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use addresses::Addresses;
use anyhow::Result;
pub use events::Cursor;
pub use gate::Placed;
use ipnet::IpNet;
use penstock_bibeam::token::Signature;
use penstock_bibeam::{Id, SigningKey, VerifyingKey};
use penstock_wireguard::PublicKey;
use rand::rngs::StdRng;
pub use registry::Applicant;
use serde::{Deserialize, Serialize};

use crate::api::{CoordinatorStatus, NodeSummary};
use crate::store;

/// A [`Peer`], by its id.
const PEERS: &str = "bibeam/peer/";
/// A [`Cohort`], by its id.
const COHORTS: &str = "bibeam/cohort/";
/// A [`Seat`], by `cohort/peer`.
const SEATS: &str = "bibeam/seat/";
/// An exit and an address whose grant was revoked, by `cohort/exit/address`.
const VACATED: &str = "bibeam/vacated/";

/// Four missed heartbeats. A peer this silent does not count towards a floor, and a node gets
/// no new clients.
const ALIVE: Duration = Duration::from_secs(45);
/// The same for a node that has had an event socket, on which it is pinged every five seconds.
const NODE_ALIVE: Duration = Duration::from_secs(16);
/// A node that is running has come back to a new coordinator by then, unless it is still waiting
/// on a connection to the last one. So its absence is a doubt, and no verdict.
const NODE_RETURN: Duration = Duration::from_secs(5);
const FORGET_AFTER: Duration = Duration::from_secs(30 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// How long before its deadline a cohort is sent back to the gate.
const NOTICE: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub key: SigningKey,
    /// The public half of `key`, then the others that are trusted.
    pub keys: Vec<VerifyingKey>,
    /// Identities that may be nodes without an invite.
    pub nodes: Vec<VerifyingKey>,
    pub floor: usize,
    pub development: bool,
    pub rotation: Duration,
    pub max_bytes: u64,
}

pub type Turn<'a> = store::Turn<'a, Effects>;

#[derive(Default)]
pub struct Effects {
    /// Peers for whom there may be a match or an event.
    pub woken: Vec<Id>,
    pub audit: Vec<Audit>,
}

pub struct Audit {
    pub kind: &'static str,
    pub peer: Option<Id>,
    pub address: Option<IpAddr>,
    pub detail: String,
}

impl Effects {
    fn note(&mut self, kind: &'static str, peer: Option<(Id, IpAddr)>, detail: impl ToString) {
        let (peer, address) = peer.unzip();
        self.audit.push(Audit { kind, peer, address, detail: detail.to_string() });
    }
}

#[derive(Serialize, Deserialize)]
struct Peer {
    identity: Option<VerifyingKey>,
    /// The ledger key of the invite that let it in.
    invite: Option<String>,
    key: Option<PublicKey>,
    /// Empty for none.
    region: String,
    address: SocketAddr,
    node: Option<Box<Node>>,
    registered: Duration,
    #[serde(skip)]
    seen: Duration,
    /// The number of its open event socket.
    #[serde(skip)]
    socket: Option<u64>,
    #[serde(skip)]
    is_pinged: bool,
    /// Since it was read from the store.
    #[serde(skip)]
    is_heard: bool,
}

#[derive(Serialize, Deserialize)]
struct Node {
    can_exit: bool,
    can_forward: bool,
    capacity: u32,
    /// At most one of each family, IPv4 first.
    pools: Vec<IpNet>,
    dns: Vec<IpAddr>,
    mtu: Option<u16>,
}

impl Peer {
    fn is_alive(&self, now: Duration) -> bool {
        now < self.seen + if self.is_pinged { NODE_ALIVE } else { ALIVE }
    }

    fn is_missing(&self, now: Duration) -> bool {
        !self.is_heard && now >= self.seen + NODE_RETURN
    }
}

#[derive(Serialize, Deserialize)]
struct Cohort {
    region: String,
    /// The one that it met.
    floor: usize,
    live_at: Duration,
    deadline: Duration,
    exits: BTreeSet<Id>,
    /// Every node that has had a seat's path through it.
    nodes: BTreeSet<Id>,
    /// Set when it is sent back to the gate; it takes nobody from then on.
    successor: Option<Id>,
    #[serde(skip)]
    seats: BTreeMap<Id, Seat>,
    /// An exit that missed a revocation still routes the address, so it stays out of use.
    #[serde(skip)]
    vacated: BTreeSet<(Id, IpNet)>,
    /// When each node's part last changed, by the pool's counter.
    #[serde(skip)]
    versions: HashMap<Id, u64>,
    /// How many addresses each alias has been given.
    #[serde(skip)]
    draws: HashMap<Id, u8>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Seat {
    /// What the exit knows the peer as.
    alias: Id,
    key: Option<PublicKey>,
    source: SocketAddr,
    /// The forwarders in order, then the exit.
    path: Vec<(Id, SocketAddr)>,
    exit_key: Option<PublicKey>,
    tunnel_ips: Vec<IpNet>,
    chain: Option<Id>,
    /// Of the exit's copy of the grant.
    #[serde(skip)]
    grant: Option<Signature>,
    #[serde(skip)]
    version: u64,
}

impl Seat {
    fn exit(&self) -> (Id, SocketAddr) {
        *self.path.last().expect("a path ends at an exit")
    }
}

pub struct Pool {
    settings: Settings,
    peers: HashMap<Id, Peer>,
    nodes: BTreeSet<Id>,
    /// Those of them whose clients have been told that they are dead.
    silent: BTreeSet<Id>,
    holders: HashMap<PublicKey, Id>,
    cohorts: BTreeMap<Id, Cohort>,
    /// For each region, who waits and how many forwarders each wants.
    gates: HashMap<String, BTreeMap<Id, usize>>,
    /// Regions found to have no room since the last tick, which it is slow to find again.
    crowded: BTreeSet<String>,
    addresses: Addresses,
    counter: u64,
    swept: Duration,
    rng: StdRng,
}

impl Pool {
    /// Everyone counts as just seen, since nobody could reach us while we were away.
    pub fn load(settings: Settings, rng: StdRng, turn: &mut Turn<'_>) -> Result<Self> {
        let mut pool = Self {
            settings,
            peers: HashMap::new(),
            nodes: BTreeSet::new(),
            silent: BTreeSet::new(),
            holders: HashMap::new(),
            cohorts: BTreeMap::new(),
            gates: HashMap::new(),
            crowded: BTreeSet::new(),
            addresses: Addresses::default(),
            // Beyond any value that an earlier pool gave out.
            counter: turn.now.as_nanos() as u64,
            swept: turn.now,
            rng,
        };
        let id = |text: &str| text.parse::<Id>().map_err(anyhow::Error::msg);
        for (key, peer) in turn.draft.scan::<Peer>(PEERS)? {
            pool.insert(id(&key)?, Peer { seen: turn.now, ..peer });
        }
        for (key, mut cohort) in turn.draft.scan::<Cohort>(COHORTS)? {
            cohort.versions = cohort.nodes.iter().map(|&node| (node, pool.counter)).collect();
            pool.cohorts.insert(id(&key)?, cohort);
        }
        // A large cohort leaves etcd in several transactions, and a leader can die between them.
        let cohort_of = |key: &str| key.split('/').next()?.parse::<Id>().ok();
        for (key, (exit, address)) in turn.draft.scan(VACATED)? {
            match cohort_of(&key).and_then(|id| pool.cohorts.get_mut(&id)) {
                Some(cohort) => {
                    pool.addresses.hold(exit, &[address], cohort.deadline);
                    cohort.vacated.insert((exit, address));
                }
                None => turn.draft.delete(format!("{VACATED}{key}")),
            }
        }
        for (key, seat) in turn.draft.scan(SEATS)? {
            match cohort_of(&key).filter(|id| pool.cohorts.contains_key(id)) {
                Some(cohort) => {
                    _ = pool.place(cohort, id(key.rsplit('/').next().unwrap_or_default())?, seat)
                }
                None => turn.draft.delete(format!("{SEATS}{key}")),
            }
        }
        pool.enforce(turn)?;
        pool.tick(turn);
        Ok(pool)
    }

    /// Call it every second.
    pub fn tick(&mut self, turn: &mut Turn<'_>) {
        self.rotate(turn);
        self.crowded.clear();
        let now = turn.now;
        let silent = self.each_node().filter(|(_, peer, _)| !peer.is_alive(now)).map(|(id, ..)| id);
        let silent = BTreeSet::from_iter(silent);
        silent.difference(&self.silent).for_each(|node| self.wake_clients_of(*node, turn));
        self.silent = silent;
        self.gates.retain(|_, waiters| {
            waiters.retain(|id, _| self.peers.get(id).is_some_and(|peer| peer.is_alive(now)));
            !waiters.is_empty()
        });
        if now.abs_diff(self.swept) >= SWEEP_EVERY {
            self.swept = now;
            self.addresses.sweep(now);
            // An app with a file sends no heartbeat, and must stay on the books to be revoked.
            let silent = self
                .peers
                .iter()
                .filter(|(id, peer)| peer.seen + FORGET_AFTER <= now && !self.is_live(**id, now));
            let silent: Vec<_> = silent.map(|(id, _)| *id).collect();
            silent.into_iter().for_each(|id| self.unregister(id, turn));
        }
    }

    pub fn status(&self, now: Duration) -> CoordinatorStatus {
        let open = || self.cohorts.values().filter(|cohort| cohort.successor.is_none());
        let nodes = self.each_node().map(|(id, peer, node)| NodeSummary {
            identity: peer.identity,
            address: peer.address,
            region: peer.region.clone(),
            exit: node.can_exit,
            forwarder: node.can_forward,
            alive: peer.is_alive(now) && peer.socket.is_some(),
            addresses_in_use: self.addresses.held(id),
        });
        CoordinatorStatus {
            floor: self.settings.floor,
            development: self.settings.development,
            registered: self.peers.len() - self.nodes.len(),
            waiting: self.gates.values().map(BTreeMap::len).sum(),
            cohorts: open().count(),
            members: open().map(|cohort| cohort.seats.len()).sum(),
            nodes: nodes.collect(),
            ..CoordinatorStatus::default()
        }
    }

    fn each_node(&self) -> impl Iterator<Item = (Id, &Peer, &Node)> {
        self.nodes.iter().filter_map(|id| {
            let peer = self.peers.get(id)?;
            Some((*id, peer, peer.node.as_deref()?))
        })
    }

    fn count(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn mint_id(&mut self, now: Duration) -> Id {
        Id::mint(now, rand::RngExt::random(&mut self.rng))
    }
}
