//! Everything a data plane must be told, kept so that a new one can be told again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use penstock_bibeam::{Chain, Id};
use penstock_half_tunnel::ServerSettings;
use penstock_link::web::{HalfTunnelClient, Http};
use penstock_link::{Activity, Change, Egress, Exit, Peer, Resource};
use penstock_netbore::{self as netbore, Reservation, Whereabouts};
use penstock_pilot::beacon;
use penstock_wireguard::{PrivateKey, PublicKey};

#[derive(Default)]
pub struct State {
    pub files: BTreeMap<Resource, Vec<OwnedFd>>,
    /// Resources whose files have been given up, which an adopted data plane may still have.
    pub released: BTreeSet<Resource>,
    pub private_key: Option<PrivateKey>,
    pub mtu: u16,
    pub exit: Option<Exit>,
    pub resolvers: Vec<SocketAddr>,
    pub peers: BTreeMap<PublicKey, Box<(Peer, Activity)>>,
    pub chains: BTreeMap<Id, Chain>,
    pub is_forwarder: bool,
    pub beacon: beacon::Settings,
    pub egress: Option<Egress>,
    pub http: Http,
    pub half_tunnel_server: Option<ServerSettings>,
    pub half_tunnel_client: Option<Box<HalfTunnelClient>>,
    pub netbore: Option<Box<netbore::Settings>>,
    pub tunnels: BTreeMap<String, Reservation>,
    pub agents: BTreeMap<String, Whereabouts>,
    pub aero: Option<Box<penstock_aero::Settings>>,
    pub sources: Vec<IpAddr>,
}

impl State {
    /// Where a resource made of sockets is bound.
    pub fn address_of(&self, resource: Resource) -> Option<SocketAddr> {
        penstock_ring::udp::local_address(self.files.get(&resource)?.first()?).ok()
    }

    /// False if the change changes nothing.
    pub fn record(&mut self, change: &Change) -> bool {
        fn update<T: PartialEq>(place: &mut T, value: T) -> bool {
            std::mem::replace(place, value) != *place
        }
        match change.clone() {
            Change::Interface { private_key, mtu } => {
                update(&mut self.private_key, private_key) | update(&mut self.mtu, mtu)
            }
            Change::Exit(exit) => update(&mut self.exit, Some(exit)),
            Change::Resolvers(resolvers) => update(&mut self.resolvers, resolvers),
            Change::SetPeer { peer, history } => match self.peers.get_mut(&peer.public_key) {
                Some(known) => {
                    if peer.endpoint.is_some() && peer.endpoint != known.0.endpoint {
                        (known.1.endpoint, known.1.local_address) = (peer.endpoint, None);
                    }
                    update(&mut known.0, peer)
                }
                None => self.peers.insert(peer.public_key, Box::new((peer, history))).is_none(),
            },
            Change::RemovePeer(key) => self.peers.remove(&key).is_some(),
            Change::SetEndpoint(key, endpoint) => {
                self.peers.get_mut(&key).map(|known| known.1.endpoint = Some(endpoint)).is_some()
            }
            Change::SetUsage(key, bytes) => {
                self.peers.get_mut(&key).map(|known| known.1.used_bytes = bytes).is_some()
            }
            Change::SetChain(id, Some(chain)) => self.chains.insert(id, chain) != Some(chain),
            Change::SetChain(id, None) => self.chains.remove(&id).is_some(),
            Change::Forwarder(is_on) => update(&mut self.is_forwarder, is_on),
            Change::Sources(sources) => update(&mut self.sources, sources),
            Change::Beacon(settings) => update(&mut self.beacon, settings),
            Change::Egress(egress) => update(&mut self.egress, Some(egress)),
            Change::Http(http) => update(&mut self.http, http),
            Change::HalfTunnelServer(settings) => update(&mut self.half_tunnel_server, settings),
            Change::HalfTunnelClient(client) => update(&mut self.half_tunnel_client, client),
            Change::Netbore(settings) => update(&mut self.netbore, settings),
            Change::Aero(settings) => update(&mut self.aero, settings),
            Change::SetTunnel(name, Some(reservation)) => {
                self.tunnels.insert(name, reservation.clone()) != Some(reservation)
            }
            Change::SetTunnel(name, None) => self.tunnels.remove(&name).is_some(),
            Change::SetAgent(name, Some(at)) => self.agents.insert(name, at.clone()) != Some(at),
            Change::SetAgent(name, None) => self.agents.remove(&name).is_some(),
            Change::Notify(_)
            | Change::Attach { .. }
            | Change::BeginSnapshot
            | Change::EndSnapshot => true,
        }
    }

    /// The policy, then the peers, chains and tunnels. No packet moves until
    /// [`State::activation`] follows.
    pub fn snapshot(&self) -> impl Iterator<Item = Change> {
        let peers = self
            .peers
            .values()
            .map(|known| Change::SetPeer { peer: known.0.clone(), history: known.1 });
        let tunnels = self
            .tunnels
            .iter()
            .map(|(name, own)| Change::SetTunnel(name.clone(), Some(own.clone())));
        let agents =
            self.agents.iter().map(|(name, at)| Change::SetAgent(name.clone(), Some(at.clone())));
        (self.exit.clone().map(Change::Exit).into_iter())
            .chain(self.egress.clone().map(Change::Egress))
            .chain([
                Change::Resolvers(self.resolvers.clone()),
                Change::Forwarder(self.is_forwarder),
                Change::Beacon(self.beacon.clone()),
                Change::Http(self.http.clone()),
                Change::HalfTunnelServer(self.half_tunnel_server.clone()),
                Change::HalfTunnelClient(self.half_tunnel_client.clone()),
                Change::Netbore(self.netbore.clone()),
                Change::Aero(self.aero.clone()),
                Change::Sources(self.sources.clone()),
                Change::BeginSnapshot,
            ])
            .chain(peers)
            .chain(self.chains.iter().map(|(&id, &chain)| Change::SetChain(id, Some(chain))))
            .chain(tunnels)
            .chain(agents)
            .chain([Change::EndSnapshot])
    }

    /// The messages that start the packets moving, each with its files. The key comes with
    /// WireGuard's, so that packets waiting in the sockets find both.
    pub fn activation(&self) -> Vec<(Vec<Change>, Vec<BorrowedFd<'_>>)> {
        let mut messages = vec![(Vec::new(), Vec::new())];
        for (&resource, files) in &self.files {
            let is_wireguards = matches!(
                resource,
                Resource::WireGuardSockets | Resource::Tun | Resource::DnsSockets
            );
            let message = if is_wireguards {
                &mut messages[0]
            } else {
                messages.push_mut(Default::default())
            };
            message.0.push(Change::Attach { resource, files: files.len() });
            message.1.extend(files.iter().map(AsFd::as_fd));
        }
        messages[0]
            .0
            .push(Change::Interface { private_key: self.private_key.clone(), mtu: self.mtu });
        // A role that has gone from the config since control last ran lets go of its files.
        let gone = self.released.iter().filter(|resource| !self.files.contains_key(resource));
        messages[0].0.splice(..0, gone.map(|&resource| Change::Attach { resource, files: 0 }));
        messages
    }
}
