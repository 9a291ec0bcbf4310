mod receive;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use penstock_packet::Segments;
use penstock_primitives::{Instant, Now, Path, Placement, Prefixes};
use rand::RngExt;
use zeroize::Zeroizing;

use crate::cookie::Checker;
use crate::gate::Gate;
use crate::limits::{HANDSHAKES_PER_TURN, TIMERS_PER_TURN};
use crate::noise::KeyPair;
use crate::peer::{Context, Identity, Peer};
use crate::{Activity, Host, Live, PeerId, PresharedKey, PrivateKey, PublicKey};

const DEFAULT_MTU: usize = 1420;

/// Random bytes for a device's whole life.
pub struct Seeds {
    /// Different for each shard.
    pub own: [u8; 32],
    /// The same for every shard of an interface.
    pub cookies: [u8; 32],
}

#[derive(Clone, Debug)]
pub struct PeerSettings {
    pub public_key: PublicKey,
    pub preshared_key: PresharedKey,
    pub persistent_keepalive_secs: Option<NonZeroU16>,
}

/// One shard's part of a WireGuard interface.
///
/// Every shard is told about every peer and route, and keeps sessions only for the peers it owns.
/// Feed it with [`Device::handle_datagrams`] and [`Device::send`]; call
/// [`Device::handle_timeout`] once in every turn, and sleep no longer than
/// [`Device::poll_timeout`] says.
pub struct Device {
    pub(crate) cx: Context,
    pub(crate) peers: Vec<Option<Peer>>,
    directory: BTreeMap<PublicKey, PeerId>,
    routes: Prefixes<PeerId>,
    gate: Gate,
    cookie_secret: Zeroizing<[u8; 32]>,
}

impl Device {
    pub fn new(placement: Placement, seeds: Seeds) -> Self {
        let mut cx = Context::new(placement, DEFAULT_MTU, seeds.own);
        Self {
            gate: Gate::new(cx.rng.random()),
            cx,
            peers: Vec::new(),
            directory: BTreeMap::new(),
            routes: Prefixes::default(),
            cookie_secret: Zeroizing::new(seeds.cookies),
        }
    }

    /// A different key ends every session. With none, the device is silent.
    pub fn set_private_key(&mut self, key: Option<&PrivateKey>, now: Now) {
        if self.cx.identity.as_ref().map(|identity| &identity.keys.private) == key {
            return;
        }
        self.cx.identity = key.map(|key| {
            let keys = Arc::new(KeyPair::new(key.clone()));
            Identity { checker: Checker::new(&keys.public, self.cookie_secret.clone()), keys }
        });
        for peer in self.peers.iter_mut().flatten() {
            peer.reset(&mut self.cx);
            peer.wake(now);
            peer.reschedule(&mut self.cx);
        }
    }

    pub fn set_mtu(&mut self, mtu: u16) {
        self.cx.mtu = mtu.into();
    }

    /// Adds a peer, or changes one without disturbing its sessions. A key keeps its id until
    /// [`Device::remove_peer`].
    pub fn set_peer(&mut self, id: PeerId, settings: &PeerSettings, now: Now) {
        self.directory.insert(settings.public_key, id);
        if id.shard != self.cx.placement.shard {
            return;
        }
        let slot = id.slot as usize;
        if self.peers.len() <= slot {
            self.peers.resize_with(slot + 1, || None);
            // So that traffic never makes the list grow.
            self.cx.changed.reserve(self.peers.len().saturating_sub(self.cx.changed.len()));
        }
        self.peers[slot].get_or_insert_with(|| Peer::new(id, settings.public_key));
        self.with_peer(id, |peer, _| {
            peer.preshared = settings.preshared_key.clone();
            let interval = settings
                .persistent_keepalive_secs
                .map(|secs| Duration::from_secs(secs.get().into()));
            if std::mem::replace(&mut peer.timers.persistent_interval, interval) != interval {
                peer.wake(now);
            }
        });
    }

    pub fn set_endpoint(&mut self, id: PeerId, endpoint: Path, now: Now, host: &mut impl Host) {
        self.with_peer(id, |peer, cx| {
            let was_unknown = peer.activity.path.is_none();
            if peer
                .activity
                .path
                .is_none_or(|path| (path.remote, path.tag) != (endpoint.remote, endpoint.tag))
            {
                peer.redirect(cx, endpoint, now, host);
            }
            if was_unknown {
                peer.wake(now);
            }
        });
    }

    /// Carries on from what another process knew of a peer, calling it back if it was active.
    pub fn restore(&mut self, id: PeerId, activity: Activity, now: Now) {
        self.with_peer(id, |peer, _| {
            peer.activity = activity;
            peer.wake(now);
        });
    }

    pub fn public_key(&self) -> Option<PublicKey> {
        self.cx.identity.as_ref().map(|identity| identity.keys.public)
    }

    /// Whether a handshake message waits for its key exchange.
    pub fn has_waiting(&self) -> bool {
        !self.gate.is_empty()
    }

    /// This shard's peers that have an endpoint. The others have no more than their settings.
    pub fn export(&self) -> impl Iterator<Item = (PeerId, PublicKey, Activity, Live)> {
        let known = self.peers.iter().flatten().filter(|peer| peer.activity.path.is_some());
        known.map(|peer| (peer.id, peer.key, peer.activity, peer.export()))
    }

    /// From a device with our key, whose shard of this number had the peer. `None` if this
    /// shard does not have it.
    pub fn import(&mut self, key: &PublicKey, activity: Activity, live: Live) -> Option<PeerId> {
        self.with_peer(*self.directory.get(key)?, |peer, cx| {
            peer.activity = activity;
            peer.import(cx, live);
            peer.id
        })
    }

    /// The caller removes the peer's routes too.
    pub fn remove_peer(&mut self, key: &PublicKey, host: &mut impl Host) {
        let Some(id) = self.directory.remove(key) else { return };
        if id.shard == self.cx.placement.shard
            && let Some(mut peer) = self.peers[id.slot as usize].take()
        {
            peer.reset(&mut self.cx);
            peer.discard_staged(&mut self.cx, host);
            self.cx.wheel.cancel(id.slot);
        }
    }

    /// Gives `range` to `peer`, taking it from any other.
    pub fn add_route(&mut self, range: IpNet, peer: PeerId) {
        self.routes.insert(range, peer);
    }

    /// Does nothing if another peer has taken `range` since.
    pub fn remove_route(&mut self, range: IpNet, peer: PeerId) {
        if self.routes.get(range) == Some(&peer) {
            self.routes.remove(range);
        }
    }

    /// The peer whose allowed IPs match `address` best.
    pub fn route(&self, address: IpAddr) -> Option<PeerId> {
        self.routes.longest_match(address).map(|(_, peer)| *peer)
    }

    /// Sends packets to a peer that this shard owns. False if they were staged or dropped instead.
    pub fn send(
        &mut self,
        id: PeerId,
        packets: Segments<'_>,
        now: Now,
        host: &mut impl Host,
    ) -> bool {
        self.with_peer(id, |peer, cx| peer.send(cx, packets, now, host)) == Some(true)
    }

    /// Does one turn's share of waiting key exchanges and due timers.
    pub fn handle_timeout(&mut self, now: Now, host: &mut impl Host) {
        for _ in 0..HANDSHAKES_PER_TURN {
            let Some(waiting) = self.gate.pop() else { break };
            self.handle_waiting(&waiting, now, host);
        }
        // Timers start handshakes more slowly than the answers can be taken; the rest stay due.
        self.cx.initiations = 0;
        for _ in 0..TIMERS_PER_TURN {
            if self.cx.initiations >= HANDSHAKES_PER_TURN / 2 {
                break;
            }
            let Some(slot) = self.cx.wheel.poll_expired(now.instant) else { break };
            let id = PeerId { shard: self.cx.placement.shard, slot };
            self.with_peer(id, |peer, cx| peer.handle_timeout(cx, now, host));
        }
    }

    /// May be in the past: then there is work waiting.
    pub fn poll_timeout(&self) -> Option<Instant> {
        if self.gate.is_empty() { self.cx.wheel.poll_timeout() } else { Some(Instant::default()) }
    }

    /// The next peer whose activity has changed since it was last returned.
    pub fn poll_changed(&mut self) -> Option<(PeerId, PublicKey, Activity)> {
        loop {
            let slot = self.cx.changed.pop_front()?;
            if let Some(peer) = &mut self.peers[slot as usize]
                && std::mem::take(&mut peer.is_listed)
            {
                return Some((peer.id, peer.key, peer.activity));
            }
        }
    }

    /// Makes [`Device::poll_changed`] return every peer.
    pub fn mark_all_changed(&mut self) {
        self.peers.iter_mut().flatten().for_each(|peer| peer.mark_changed(&mut self.cx));
    }

    /// Runs `event` on a peer of this shard and then sets its timer.
    fn with_peer<R>(
        &mut self,
        id: PeerId,
        event: impl FnOnce(&mut Peer, &mut Context) -> R,
    ) -> Option<R> {
        let peer = self.peers.get_mut(id.slot as usize)?.as_mut().filter(|peer| peer.id == id)?;
        let result = event(peer, &mut self.cx);
        peer.reschedule(&mut self.cx);
        Some(result)
    }
}
