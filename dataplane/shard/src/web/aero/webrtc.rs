//! The UDP port of all peer connections, and which tunnel each datagram is for.
//!
//! The kernel picks a socket by the source address. A STUN check names its tunnel and that one's
//! shard, and once it has been verified, whatever else comes from its source goes the same way.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use penstock_aero::gate::Pass;
use penstock_aero::signalling::Fault;
use penstock_link::DropReason;
use penstock_nat::GuestId;
use penstock_primitives::{Instant, Path};
use penstock_ring::{FileId, PoolId, Ring, SetupError};
use penstock_websocket::close;

use super::peer::{self, News, Peer};
use super::{Carrier, Service};
use crate::net::{ConnId, Ending, Net};
use crate::shard;
use crate::sockets::Sockets;

const BUFFERS: u16 = 128;
/// Browsers check every few seconds. After the first, another tunnel may have the source.
const ROUTE_HOLD: Duration = Duration::from_secs(10);
const ROUTE_LIFETIME: Duration = Duration::from_secs(60);
const MAX_ROUTES: usize = 1 << 18;

/// A tunnel, and the shard that has it.
pub type Place = (u8, GuestId);

pub enum Handover {
    /// For this tunnel, from that shard.
    Datagram(GuestId, Path, u8),
    Route(SocketAddr, Place),
}

pub struct Port {
    pub sockets: Sockets,
    pool: PoolId,
    /// Each with when it was last verified.
    routes: HashMap<SocketAddr, (Place, Instant)>,
    swept_at: Instant,
}

impl Port {
    pub fn new(ring: &mut Ring) -> Result<Self, SetupError> {
        let (sockets, routes, swept_at) = Default::default();
        Ok(Self { sockets, pool: ring.add_pool(BUFFERS, Ring::LARGEST_BUFFER)?, routes, swept_at })
    }

    fn learn(&mut self, source: SocketAddr, place: Place, now: Instant) {
        if now >= self.swept_at + ROUTE_LIFETIME {
            self.routes.retain(|_, (_, verified)| now < *verified + ROUTE_LIFETIME);
            self.swept_at = now;
        }
        let is_free = match self.routes.get(&source) {
            Some(&(other, verified)) => other == place || now >= verified + ROUTE_HOLD,
            None => self.routes.len() < MAX_ROUTES,
        };
        self.routes.extend(is_free.then_some((source, (place, now))));
    }
}

impl Service {
    pub fn replace_sockets(&mut self, net: &mut Net<'_>, group: &[Arc<OwnedFd>]) {
        let (port, ring) = (&mut self.port, &mut net.io.ring);
        port.sockets.replace(group, self.placement.shard, [port.pool; 2], &mut self.counters, ring);
    }

    /// The port is another process's, so its peer connections cannot drain.
    pub fn give_up_port(&mut self, net: &mut Net<'_>) {
        let channels =
            self.tunnels.iter().filter(|(_, it)| matches!(it.carrier, Carrier::Channel(_)));
        for id in Vec::from_iter(channels.map(|(id, _)| GuestId(id as u32))) {
            self.remove(net, id, Some(Ending::Code(close::GOING_AWAY, "upgrading")));
        }
        self.settings.webrtc = None;
        self.replace_sockets(net, &[]);
    }

    #[inline]
    pub fn reads(&self, file: FileId) -> bool {
        self.port.sockets.has(file)
    }

    /// Returns the tunnel, and the answer's SDP.
    pub(super) fn accept_offer(
        &mut self,
        net: &mut Net<'_>,
        (pass, source): (Pass, IpAddr),
        offer: &str,
        signalling: Option<ConnId>,
    ) -> Result<(GuestId, String), Fault> {
        let (seats, now) = (self.seat(net, pass, source)?, net.io.now.instant);
        let (port, addresses) = self.settings.webrtc.as_ref().ok_or(Fault::FULL)?;
        let own = addresses.iter().map(|&address| SocketAddr::new(address, *port)).collect();
        let place = (self.placement.shard, GuestId(self.tunnels.vacant_key() as u32));
        let (mut peer, answer) = Peer::answer(offer, own, place, now)
            .ok_or(Fault::bad("the offer is not one of a DataChannel"))?;
        peer.signalling = signalling;
        Ok((self.add(Carrier::Channel(Box::new(peer)), seats, source, now), answer))
    }

    pub fn handle_datagrams(
        &mut self,
        datagrams: &[u8],
        stride: usize,
        path: Path,
        net: &mut Net<'_>,
    ) {
        let (own, known) =
            (self.placement.shard, self.port.routes.get(&path.remote).map(|route| route.0));
        for datagram in datagrams.chunks(stride.max(1)) {
            match peer::place_named_in(datagram)
                .or(known)
                .filter(|place| place.0 < self.placement.shards)
            {
                None => self.counters.count_drops(DropReason::NoSession, 1),
                Some((shard, id)) if shard == own => self.deliver(net, id, datagram, path, own),
                Some((shard, id)) => {
                    self.hand_over(net, shard, Handover::Datagram(id, path, own), datagram)
                }
            }
        }
    }

    fn hand_over(&mut self, net: &mut Net<'_>, shard: u8, handover: Handover, bytes: &[u8]) {
        let is_taken = net.io.post.send(shard, shard::Handover::Aero(handover), bytes);
        self.counters.count_handover(is_taken, 1);
    }

    pub fn handle_handover(&mut self, handover: Handover, bytes: &[u8], net: &mut Net<'_>) {
        match handover {
            Handover::Datagram(id, path, from) => self.deliver(net, id, bytes, path, from),
            Handover::Route(source, place) => self.port.learn(source, place, net.io.now.instant),
        }
    }

    fn peer(&mut self, id: GuestId) -> Option<&mut Peer> {
        match &mut self.tunnels.get_mut(id.0 as usize)?.carrier {
            Carrier::Channel(peer) => Some(peer),
            Carrier::Socket(_) => None,
        }
    }

    fn deliver(&mut self, net: &mut Net<'_>, id: GuestId, datagram: &[u8], path: Path, from: u8) {
        let (now, place) = (net.io.now.instant, (self.placement.shard, id));
        let began = peer::cpu_time();
        if !self.peer(id).is_some_and(|peer| peer.handle_datagram(datagram, path, now)) {
            return self.counters.count_drops(DropReason::NoSession, 1);
        }
        match peer::is_stun(datagram) {
            true if from == place.0 => self.port.learn(path.remote, place, now),
            true => self.hand_over(net, from, Handover::Route(path.remote, place), &[]),
            false => self.outlet(net, id).1.nat.handle_room(id),
        }
        self.pump(net, id);
        if self.peer(id).is_some_and(|peer| !peer.may_cost(peer::cpu_time() - began, now)) {
            self.counters.count_drops(DropReason::RateLimited, 1);
            self.remove(
                net,
                id,
                Some(Ending::Code(close::POLICY, "the peer connection is too costly")),
            );
        }
    }

    /// Call it after anything has been done to a peer connection.
    #[inline]
    pub(super) fn pump(&mut self, net: &mut Net<'_>, id: GuestId) {
        let socket = self.port.sockets.sender();
        while let Some(peer) = self.peer(id) {
            match peer.poll(net.io, socket) {
                News::Message(message, is_binary) => {
                    self.handle_message(net, id, (&message, is_binary))
                }
                News::Until(deadline) => return self.timers.wake_by(id.0, deadline),
                News::Gone => self.remove(
                    net,
                    id,
                    Some(Ending::Code(close::NORMAL, "the peer connection has ended")),
                ),
            }
        }
    }
}
