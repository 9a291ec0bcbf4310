//! The world as the WireGuard state machine sees it from a shard.

use penstock_link::{Activity, DropReason, RoleCounters};
use penstock_packet::{Coalescer, Frame, Ip, Offload, tcp};
use penstock_primitives::Path;
use penstock_ring::{FileId, Origin, Ring, Span};
use penstock_wireguard::{Event, Host, Initiation, PeerId, Refusal};

use super::Handover;
use super::exit::Exit;
use super::rootless::Rootless;
use crate::account::{Account, Direction};
use crate::entropy::entropy;
use crate::shard::{self, Io};
use crate::sockets::Sockets;

#[derive(Default)]
pub struct State {
    pub sockets: Sockets,
    pub tun: Option<FileId>,
    pub has_offload_header: bool,
    pub mtu: u16,
    pub exit: Option<Exit>,
    pub rootless: Option<Box<Rootless>>,
    /// On a client, its tunnel addresses. A packet from any other would show that to the exit.
    pub sources: Vec<std::net::IpAddr>,
    /// By the slot of the peer.
    pub accounts: Vec<Account>,
    pub counters: RoleCounters,
    coalescer: Coalescer<Span>,
    /// Takes what is sent before there is a socket.
    void: Vec<u8>,
}

impl State {
    pub fn count_drops(&mut self, reason: DropReason, packets: usize) {
        self.counters.count_drops(reason, packets as u64);
    }

    pub fn report(&self, id: PeerId, activity: penstock_wireguard::Activity) -> Activity {
        Activity {
            endpoint: activity.path.map(Into::into),
            local_address: activity.path.and_then(|path| path.local),
            last_handshake: activity.last_handshake,
            received_bytes: activity.received_bytes,
            sent_bytes: activity.sent_bytes,
            used_bytes: self.accounts[id.slot as usize].used_bytes,
        }
    }

    pub fn collect_losses(&mut self, ring: &mut Ring) {
        self.sockets.collect_losses(&mut self.counters, ring);
        if let Some(losses) = self.tun.map(|file| ring.take_losses(file)) {
            self.counters.count_drops(DropReason::TunWriteFailed, losses.unsent);
            self.counters.count_drops(DropReason::Malformed, losses.truncated);
        }
    }
}

pub struct Port<'a> {
    pub state: &'a mut State,
    pub io: &'a mut Io,
    /// The receive buffer that delivered packets lie in. Without one, they are copied.
    pub origin: Option<Origin>,
}

impl<'a> Port<'a> {
    pub fn new(state: &'a mut State, io: &'a mut Io) -> Self {
        Self { state, io, origin: None }
    }

    pub fn hand_over(&mut self, shard: u8, handover: Handover, bytes: &[u8], packets: usize) {
        let is_taken = self.io.post.send(shard, shard::Handover::WireGuard(handover), bytes);
        self.state.counters.count_handover(is_taken, packets as u64);
    }

    /// Writes out the packets that were waiting to be merged with later ones.
    pub fn flush(&mut self) {
        if let Some(tun) = self.state.tun {
            self.state.coalescer.flush(|frame| write_frame(&mut self.io.ring, tun, frame));
        }
    }

    fn admit(&mut self, peer: PeerId, packet: &mut [u8], ip: &Ip) -> Result<(), DropReason> {
        let (state, now) = (&mut *self.state, self.io.now);
        let account = &mut state.accounts[peer.slot as usize];
        let (allowance, reason) = account.allowance(Direction::FromPeer, 1, ip.len as u64, now);
        if allowance < ip.len as u64 {
            return Err(reason);
        }
        if let Some(exit) = &mut state.exit {
            exit.check(peer, packet, ip, now.instant)?;
            tcp::clamp_mss(packet, ip, account.mtu(state.mtu));
        }
        account.charge(Direction::FromPeer, 1, ip.len as u64, now);
        (state.tun.is_some() || state.rootless.is_some())
            .then_some(())
            .ok_or(DropReason::TunWriteFailed)
    }
}

fn write_frame(ring: &mut Ring, tun: FileId, frame: Frame<'_, Span>) {
    ring.write(tun, &[&frame.offload.encode(), frame.header], frame.pieces);
}

impl Host for Port<'_> {
    fn datagrams(&mut self, path: Path, len: usize, count: usize) -> &mut [u8] {
        let Some(socket) = self.state.sockets.sender() else {
            self.state.count_drops(DropReason::SendFailed, 1);
            self.state.void.resize(len, 0);
            return &mut self.state.void;
        };
        self.io.ring.datagrams(socket, path, len, count)
    }

    fn deliver(&mut self, peer: PeerId, packet: &mut [u8], ip: &Ip, offset: usize) {
        self.io.pace.note(super::flow_of(peer), 1, ip.len);
        if let Err(reason) = self.admit(peer, packet, ip) {
            return self.state.count_drops(reason, 1);
        }
        self.state.counters.received_packets += 1;
        self.state.counters.received_bytes += ip.len as u64;
        let Some(tun) = self.state.tun else {
            return self.state.deliver_rootless(peer, &packet[..ip.len], ip, self.io.now.instant);
        };
        let ring = &mut self.io.ring;
        match self.origin {
            _ if !self.state.has_offload_header => ring.write(tun, &[packet], &[]),
            None => ring.write(tun, &[&Offload::default().encode(), packet], &[]),
            Some(origin) => self.state.coalescer.push(
                packet,
                ip,
                |piece| origin.span(offset + piece.start..offset + piece.end),
                |frame| write_frame(ring, tun, frame),
            ),
        }
    }

    fn admits(&mut self, peer: PeerId) -> bool {
        let closure = self.state.accounts[peer.slot as usize].closure(self.io.now);
        closure.inspect(|&reason| self.state.count_drops(reason, 1)).is_none()
    }

    fn hand_over_datagrams(&mut self, shard: u8, datagrams: &[u8], stride: usize, path: Path) {
        let packets = datagrams.len().div_ceil(stride);
        self.hand_over(shard, Handover::Datagrams { stride, path }, datagrams, packets);
    }

    fn hand_over_initiation(&mut self, shard: u8, initiation: Box<Initiation>) {
        self.hand_over(shard, Handover::Initiation(initiation), &[], 1);
    }

    fn entropy(&mut self) -> [u8; 32] {
        entropy()
    }

    fn observe(&mut self, event: Event) {
        match event {
            Event::HandshakeCompleted => self.state.counters.handshakes += 1,
            Event::CookieSent => self.state.counters.cookie_replies += 1,
            Event::Refused(refusal, packets) => {
                let reason = match refusal {
                    // `admits` has counted it, under the limit that applied.
                    Refusal::NotAdmitted => return,
                    Refusal::Malformed => DropReason::Malformed,
                    Refusal::BadMac => DropReason::BadMac,
                    Refusal::HandshakeRateLimited => DropReason::HandshakeRateLimited,
                    Refusal::HandshakeQueueFull => DropReason::HandshakeQueueFull,
                    Refusal::BadHandshake => DropReason::BadHandshake,
                    Refusal::UnknownPeer => DropReason::UnknownPeer,
                    Refusal::UnknownIndex => DropReason::UnknownIndex,
                    Refusal::BadTag => DropReason::BadTag,
                    Refusal::Replay => DropReason::Replay,
                    Refusal::SpoofedSource => DropReason::SpoofedSource,
                    Refusal::NoEndpoint => DropReason::NoEndpoint,
                    Refusal::NoSession => DropReason::NoSession,
                    Refusal::TooLarge => DropReason::TooLarge,
                };
                self.state.count_drops(reason, packets);
            }
        }
    }
}
