//! Changes to the WireGuard interface.

use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use ipnet::IpNet;
use penstock_link::{Activity, Peer};
use penstock_nat::GuestId;
use penstock_primitives::Path;
use penstock_wireguard::{PeerId, PeerSettings, PrivateKey, PublicKey};

use super::Service;
use super::exit::{Exit, ExitPolicy};
use super::port::{Port, State};
use crate::account::Account;
use crate::cohort::Meters;
use crate::shard::Io;

pub enum Order {
    Sockets(Vec<Arc<OwnedFd>>),
    Tun { queues: Vec<Arc<OwnedFd>>, has_offload_header: bool },
    Interface { private_key: Option<PrivateKey>, mtu: u16 },
    Exit(Arc<ExitPolicy>),
    Sources(Vec<IpAddr>),
    SetPeer(Box<PeerUpdate>),
    RemovePeer { id: PeerId, key: PublicKey, routes: Box<[IpNet]> },
    Endpoint(PeerId, Path),
    Usage(PeerId, u64),
}

pub struct PeerUpdate {
    pub id: PeerId,
    /// Its endpoint is present only if it is to be applied.
    pub peer: Peer,
    pub old_routes: Box<[IpNet]>,
    /// Present for a new peer.
    pub history: Option<Activity>,
    /// Present for a member of a cohort.
    pub meters: Option<Arc<Meters>>,
}

impl Service {
    pub fn obey(&mut self, order: &Order, io: &mut Io) {
        let (shard, now) = (usize::from(self.shard), io.now);
        let mut port = Port::new(&mut self.port, io);
        match order {
            Order::Sockets(group) => {
                let State { sockets, counters, .. } = port.state;
                let pools = [self.pools.data, self.pools.handshakes];
                sockets.replace(group, self.shard, pools, counters, &mut port.io.ring);
            }
            Order::Tun { queues, has_offload_header } => {
                let ring = &mut port.io.ring;
                port.state.collect_losses(ring);
                port.state.has_offload_header = *has_offload_header;
                if let Some(old) =
                    port.state.tun.replace(ring.add_tun(queues[shard].clone(), self.pools.tun))
                {
                    ring.remove(old);
                }
            }
            Order::Interface { private_key, mtu } => {
                port.state.mtu = *mtu;
                self.device.set_mtu(*mtu);
                self.device.set_private_key(private_key.as_ref(), now);
            }
            Order::Exit(policy) => {
                port.state.exit = Some(Exit::new(policy.clone()));
                port.state.configure_rootless(policy, port.io);
            }
            Order::Sources(sources) => port.state.sources.clone_from(sources),
            Order::SetPeer(update) => self.set_peer(update, io),
            Order::RemovePeer { id, key, routes } => {
                routes.iter().for_each(|&range| self.device.remove_route(range, *id));
                self.device.remove_peer(key, &mut port);
                if id.shard == self.shard {
                    port.state.accounts[id.slot as usize].set_membership(None);
                    let rootless = port.state.rootless.iter_mut();
                    rootless.for_each(|own| own.gateway.remove_guest(GuestId(id.slot)));
                }
            }
            Order::Usage(id, bytes) if id.shard == self.shard => {
                port.state.accounts[id.slot as usize].used_bytes = *bytes
            }
            Order::Usage(..) => {}
            Order::Endpoint(id, endpoint) => {
                self.device.set_endpoint(*id, *endpoint, now, &mut port)
            }
        }
    }

    fn set_peer(&mut self, update: &PeerUpdate, io: &mut Io) {
        let PeerUpdate { id, ref peer, ref old_routes, history, ref meters } = *update;
        old_routes.iter().for_each(|&range| self.device.remove_route(range, id));
        peer.allowed_ips.iter().for_each(|&range| self.device.add_route(range, id));
        if id.shard == self.shard {
            let (accounts, slot) = (&mut self.port.accounts, id.slot as usize);
            accounts.resize(accounts.len().max(slot + 1), Account::default());
            if let Some(history) = history {
                accounts[slot] = Account::default();
                accounts[slot].used_bytes = history.used_bytes;
            }
            accounts[slot].limits = peer.limits;
            let membership = peer.membership.as_deref().zip(meters.as_ref());
            accounts[slot].set_membership(
                membership.map(|(terms, meters)| (*terms, self.shares.share(terms.cohort, meters))),
            );
        }

        let now = io.now;
        let mut port = Port::new(&mut self.port, io);
        let settings = PeerSettings {
            public_key: peer.public_key,
            preshared_key: peer.preshared_key.clone(),
            persistent_keepalive_secs: peer.persistent_keepalive_secs,
        };
        self.device.set_peer(id, &settings, now);
        // Where the peer was last seen is a better guess than where it was configured.
        if let Some(history) = history.filter(|history| history.endpoint.is_some()) {
            self.device.restore(id, history.into(), now);
        } else if let Some(endpoint) = peer.endpoint {
            self.device.set_endpoint(id, endpoint.into(), now, &mut port);
        }
    }
}
