//! An exit's peers: those in the store and those in the config file. It works the same whether
//! or not the exit is running; what it changes, it returns for the data plane.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use penstock_link::{Activity, Change, Limits, MAX_PEERS, Peer};
use penstock_primitives::Prefixes;
use penstock_wireguard::{PrivateKey, PublicKey};

use super::client_file::{self, ClientFile};
use crate::api::{AddedPeer, LimitChanges, Origin, PeerRequest, PeerStatus};
use crate::config::values::{self, HostPort};
use crate::config::{Config, FilePeer, WireGuard};
use crate::host::nth_address;
use crate::store::{self, Feed, Store, StoredPeer};

/// Control does nothing else meanwhile, so no look-up starts later than this.
const LOOK_UP_TIME: Duration = Duration::from_secs(10);

pub struct Book {
    pub private_key: PrivateKey,
    members: BTreeMap<String, Box<Member>>,
    keys: BTreeSet<PublicKey>,
    /// Every peer's ranges, but for default routes, which hold no address in particular.
    taken: Prefixes<()>,
    next_host: u32,
}

struct Member {
    peer: Peer,
    origin: Origin,
}

impl Book {
    /// Takes the peers out of `config`. `look_up` resolves the names in their endpoints.
    pub fn open(config: &mut Config, store: &Store, look_up: bool) -> Result<Self> {
        let mut book = Self {
            private_key: config
                .wireguard
                .private_key
                .clone()
                .map_or_else(|| store.private_key(), Ok)?,
            members: BTreeMap::new(),
            keys: BTreeSet::new(),
            taken: Prefixes::default(),
            next_host: store.next_host()?.unwrap_or(1),
        };
        let gateways = &config.wireguard.addresses;
        let (mut strays, mut shared) = (0, Vec::new());
        for (name, stored) in store.peers()? {
            if let Some(own) =
                gateways.iter().find(|own| stored.addresses.contains(&own.addr().into()))
            {
                bail!(
                    "wireguard.addresses: {} belongs to the peer {name:?}; choose another, or remove the peer",
                    own.addr()
                );
            }
            strays +=
                usize::from(!stored.addresses.iter().any(|address| gateways[0].contains(address)));
            match store.fleet() {
                // Another member, which knows nothing of our config file, may have added it.
                Some(_) => shared.push((name, from_stored(stored))),
                None => book.insert(name, from_stored(stored), Origin::Store),
            }
        }
        ensure!(
            book.members.len() + config.wireguard.peers.len() <= MAX_PEERS,
            "an exit holds at most {MAX_PEERS} peers, with the {} in its store; remove some",
            book.members.len()
        );
        if strays > 0 && look_up {
            tracing::warn!(
                peers = strays,
                "wireguard.addresses has changed since these peers were added; correct the DNS line in their files"
            );
        }
        let deadline = Instant::now() + LOOK_UP_TIME;
        let resolve = |endpoint: HostPort| match Instant::now() < deadline
            || endpoint.host.parse::<IpAddr>().is_ok()
        {
            true => endpoint.resolve(config.wireguard.listen.is_ipv4()),
            false => Err(std::io::ErrorKind::TimedOut.into()),
        };
        let own_key = book.private_key.public_key();
        for FilePeer { name, mut peer, endpoint, line } in
            std::mem::take(&mut config.wireguard.peers)
        {
            let clash = if peer.public_key == own_key {
                Some("public_key: this is the exit's own key; give the client's".to_owned())
            } else {
                book.clash(&name, &peer).map(|key| {
                    format!("{key}: a peer in the store has this too; change it here, or use `penstock peer remove`")
                })
            };
            if let (Some(clash), Some(path)) = (clash, &config.path) {
                bail!("{}:{line}: wireguard.peer.{clash}", path.display());
            }
            match endpoint.filter(|_| look_up).map(resolve).transpose() {
                Ok(address) => peer.endpoint = address.map(Into::into),
                Err(error) => {
                    tracing::warn!(peer = name, %error, "the endpoint's name did not resolve; reload to try again")
                }
            }
            book.insert(name, peer, Origin::File);
        }
        shared.into_iter().for_each(|(name, peer)| _ = book.admit(name, peer));
        Ok(book)
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.members.values().map(|member| &member.peer)
    }

    pub fn names(&self) -> impl Iterator<Item = (&PublicKey, &str)> {
        self.members.iter().map(|(name, member)| (&member.peer.public_key, name.as_str()))
    }

    pub fn has(&self, key: &PublicKey) -> bool {
        self.keys.contains(key)
    }

    /// Whether one of these peers has the key or any of the addresses.
    pub fn claims(&self, key: &PublicKey, addresses: &[IpNet]) -> bool {
        self.has(key) || addresses.iter().any(|address| self.taken.covers(address.addr()))
    }

    /// The answer, and the changes that are already on disk.
    pub fn handle(
        &mut self,
        request: PeerRequest,
        config: &WireGuard,
        store: &Store,
        activity: impl Fn(&PublicKey) -> Activity,
    ) -> Result<(String, Vec<Change>)> {
        let nothing = || serde_json::Value::Null.to_string();
        Ok(match request {
            PeerRequest::List => {
                let peers = self.members.iter().map(|(name, member)| {
                    PeerStatus::new(
                        name,
                        member.origin,
                        &member.peer,
                        &activity(&member.peer.public_key),
                    )
                });
                (serde_json::to_string(&peers.collect::<Vec<_>>())?, Vec::new())
            }
            PeerRequest::Add { name, public_key, limits } => {
                let (added, change) = self.add(&name, public_key, limits, config, store)?;
                (serde_json::to_string(&added)?, vec![change])
            }
            PeerRequest::Set { name, limits, reset_usage } => {
                (nothing(), self.set(&name, limits, reset_usage, store)?)
            }
            PeerRequest::Remove { name } => (nothing(), vec![self.remove(&name, store)?]),
        })
    }

    pub fn add(
        &mut self,
        name: &str,
        public_key: Option<PublicKey>,
        limits: Limits,
        config: &WireGuard,
        store: &Store,
    ) -> Result<(AddedPeer, Change)> {
        let name = values::peer_name(name).map_err(anyhow::Error::msg)?;
        ensure!(
            self.members.len() < MAX_PEERS,
            "an exit holds at most {MAX_PEERS} peers; remove one first"
        );
        let (endpoint, warning) = client_file::endpoint(config)?;
        let (public_key, private_key) = public_key.map(|key| (key, None)).unwrap_or_else(|| {
            let private_key = PrivateKey::from(rand::random::<[u8; 32]>());
            (private_key.public_key(), Some(private_key))
        });
        let server = self.private_key.public_key();
        ensure!(public_key != server, "that is the exit's own key; give the client's");
        let (host, allowed_ips) = self.free_addresses(&config.addresses)?;
        let preshared_key = rand::random::<[u8; 32]>().into();
        let peer = Peer { preshared_key, allowed_ips, limits, ..Peer::new(public_key) };
        if let Some(key) = self.clash(&name, &peer) {
            bail!(
                "another peer has that {}; choose another, or see `penstock peer list`",
                key.replace('_', " ")
            );
        }

        let stored = to_stored(&peer);
        store.add_peer(&name, &stored, [self.next_host, host + 1])?;
        self.next_host = host + 1;
        self.insert(name.clone(), peer.clone(), Origin::Store);
        let file = ClientFile {
            comment: format!("Name = {name}"),
            private_key: private_key.as_ref(),
            addresses: &stored.addresses,
            dns: &config.client_dns(),
            mtu: config.mtu,
            server,
            preshared_key: Some(&stored.preshared_key),
            endpoint: endpoint.to_string(),
        }
        .to_string();
        let added = AddedPeer { name, public_key, addresses: stored.addresses, file, warning };
        Ok((added, Change::SetPeer { peer, history: Activity::default() }))
    }

    fn set(
        &mut self,
        name: &str,
        changes: LimitChanges,
        reset_usage: bool,
        store: &Store,
    ) -> Result<Vec<Change>> {
        let mut peer = self.find(name, changes != LimitChanges::default())?.clone();
        let reset = reset_usage.then_some(Change::SetUsage(peer.public_key, 0));
        if changes != LimitChanges::default() {
            let old = to_stored(&peer);
            changes.apply_to(&mut peer.limits);
            store.change_peer(name, &old, Some(&to_stored(&peer)))?;
            self.insert(name.to_owned(), peer.clone(), Origin::Store);
        }
        if reset_usage {
            store.put_usage([(peer.public_key, 0)].into_iter())?;
        }
        Ok([Change::SetPeer { peer, history: Activity::default() }]
            .into_iter()
            .chain(reset)
            .collect())
    }

    fn remove(&mut self, name: &str, store: &Store) -> Result<Change> {
        let peer = self.find(name, true)?;
        let key = peer.public_key;
        store.change_peer(name, &to_stored(peer), None)?;
        self.forget(name);
        let _ = store
            .put_usage([(key, 0)].into_iter())
            .inspect_err(|error| tracing::error!("{error:#}"));
        Ok(Change::RemovePeer(key))
    }

    /// Takes up what any member of a fleet has changed. `keys` are those that `feed` has given already.
    pub fn follow(
        &mut self,
        mut keys: Vec<String>,
        feed: &Feed,
        store: &Store,
    ) -> Result<Vec<Change>> {
        // First, so that every peer from before this number is among those that are read.
        self.next_host = store.next_host()?.unwrap_or(1);
        keys.extend(feed.take());
        let (mut changes, mut present) = (Vec::new(), BTreeMap::new());
        for name in keys.iter().filter_map(|key| key.strip_prefix(store::PEERS)) {
            let stored =
                store.peer(name).inspect_err(|error| tracing::error!(peer = name, "{error:#}"));
            let Ok(peer) = stored.map(|stored| stored.map(from_stored)) else { continue };
            let known = self.members.get(name).filter(|known| known.origin == Origin::Store);
            let known = known.map(|known| &known.peer);
            if known == peer.as_ref() {
                continue;
            } else if let Some(key) = known.map(|known| known.public_key) {
                self.forget(name);
                let stays = peer.as_ref().is_some_and(|peer| peer.public_key == key);
                changes.extend((!stays).then_some(Change::RemovePeer(key)));
            }
            present.extend(peer.map(|peer| (name, peer)));
        }
        // After every removal, since one may have freed another's address.
        for (name, peer) in present {
            if self.admit(name.to_owned(), peer.clone()) {
                changes.push(Change::SetPeer { peer, history: Activity::default() });
            }
        }
        Ok(changes)
    }

    fn admit(&mut self, name: String, peer: Peer) -> bool {
        let clash = self.clash(&name, &peer);
        match clash {
            Some(key) => tracing::warn!(
                peer = name,
                "the fleet's peer is left out: one in the config file has its {key}"
            ),
            None => self.insert(name, peer, Origin::Store),
        }
        clash.is_none()
    }

    fn forget(&mut self, name: &str) {
        let Some(member) = self.members.remove(name) else { return };
        self.keys.remove(&member.peer.public_key);
        member.peer.allowed_ips.iter().for_each(|range| _ = self.taken.remove(*range));
    }

    fn find(&self, name: &str, must_be_stored: bool) -> Result<&Peer> {
        let member = self
            .members
            .get(name)
            .with_context(|| format!("there is no peer {name:?}; see `penstock peer list`"))?;
        ensure!(
            !must_be_stored || member.origin == Origin::Store,
            "{name:?} is in the config file; change it there, then run `penstock reload`"
        );
        Ok(&member.peer)
    }

    /// The key under which `peer` collides with a member.
    fn clash(&self, name: &str, peer: &Peer) -> Option<&'static str> {
        let checks = [
            ("name", self.members.contains_key(name)),
            ("public_key", self.has(&peer.public_key)),
            ("allowed_ips", peer.allowed_ips.iter().any(|range| self.taken.get(*range).is_some())),
        ];
        checks.into_iter().find_map(|(key, clashes)| clashes.then_some(key))
    }

    fn insert(&mut self, name: String, peer: Peer, origin: Origin) {
        self.keys.insert(peer.public_key);
        for range in peer.allowed_ips.iter().filter(|range| range.prefix_len() > 0) {
            self.taken.insert(*range, ());
        }
        self.members.insert(name, Box::new(Member { peer, origin }));
    }

    /// The same host number in the first network of each family. Numbers go round before one is
    /// used again, so that a new peer does not inherit an old one's connections.
    fn free_addresses(&self, gateways: &[IpNet]) -> Result<(u32, Vec<IpNet>)> {
        let mut networks = gateways.to_vec();
        networks.dedup_by_key(|network| network.addr().is_ipv4());
        let host_bits =
            networks.iter().map(|network| network.max_prefix_len() - network.prefix_len());
        let broadcast = (1u32 << host_bits.min().unwrap_or(0).min(24)) - 1;
        let start = self.next_host.min(broadcast);
        let is_free = |address: &IpAddr| {
            !self.taken.covers(*address) && gateways.iter().all(|own| own.addr() != *address)
        };
        (start..broadcast)
            .chain(1..start)
            .filter(|&host| host > 0)
            .find_map(|host| {
                let addresses = networks.iter().map(|network| Some(nth_address(*network, host)).filter(is_free).map(IpNet::from));
                Some((host, addresses.collect::<Option<_>>()?))
            })
            .context("every address in wireguard.addresses is in use; give it a shorter prefix, such as /16")
    }
}

fn from_stored(stored: StoredPeer) -> Peer {
    let StoredPeer {
        public_key,
        preshared_key,
        addresses,
        bytes_per_second,
        quota_bytes,
        expires_unix,
    } = stored;
    let limits = Limits { bytes_per_second, quota_bytes, expires: expires_unix };
    Peer { preshared_key, allowed_ips: addresses, limits, ..Peer::new(public_key) }
}

fn to_stored(peer: &Peer) -> StoredPeer {
    StoredPeer {
        public_key: peer.public_key,
        preshared_key: peer.preshared_key.clone(),
        addresses: peer.allowed_ips.clone(),
        bytes_per_second: peer.limits.bytes_per_second,
        quota_bytes: peer.limits.quota_bytes,
        expires_unix: peer.limits.expires,
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Source;

    fn config(peer_range: &str) -> Config {
        let text = format!(
            "[wireguard]\nendpoint = 'exit.test'\naddresses = ['fd00::1/64', '10.0.0.1/29']\n\
             [[wireguard.peer]]\nname = 'office'\npublic_key = '{}'\nallowed_ips = '{peer_range}'",
            PublicKey::from([1; 32])
        );
        Config::parse(&Source::decode(Path::new("p.toml"), text.as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn addresses_skip_those_in_use_go_round_and_run_out() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap().unwrap();
        let mut first = config("10.0.0.4/31");
        let mut book = Book::open(&mut first, &store, false).unwrap();
        let add = |book: &mut Book, name| {
            let result = book.add(name, None, Limits::default(), &first.wireguard, &store);
            result.map_or_else(
                |error| error.to_string(),
                |(added, _)| format!("{:?}", added.addresses),
            )
        };
        assert_eq!(add(&mut book, "a"), "[10.0.0.2/32, fd00::2/128]");
        book.remove("a", &store).unwrap();
        assert_eq!(add(&mut book, "b"), "[10.0.0.3/32, fd00::3/128]");
        assert!(add(&mut book, "office").starts_with("another peer has that name"));

        let mut book = Book::open(&mut config("10.0.0.4/31"), &store, false).unwrap();
        assert_eq!(add(&mut book, "c"), "[10.0.0.6/32, fd00::6/128]");
        assert_eq!(add(&mut book, "d"), "[10.0.0.2/32, fd00::2/128]");
        assert!(add(&mut book, "e").starts_with("every address"));
        assert!(
            book.remove("office", &store).unwrap_err().to_string().contains("in the config file")
        );

        let clash = Book::open(&mut config("10.0.0.3"), &store, false).err().unwrap();
        assert!(
            clash
                .to_string()
                .starts_with("p.toml:4: wireguard.peer.allowed_ips: a peer in the store")
        );
    }

    #[test]
    fn the_files_peers_and_the_stores_share_one_limit() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap().unwrap();
        let (mut first, mut full) = (config("10.0.0.4"), config("10.0.0.4"));
        let mut book = Book::open(&mut first, &store, false).unwrap();
        book.add("a", None, Limits::default(), &first.wireguard, &store).unwrap();
        full.wireguard.peers = vec![full.wireguard.peers[0].clone(); MAX_PEERS];
        let error = Book::open(&mut full, &store, false).err().unwrap().to_string();
        assert!(error.contains("at most 1048576 peers, with the 1 in its store"), "{error}");
    }
}
