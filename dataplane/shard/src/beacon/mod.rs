//! Pilot's beacon on a shard.

mod port;

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use penstock_link::{Role, RoleCounters, ShardCounters};
use penstock_pilot::NodeId;
use penstock_pilot::beacon::{Beacon, News, Settings};
use penstock_primitives::{Instant, Path, Placement};
use penstock_ring::{FileId, Origin, PoolId, Ring, SetupError};
use port::{Port, State};

use crate::shard::Io;
use crate::sockets::Sockets;

const RELAY_BUFFERS: u16 = 128;
/// A flood of discovers must not crowd out relay frames. A sync fills a whole buffer.
const SIDE_BUFFERS: u16 = 32;

pub enum Order {
    Sockets(Vec<Arc<OwnedFd>>),
    Settings(Settings),
    Notify(NodeId),
}

pub enum Handover {
    Datagram(Path),
    Node(NodeId, Path),
    Peer(SocketAddr),
}

pub struct Service {
    pub beacon: Beacon,
    state: State,
    pools: [PoolId; 2],
}

impl Service {
    pub fn new(placement: Placement, ring: &mut Ring) -> Result<Self, SetupError> {
        let pools = [
            ring.add_pool(RELAY_BUFFERS, Ring::LARGEST_BUFFER)?,
            ring.add_pool(SIDE_BUFFERS, Ring::LARGEST_BUFFER)?,
        ];
        let state =
            State { placement, sockets: Sockets::default(), counters: RoleCounters::default() };
        Ok(Self { beacon: Beacon::new(placement, rand::random()), state, pools })
    }

    pub fn reads(&self, file: FileId) -> bool {
        self.state.sockets.has(file)
    }

    pub fn handle_datagrams(
        &mut self,
        datagrams: &mut [u8],
        origin: Option<Origin>,
        stride: usize,
        path: Path,
        io: &mut Io,
    ) {
        let now = io.now.instant;
        self.beacon.handle_datagrams(
            datagrams,
            stride,
            path,
            now,
            &mut Port { state: &mut self.state, io, origin },
        );
    }

    pub fn handle_handover(&mut self, handover: Handover, bytes: &mut [u8], io: &mut Io) {
        match handover {
            Handover::Datagram(path) => self.handle_datagrams(bytes, None, bytes.len(), path, io),
            Handover::Node(node, path) => self.beacon.learn(News::Node(node, path), io.now.instant),
            Handover::Peer(address) => {
                self.beacon.learn(News::Peer(address, bytes.as_chunks().0), io.now.instant)
            }
        }
    }

    pub fn end_turn(&mut self, io: &mut Io) {
        if self.is_on() {
            self.beacon.handle_timeout(
                io.now.instant,
                &mut Port { state: &mut self.state, io, origin: None },
            );
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.is_on().then(|| self.beacon.poll_timeout())
    }

    pub fn obey(&mut self, order: &Order, io: &mut Io) {
        match order {
            Order::Sockets(group) => {
                let State { placement, sockets, counters } = &mut self.state;
                sockets.replace(group, placement.shard, self.pools, counters, &mut io.ring);
            }
            Order::Settings(settings) => self.beacon.configure(settings),
            Order::Notify(node) => self.beacon.notify(
                *node,
                io.now.instant,
                &mut Port { state: &mut self.state, io, origin: None },
            ),
        }
    }

    pub fn count(&mut self, counters: &mut ShardCounters, ring: &mut Ring) {
        self.state.sockets.collect_losses(&mut self.state.counters, ring);
        counters.beacon_nodes = self.beacon.nodes();
        counters.roles.extend(self.is_on().then(|| (Role::Beacon, self.state.counters.clone())));
    }

    fn is_on(&self) -> bool {
        self.state.sockets.sender().is_some()
    }
}
