//! The world as a beacon sees it from a shard.

use std::ops::Range;

use penstock_link::{DropReason, RoleCounters};
use penstock_pilot::NodeId;
use penstock_pilot::beacon::{Host, News, Refusal};
use penstock_primitives::{Path, Placement};
use penstock_ring::Origin;

use super::Handover;
use crate::relay::Run;
use crate::shard::{self, Io};
use crate::sockets::Sockets;

pub struct State {
    pub placement: Placement,
    pub sockets: Sockets,
    pub counters: RoleCounters,
}

pub struct Port<'a> {
    pub state: &'a mut State,
    pub io: &'a mut Io,
    /// The receive buffer that the datagrams lie in.
    pub origin: Option<Origin>,
}

impl Port<'_> {
    fn post(&mut self, shard: u8, handover: Handover, bytes: &[u8]) -> bool {
        self.io.post.send(shard, shard::Handover::Beacon(handover), bytes)
    }
}

impl Host for Port<'_> {
    fn send(&mut self, path: Path, datagram: &[u8]) {
        if let Some(socket) = self.state.sockets.sender() {
            self.io.ring.datagrams(socket, path, datagram.len(), 1).copy_from_slice(datagram);
        }
    }

    fn relay(
        &mut self,
        sender: NodeId,
        path: Path,
        range: Range<usize>,
        stride: usize,
        skip: usize,
    ) {
        let Some((socket, origin)) = self.state.sockets.sender().zip(self.origin) else { return };
        let (counters, len) = (&mut self.state.counters, range.len());
        let frames = len.div_ceil(stride);
        counters.received_packets += frames as u64;
        counters.received_bytes += len as u64;
        counters.sent_packets += frames as u64;
        counters.sent_bytes += (len - frames * skip) as u64;
        let run = Run {
            socket,
            path,
            flow: sender.0.into(),
            origin: origin.after(range.start),
            len,
            stride,
            skip,
        };
        self.io.relay.push(run, &mut self.io.pace, &mut self.io.ring);
    }

    fn hand_over(&mut self, shard: u8, datagram: &[u8], path: Path) {
        let is_taken = self.post(shard, Handover::Datagram(path), datagram);
        self.state.counters.count_handover(is_taken, 1);
    }

    fn share(&mut self, news: News<'_>) {
        let Placement { shard: own, shards } = self.state.placement;
        for shard in (0..shards).filter(|shard| *shard != own) {
            let is_taken = match news {
                News::Node(node, path) => self.post(shard, Handover::Node(node, path), &[]),
                News::Peer(address, nodes) => {
                    self.post(shard, Handover::Peer(address), nodes.as_flattened())
                }
            };
            self.state.counters.count_drops(DropReason::HandoverFull, u64::from(!is_taken));
        }
    }

    fn refuse(&mut self, refusal: Refusal, datagrams: usize) {
        let reason = match refusal {
            Refusal::Malformed => DropReason::Malformed,
            Refusal::WrongSender => DropReason::WrongSender,
            Refusal::IdInUse => DropReason::IdInUse,
            Refusal::TableFull => DropReason::TableFull,
            Refusal::UnknownDestination => DropReason::UnknownDestination,
            Refusal::RateLimited => DropReason::RateLimited,
        };
        self.state.counters.count_drops(reason, datagrams as u64);
    }
}
