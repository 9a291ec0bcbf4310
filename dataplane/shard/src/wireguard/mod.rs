//! WireGuard on a shard: between its UDP sockets and its TUN queue, or its NAT.

mod bridge;
mod exit;
mod orders;
mod port;
mod rootless;
mod roster;
mod succession;

pub use exit::ExitPolicy;
pub use orders::Order;
use penstock_link::{Activity, DropReason, Role, RoleCounters, ShardCounters};
use penstock_packet::{Ip, Offload, Segments, tcp};
use penstock_primitives::{Instant, Path, Placement};
use penstock_ring::{FileId, Origin, PoolId, Ring, SetupError};
use penstock_wireguard::{Device, Initiation, PeerId, PublicKey, Seeds, wire};
use port::{Port, State};
pub use roster::Roster;
use rustix::io::Errno;
pub use succession::Stage;

use crate::account::Direction;
use crate::cohort::Shares;
use crate::shard::Io;

/// The most small datagrams and frames that a turn takes in. Few of these buffers are ever
/// touched beyond their first page: large packets come in smaller numbers.
const DATA_BUFFERS: u16 = 128;
const TUN_BUFFERS: u16 = 64;
/// Junk there costs one hash each, and must not crowd out established peers' rekeys.
const HANDSHAKE_BUFFERS: u16 = 64;
/// The kernel merges at most 128 datagrams, none longer than the initiation that leads them.
const HANDSHAKE_BUFFER_LEN: usize = 128 * wire::INITIATION_LEN + 192;

/// What one shard passes to the one that owns the peer.
pub enum Handover {
    Datagrams { stride: usize, path: Path },
    Frame(Offload),
    Initiation(Box<Initiation>),
}

pub struct Service {
    device: Device,
    port: State,
    shard: u8,
    pools: Pools,
    shares: Shares,
    pub stage: Stage,
    bridges: bridge::Bridges,
}

struct Pools {
    data: PoolId,
    handshakes: PoolId,
    tun: PoolId,
}

/// A peer's packets are one flow, whichever way they go.
fn flow_of(peer: PeerId) -> u128 {
    u128::from(peer.shard) << 32 | u128::from(peer.slot)
}

impl Service {
    pub fn new(placement: Placement, seeds: Seeds, ring: &mut Ring) -> Result<Self, SetupError> {
        let pools = Pools {
            data: ring.add_pool(DATA_BUFFERS, Ring::LARGEST_BUFFER)?,
            handshakes: ring.add_pool(HANDSHAKE_BUFFERS, HANDSHAKE_BUFFER_LEN)?,
            tun: ring.add_pool(TUN_BUFFERS, Ring::LARGEST_BUFFER)?,
        };
        let (device, shard) = (Device::new(placement, seeds), placement.shard);
        let (port, shares, stage, bridges) = Default::default();
        Ok(Self { device, port, shard, pools, shares, stage, bridges })
    }

    /// One read from the TUN queue.
    pub fn handle_read(&mut self, bytes: &mut [u8], io: &mut Io) {
        if !self.port.has_offload_header {
            self.handle_frame(Offload::default(), bytes, true, io);
        } else if let Some((header, packet)) = bytes.split_first_chunk_mut() {
            self.handle_frame(Offload::decode(header), packet, true, io);
        } else {
            self.port.count_drops(DropReason::Malformed, 1);
        }
    }

    pub fn handle_failure(&self, file: FileId, error: &std::io::Error) {
        // A deleted interface is for control to act on; it sees that too.
        let is_deleted = Errno::from_io_error(error) == Some(Errno::BADFD);
        let is_in_use = self.port.sockets.has(file) || self.port.tun == Some(file);
        assert!(is_deleted || !is_in_use, "a WireGuard file cannot be read: {error}");
    }

    /// The socket that sends, which other protocols on the port share.
    pub fn socket(&self) -> Option<FileId> {
        self.port.sockets.sender()
    }

    pub fn counters_mut(&mut self) -> &mut RoleCounters {
        &mut self.port.counters
    }

    pub fn handle_handover(&mut self, handover: Handover, bytes: &mut [u8], io: &mut Io) {
        match handover {
            _ if self.stage != Stage::Serving => self.port.count_drops(DropReason::NoSession, 1),
            Handover::Datagrams { stride, path } => {
                self.handle_datagrams(bytes, None, stride, path, io)
            }
            Handover::Frame(offload) => self.handle_frame(offload, bytes, false, io),
            Handover::Initiation(initiation) => {
                self.device.handle_initiation(
                    initiation,
                    io.now,
                    &mut Port::new(&mut self.port, io),
                );
            }
        }
    }

    pub fn handle_datagrams(
        &mut self,
        datagrams: &mut [u8],
        origin: Option<Origin>,
        stride: usize,
        path: Path,
        io: &mut Io,
    ) {
        if self.stage != Stage::Serving {
            return self.port.count_drops(DropReason::NoSession, 1);
        }
        // An endpoint inside the tunnel would have us encrypt our own output, for ever.
        if self.port.exit.as_ref().is_some_and(|exit| exit.is_client(path.remote.ip())) {
            return self
                .port
                .count_drops(DropReason::SpoofedSource, datagrams.len().div_ceil(stride.max(1)));
        }
        let now = io.now;
        let mut port = Port { state: &mut self.port, io, origin };
        self.device.handle_datagrams(datagrams, stride, path, now, &mut port);
        while let Some((peer, reply)) = port.state.exit.as_mut().and_then(|exit| exit.poll_reply())
        {
            self.device.send(peer, Segments::whole(&reply), now, &mut port);
        }
    }

    /// A frame is handed over at most once, even while the shards disagree about a changing route.
    fn handle_frame(
        &mut self,
        offload: Offload,
        packet: &mut [u8],
        may_hand_over: bool,
        io: &mut Io,
    ) {
        let Some(ip) = Ip::parse(packet) else {
            return self.port.count_drops(DropReason::Malformed, 1);
        };
        if !self.port.sources.is_empty() && !self.port.sources.contains(&ip.source) {
            return self.port.count_drops(DropReason::SpoofedSource, 1);
        }
        let route = self.device.route(ip.destination);
        let Some(peer) = route.filter(|peer| may_hand_over || peer.shard == self.shard) else {
            return self.port.count_drops(DropReason::NoRoute, 1);
        };
        io.pace.note(flow_of(peer), 1, packet.len());
        if peer.shard != self.shard {
            return Port::new(&mut self.port, io).hand_over(
                peer.shard,
                Handover::Frame(offload),
                packet,
                1,
            );
        }
        let account = &self.port.accounts[peer.slot as usize];
        let clamp_to = self.port.exit.is_some().then(|| account.mtu(self.port.mtu));
        let clamp = |packet: &mut [u8]| {
            clamp_to.into_iter().for_each(|mtu| tcp::clamp_mss(packet, &ip, mtu))
        };
        match Segments::new(offload, packet, &ip, clamp) {
            Some(segments) => self.send(peer, segments, io),
            None => self.port.count_drops(DropReason::Malformed, 1),
        }
    }

    #[inline]
    fn send(&mut self, peer: PeerId, mut segments: Segments<'_>, io: &mut Io) {
        if self.stage != Stage::Serving {
            return self.send_to_heir(segments, io);
        }
        let account = &self.port.accounts[peer.slot as usize];
        let (count, len) =
            (segments.count() as u64, segments.run().map_or(0, |run| run.len) as u64);
        let (allowance, reason) = account.allowance(Direction::ToPeer, count, len, io.now);
        self.port.count_drops(reason, segments.limit_to(allowance));
        let (packets, bytes) = (segments.count() as u64, segments.bytes() as u64);
        // The few packets that wait for a handshake go free: most such waits are for a peer that has left.
        if packets > 0
            && self.device.send(peer, segments, io.now, &mut Port::new(&mut self.port, io))
        {
            self.port.accounts[peer.slot as usize].charge(
                Direction::ToPeer,
                packets,
                bytes,
                io.now,
            );
            self.port.counters.sent_packets += packets;
            self.port.counters.sent_bytes += bytes;
        }
    }

    pub fn end_turn(&mut self, io: &mut Io) {
        if self.stage != Stage::Held {
            self.end_rootless_turn(io);
        }
        let now = io.now;
        let mut port = Port::new(&mut self.port, io);
        port.flush();
        if self.stage == Stage::Serving {
            self.device.handle_timeout(now, &mut port);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let rootless = self.port.rootless.as_ref().and_then(|own| own.gateway.poll_timeout());
        match self.stage {
            Stage::Serving => self.device.poll_timeout().into_iter().chain(rootless).min(),
            Stage::Held => None,
            Stage::Draining => rootless,
        }
    }

    /// Up to `limit` of the peers that have been active since they were last returned.
    pub fn activity(&mut self, reset: bool, limit: usize) -> Vec<(PublicKey, Activity)> {
        if reset {
            self.device.mark_all_changed();
        }
        let changed = std::iter::from_fn(|| self.device.poll_changed()).take(limit);
        changed.map(|(id, key, activity)| (key, self.port.report(id, activity))).collect()
    }

    pub fn count(&mut self, counters: &mut ShardCounters, ring: &mut Ring) {
        self.port.collect_losses(ring);
        let mut own = self.port.counters.clone();
        self.port.rootless.iter().for_each(|rootless| own.add_drops(rootless.gateway.drops()));
        counters.exit_nat = self.census();
        counters.roles.extend(self.socket().map(|_| (Role::WireGuard, own)));
    }
}
