//! A Pilot node on a shard.

mod port;

use std::os::fd::OwnedFd;
use std::sync::Arc;

use foldhash::HashSet;
use penstock_link::{DropReason, Role, ShardCounters, frames};
use penstock_pilot::node::{self, DESK, DriverId, Handover, Node};
use penstock_pilot::services;
use penstock_primitives::{Instant, Path, Placement};
use penstock_ring::{FileId, ListenerId, PoolId, Ring, SetupError, StreamEvent, StreamId};
use port::{Port, State};

use crate::entropy::entropy;
use crate::shard::Io;

const FRAME_BUFFERS: u16 = 128;
/// A flood of what is not a tunnel's frame must not crowd those out.
const SIDE_BUFFERS: u16 = 16;
const STREAM_BUFFERS: u16 = 32;

pub enum Order {
    Sockets(Vec<Arc<OwnedFd>>),
    Listener(Option<Arc<OwnedFd>>),
    Links(Vec<Arc<OwnedFd>>),
    /// The connection to the driver of port 1001.
    Inbox(Option<Arc<OwnedFd>>),
}

pub struct Service {
    placement: Placement,
    node: Node,
    state: State,
    /// Drivers are let in once control has given the node its settings.
    listener: Option<Arc<OwnedFd>>,
    door: Option<ListenerId>,
    is_configured: bool,
    drivers: HashSet<StreamId>,
    inbox: Option<StreamId>,
    /// The start of control's next order.
    input: Vec<u8>,
    pools: [PoolId; 2],
    stream_pool: PoolId,
}

impl Service {
    pub fn new(placement: Placement, ring: &mut Ring) -> Result<Self, SetupError> {
        let mut pool = |count| ring.add_pool(count, Ring::LARGEST_BUFFER);
        Ok(Self {
            placement,
            node: Node::new(placement, entropy()),
            state: State::default(),
            listener: None,
            door: None,
            is_configured: false,
            drivers: HashSet::default(),
            inbox: None,
            input: Vec::new(),
            pools: [pool(FRAME_BUFFERS)?, pool(SIDE_BUFFERS)?],
            stream_pool: pool(STREAM_BUFFERS)?,
        })
    }

    pub fn reads(&self, file: FileId) -> bool {
        self.state.sockets.has(file)
    }

    pub fn handle_datagrams(&mut self, bytes: &mut [u8], stride: usize, path: Path, io: &mut Io) {
        self.node.handle_datagrams(bytes, stride, path, io.now, &mut Port(&mut self.state, io));
    }

    pub fn handle_handover(&mut self, handover: Handover, bytes: &mut [u8], io: &mut Io) {
        self.node.handle_handover(handover, bytes, io.now, &mut Port(&mut self.state, io));
    }

    pub fn listens(&self, listener: ListenerId) -> bool {
        self.door == Some(listener)
    }

    pub fn handle_accepted(&mut self, socket: OwnedFd, io: &mut Io) {
        if penstock_link::is_own_user(&socket) {
            self.open_driver(socket, None, io);
        }
    }

    fn open_driver(&mut self, socket: OwnedFd, port: Option<u16>, io: &mut Io) -> StreamId {
        let stream = io.ring.add_stream(socket, self.stream_pool);
        if self.node.open_driver(DriverId(stream.0), port) {
            self.drivers.insert(stream);
        } else {
            self.state.counters.count_drops(DropReason::TableFull, 1);
            io.ring.close_stream(stream);
        }
        stream
    }

    pub fn handle_stream(&mut self, stream: StreamId, event: StreamEvent, io: &mut Io) {
        match event {
            StreamEvent::Received(buffer) => self.handle_received(stream, &buffer, io),
            StreamEvent::Ended(_) => self.close(stream, io),
            _ => self.node.handle_driver_sent(DriverId(stream.0)),
        }
    }

    fn handle_received(&mut self, stream: StreamId, bytes: &[u8], io: &mut Io) {
        let (now, port) = (io.now, &mut Port(&mut self.state, io));
        let is_understood = if port.0.link == Some(stream) {
            self.input.extend_from_slice(bytes);
            let orders = frames::take::<node::Order>(&mut self.input);
            self.is_configured |= orders.as_ref().is_ok_and(|orders| !orders.is_empty());
            let obey = |order| self.node.handle_order(order, now, port);
            orders.map(|orders| orders.into_iter().for_each(obey)).is_ok()
        } else {
            self.node.handle_driver(DriverId(stream.0), bytes, now, port).is_ok()
        };
        if !is_understood {
            self.state.counters.count_drops(DropReason::Malformed, 1);
            self.close(stream, io);
        }
    }

    fn close(&mut self, stream: StreamId, io: &mut Io) {
        io.ring.close_stream(stream);
        self.inbox.take_if(|inbox| *inbox == stream);
        if self.drivers.remove(&stream) {
            self.node.close_driver(DriverId(stream.0));
        } else {
            (self.state.link, self.input) = (None, Vec::new());
            self.node.handle_control_lost(&mut Port(&mut self.state, io));
        }
    }

    pub fn end_turn(&mut self, io: &mut Io) {
        if self.is_configured {
            self.door = self.door.or_else(|| Some(io.ring.add_listener(self.listener.clone()?)));
            let (now, port) = (io.now, &mut Port(&mut self.state, io));
            port.pass_restrictions();
            self.node.end_turn(now, port);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let at_once = (!self.state.restrictions.is_empty()
            || self.listener.is_some() != self.door.is_some())
        .then(Instant::default);
        let next = || at_once.or(self.node.poll_timeout());
        self.is_configured.then(next).flatten()
    }

    pub fn obey(&mut self, order: &Order, io: &mut Io) {
        let shard = self.placement.shard;
        // Control sees a link close, and makes another.
        let own = |file: &Arc<OwnedFd>| {
            file.try_clone()
                .inspect_err(|error| tracing::error!(%error, "the node lost a link"))
                .ok()
        };
        match order {
            Order::Sockets(group) => {
                let State { sockets, counters, link, .. } = &mut self.state;
                sockets.replace(group, shard, self.pools, counters, &mut io.ring);
                if group.is_empty() {
                    let streams = Vec::from_iter(self.drivers.iter().copied().chain(*link));
                    streams.into_iter().for_each(|stream| self.close(stream, io));
                    (self.node, self.is_configured) = (Node::new(self.placement, entropy()), false);
                }
            }
            Order::Links(links) => {
                self.state.link.into_iter().for_each(|old| self.close(old, io));
                let link = own(&links[usize::from(shard)]);
                self.state.link = link.map(|link| io.ring.add_stream(link, self.stream_pool));
            }
            _ if shard != DESK => {}
            Order::Listener(listener) => {
                self.door.take().into_iter().for_each(|old| io.ring.remove_listener(old));
                self.listener = listener.clone();
            }
            Order::Inbox(socket) => {
                self.inbox.into_iter().for_each(|old| self.close(old, io));
                let (socket, port) = (socket.as_ref().and_then(own), services::port::EXCHANGE);
                self.inbox = socket.map(|socket| self.open_driver(socket, Some(port), io));
            }
        }
    }

    pub fn count(&mut self, counters: &mut ShardCounters, ring: &mut Ring) {
        let State { sockets, counters: own, traffic, .. } = &mut self.state;
        sockets.collect_losses(own, ring);
        (own.received_packets, own.received_bytes) =
            (traffic.received_packets, traffic.received_bytes);
        (own.sent_packets, own.sent_bytes) = (traffic.sent_packets, traffic.sent_bytes);
        own.handshakes = traffic.handshakes;
        counters.pilot = self.node.census();
        counters.roles.extend(sockets.sender().map(|_| (Role::Pilot, own.clone())));
    }
}
