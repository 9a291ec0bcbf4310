//! The egress of an exit that has no interface: each peer is a guest of a NAT.

use std::net::IpAddr;

use penstock_link::DropReason;
use penstock_nat::{Census, GuestId, Link};
use penstock_packet::{Ip, Offload, Segments};
use penstock_primitives::Instant;
use penstock_ring::FileId;
use penstock_wireguard::PeerId;

use super::port::State;
use super::{ExitPolicy, Service};
use crate::nat::Gateway;
use crate::shard::Io;

/// Of packets from one client to another, in one turn.
const MAX_HAIRPIN_LEN: usize = 4 << 20;

pub struct Rootless {
    pub gateway: Gateway,
    /// Those packets, back to back, and their lengths.
    hairpin: (Vec<u8>, Vec<usize>),
    /// Guests that have had their share of this turn, and have more.
    cut_short: Vec<GuestId>,
}

impl State {
    pub(super) fn configure_rootless(&mut self, policy: &ExitPolicy, io: &mut Io) {
        let Some(settings) = policy.nat else { return };
        let rootless = self.rootless.get_or_insert_with(|| {
            let gateway = Gateway::new(io).expect("a shard can make an epoll set");
            Box::new(Rootless { gateway, hairpin: Default::default(), cut_short: Vec::new() })
        });
        let gateway = &mut rootless.gateway;
        (gateway.nat.settings, gateway.nat.gateways) = (settings, policy.gateways.clone());
        gateway.set_policy(policy.egress.clone());
    }

    /// The policy has let it pass.
    #[inline]
    pub(super) fn deliver_rootless(&mut self, peer: PeerId, packet: &[u8], ip: &Ip, now: Instant) {
        let (Some(rootless), Some(exit)) = (&mut self.rootless, &self.exit) else { return };
        let is_neighbours = |address: IpAddr| exit.is_client(address) && !exit.is_gateway(address);
        if !is_neighbours(ip.destination) {
            let mtu = self.accounts[peer.slot as usize].mtu(self.mtu).into();
            rootless.gateway.handle_packet((GuestId(peer.slot), mtu), (packet, ip), now);
        } else if rootless.hairpin.0.len() < MAX_HAIRPIN_LEN {
            rootless.hairpin.0.extend_from_slice(packet);
            rootless.hairpin.1.push(packet.len());
        } else {
            self.count_drops(DropReason::HandoverFull, 1);
        }
    }
}

/// A datagram socket gives no sign of room, so a peer's link is what it may be sent in a turn.
struct ToPeer<'a> {
    service: &'a mut Service,
    io: &'a mut Io,
    peer: PeerId,
    sent: usize,
}

impl Link for ToPeer<'_> {
    #[inline]
    fn backlog(&mut self) -> usize {
        self.sent + self.service.bridges.backlog(self.io)
    }

    #[inline]
    fn send(&mut self, packets: Segments<'_>) {
        self.sent += packets.bytes();
        self.io.pace.note_other(1, packets.bytes());
        self.service.send(self.peer, packets, self.io);
    }
}

impl Service {
    #[inline]
    pub fn handle_readable(&mut self, file: FileId) {
        self.port.rootless.iter_mut().for_each(|own| own.gateway.handle_readable(file));
    }

    #[inline]
    pub(super) fn end_rootless_turn(&mut self, io: &mut Io) {
        let Some(mut rootless) = self.port.rootless.take() else { return };
        let (Rootless { gateway, hairpin: (bytes, lengths), cut_short }, now) =
            (&mut *rootless, io.now.instant);
        let mut rest = &mut bytes[..];
        for packet in lengths.drain(..).filter_map(|len| rest.split_off_mut(..len)) {
            self.handle_frame(Offload::default(), packet, true, io);
        }
        bytes.clear();
        self.send_to_forebear(&mut gateway.nat.diverted, io);
        gateway.poll(now);
        while let Some(guest) = gateway.nat.poll_due() {
            let peer = PeerId { shard: self.shard, slot: guest.0 };
            let has_more =
                gateway.flush(guest, now, &mut ToPeer { service: self, io, peer, sent: 0 });
            cut_short.extend(has_more.then_some(guest));
        }
        cut_short.drain(..).for_each(|guest| gateway.nat.handle_room(guest));
        self.port.rootless = Some(rootless);
    }

    pub fn census(&self) -> Option<Census> {
        self.port.rootless.as_ref().map(|own| own.gateway.nat.census())
    }
}
