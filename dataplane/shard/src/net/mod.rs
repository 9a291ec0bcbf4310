//! The stream layer: TCP in and out, TLS, the HTTP upgrade and WebSocket, for every service.
//!
//! A service is a [`Handler`]. It is told of each of its connections' events with the `Owner` that
//! it gave the connection, and acts through [`Net`]; no call of its own causes an event at once.

mod arrivals;
mod closing;
mod dialling;
mod draining;
mod handler;
mod input;
pub mod limits;
mod moving;
mod output;
mod requests;
mod resolver;
mod sites;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

pub use closing::Ending;
pub use dialling::{Target, Upstream};
pub use draining::Emigrant;
pub use handler::{Event, Fault, Handler, Taken, Upgrade};
pub use moving::Traveller;
use penstock_link::{DropReason, RoleCounters};
use penstock_primitives::{Instant, Seat, Sources, Wheel};
use penstock_ring::{ListenerId, PoolId, Ring, SetupError, StreamEvent, StreamId, Waker};
use penstock_tls::Tls;
use penstock_websocket::http::Offer;
use penstock_websocket::proxy::Visitor;
use penstock_websocket::{Decoder, Role};
use rand::SeedableRng;
use rand::rngs::StdRng;
pub use resolver::Resolver;
pub use sites::Sites;
use slab::Slab;

use crate::egress::Policy;
use crate::entropy::entropy;
use crate::shard::Io;
use crate::web::Owner;

const BUFFERS: u16 = 128;

/// It may name another connection once its owner has closed it, or has been told `Closed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnId(pub u32);

/// What a connection's bytes are, once any TLS is off them.
enum Framing {
    Bytes,
    /// These three have the start of what they wait for. The first comes before TLS.
    ProxyHeader(Arc<sites::Site>, Vec<u8>),
    Request(Arc<sites::Site>, Vec<u8>),
    Answer(Box<(Offer, usize)>, Vec<u8>),
    WebSocket(Role, Decoder),
}

enum Phase {
    Dialling(Box<dialling::Dial>),
    Open,
    Moving(Box<moving::Luggage>),
    /// Its owner has let go of it.
    Closing(closing::Closing),
}

struct Connection {
    stream: Option<StreamId>,
    /// `None` until a request has named a service.
    owner: Option<Owner>,
    phase: Phase,
    framing: Framing,
    tls: Option<Tls>,
    /// Whom we take to be at the other end of one that came in.
    visitor: Option<IpAddr>,
    /// Whom another of the fleet carries on it.
    carried: Option<Box<Visitor>>,
    /// Where its next request goes, once it has been served one.
    site: Option<Arc<sites::Site>>,
    max_message_len: usize,
    /// Among all connections, and among its visitor's.
    seat: Option<Seat>,
    visitor_seat: Option<Seat>,
    deadline: Option<Instant>,
    last_heard: Instant,
    last_sent: Instant,
    late_pongs: u8,
    is_watched: bool,
    is_paused: bool,
    /// Nothing more can be read, and nothing more can be written.
    has_ended: bool,
    is_broken: bool,
}

/// One shard's connections.
pub struct Table {
    conns: Slab<Connection>,
    by_stream: Vec<Option<ConnId>>,
    timers: Wheel,
    listeners: BTreeMap<ListenerId, SocketAddr>,
    pub sites: Arc<Sites>,
    /// Without one, no destination is allowed.
    pub policy: Option<Arc<Policy>>,
    /// Addresses that have no limit until a request shows that it carries no one.
    pub carriers: Vec<IpAddr>,
    arrivals: Sources,
    lookups: resolver::Lookups,
    /// Those that have failed while their owner was acting.
    failed: Vec<ConnId>,
    /// Those that have been released with their next request begun.
    pipelined: Vec<ConnId>,
    /// Those that another shard has been too busy to be given.
    travellers: Vec<(u8, Box<Traveller>)>,
    /// The connection that plaintext is being gathered for.
    staged: (Option<ConnId>, Vec<u8>),
    plaintext: Vec<u8>,
    pool: PoolId,
    rng: StdRng,
    pub counters: RoleCounters,
}

pub struct Net<'a> {
    pub table: &'a mut Table,
    pub io: &'a mut Io,
}

impl Table {
    pub fn new(waker: &Waker, ring: &mut Ring) -> Result<Self, SetupError> {
        Ok(Self {
            conns: Slab::new(),
            by_stream: Vec::new(),
            timers: Wheel::default(),
            listeners: BTreeMap::new(),
            sites: Arc::default(),
            policy: None,
            carriers: Vec::new(),
            arrivals: Sources::new(rand::random()),
            lookups: resolver::Lookups::new(waker.clone()),
            failed: Vec::new(),
            pipelined: Vec::new(),
            travellers: Vec::new(),
            staged: (None, Vec::new()),
            plaintext: Vec::new(),
            pool: ring.add_pool(BUFFERS, Ring::LARGEST_BUFFER)?,
            rng: StdRng::from_seed(entropy()),
            counters: RoleCounters::default(),
        })
    }

    #[inline]
    pub fn find(&self, stream: StreamId) -> Option<ConnId> {
        *self.by_stream.get(stream.0 as usize)?
    }

    pub fn connections(&self) -> usize {
        self.conns.len()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let has_work = !self.failed.is_empty()
            || !self.pipelined.is_empty()
            || !self.travellers.is_empty()
            || self.staged.0.is_some();
        has_work.then(Instant::default).or(self.timers.poll_timeout())
    }
}

impl Net<'_> {
    #[inline]
    fn conn(&mut self, id: ConnId) -> &mut Connection {
        &mut self.table.conns[id.0 as usize]
    }

    /// Its handshake's time starts now.
    fn insert(&mut self, owner: Option<Owner>, phase: Phase, framing: Framing) -> ConnId {
        let (now, commons) = (self.io.now.instant, &self.io.commons);
        let conn = Connection {
            stream: None,
            owner,
            phase,
            framing,
            tls: None,
            visitor: None,
            carried: None,
            site: None,
            max_message_len: 0,
            seat: commons.seats.take(None, commons.max_sockets),
            visitor_seat: None,
            deadline: None,
            last_heard: now,
            last_sent: now,
            late_pongs: 0,
            is_watched: false,
            is_paused: false,
            has_ended: false,
            is_broken: false,
        };
        let id = ConnId(self.table.conns.insert(conn) as u32);
        self.set_deadline(id, now + limits::HANDSHAKE_TIMEOUT);
        id
    }

    fn set_deadline(&mut self, id: ConnId, deadline: Instant) {
        self.conn(id).deadline = Some(deadline);
        self.table.timers.wake_by(id.0, deadline);
    }

    fn set_stream(&mut self, id: ConnId, stream: StreamId) {
        let (streams, at) = (&mut self.table.by_stream, stream.0 as usize);
        streams.resize(streams.len().max(at + 1), None);
        streams[at] = Some(id);
        self.conn(id).stream = Some(stream);
    }

    fn take_stream(&mut self, id: ConnId) -> Option<StreamId> {
        self.conn(id).stream.take().inspect(|stream| self.table.by_stream[stream.0 as usize] = None)
    }

    /// Its stream has been dealt with.
    fn take(&mut self, id: ConnId) -> Connection {
        if self.table.staged.0.take_if(|staged| *staged == id).is_some() {
            self.table.staged.1.clear();
        }
        self.table.timers.cancel(id.0);
        self.table.conns.remove(id.0 as usize)
    }

    fn count(&mut self, reason: DropReason) {
        self.table.counters.count_drops(reason, 1);
    }

    #[inline]
    fn tell(&mut self, id: ConnId, event: Event<'_>, handler: &mut impl Handler) {
        if let Some(owner) = self.conn(id).owner.clone() {
            handler.handle(self, id, &owner, event);
        }
    }

    /// An empty `group` lets the address go.
    pub fn listen(&mut self, address: SocketAddr, group: &[Arc<OwnedFd>], shard: u8) {
        let old = self.table.listeners.extract_if(.., |_, known| *known == address);
        old.for_each(|(listener, _)| self.io.ring.remove_listener(listener));
        let new = group
            .get(usize::from(shard))
            .map(|listener| self.io.ring.add_listener(listener.clone()));
        self.table.listeners.extend(new.map(|listener| (listener, address)));
    }

    pub fn assign(&mut self, id: ConnId, owner: Owner) {
        self.conn(id).owner = Some(owner);
    }

    /// Ends the handshake's deadline. A WebSocket that `is_watched` is closed if it falls silent.
    pub fn settle(&mut self, id: ConnId, is_watched: bool) {
        let conn = self.conn(id);
        (conn.deadline, conn.is_watched) = (None, is_watched);
        self.schedule_ping(id);
    }

    /// It is closed after so long, unless it has been settled.
    pub fn allow(&mut self, id: ConnId, time: Duration) {
        self.set_deadline(id, self.io.now.instant + time);
    }

    /// From a WebSocket's next message on.
    pub fn allow_messages(&mut self, id: ConnId, max_len: usize) {
        self.conn(id).max_message_len = max_len;
    }

    /// Whether TLS has had its own end, which the socket's cannot stand for.
    pub fn has_ended_tls(&self, id: ConnId) -> bool {
        self.table.conns[id.0 as usize].tls.as_ref().is_some_and(Tls::is_closed)
    }

    pub fn last_heard(&self, id: ConnId) -> Instant {
        self.table.conns[id.0 as usize].last_heard
    }

    /// Input that has been read already may still come.
    pub fn pause(&mut self, id: ConnId, is_paused: bool) {
        let conn = &mut self.table.conns[id.0 as usize];
        (conn.is_paused, conn.last_heard) = (is_paused, self.io.now.instant);
        conn.stream.into_iter().for_each(|stream| self.io.ring.pause_stream(stream, is_paused));
    }

    #[inline]
    pub fn handle_stream(&mut self, id: ConnId, event: StreamEvent, handler: &mut impl Handler) {
        match (&self.conn(id).phase, event) {
            (Phase::Dialling(_), event) => self.handle_attempt(id, event, handler),
            (Phase::Closing(_), event) => self.handle_closing(id, event),
            (_, StreamEvent::Received(mut buffer)) => {
                self.handle_received(id, &mut buffer, handler)
            }
            (Phase::Moving(_), event) => self.handle_moving(id, event),
            (_, StreamEvent::Sent) => self.tell(id, Event::Sent, handler),
            (_, StreamEvent::Broken(error)) => {
                self.conn(id).is_broken = true;
                if self.conn(id).has_ended {
                    self.fail(id, Fault::Io(error), handler);
                }
            }
            (_, StreamEvent::Ended(error)) => self.handle_end(id, error, handler),
            (_, StreamEvent::Connected | StreamEvent::Detached(..)) => {}
        }
    }

    /// Call it in each turn, before the services end theirs.
    pub fn handle_timeout(&mut self, handler: &mut impl Handler) {
        self.take_lookups();
        self.read_pipelined(handler);
        self.send_travellers();
        while let Some(id) = self.table.timers.poll_expired(self.io.now.instant).map(ConnId) {
            let (now, conn) = (self.io.now.instant, self.conn(id));
            match (&conn.phase, conn.deadline) {
                (Phase::Moving(_), _) => {}
                (Phase::Dialling(_), _) => self.handle_slow_dial(id),
                (_, Some(deadline)) if now < deadline => self.set_deadline(id, deadline),
                (Phase::Closing(_), _) => self.end(id),
                (Phase::Open, Some(_)) if conn.is_between_requests() => {
                    self.close(id, Ending::Orderly)
                }
                (Phase::Open, Some(_)) => self.time_out(id, handler),
                (Phase::Open, None) => self.ping(id, handler),
            }
        }
        while let Some(id) = self.table.failed.pop() {
            self.report_failed_dial(id, handler);
        }
    }

    fn time_out(&mut self, id: ConnId, handler: &mut impl Handler) {
        self.count(DropReason::TimedOut);
        self.fail(id, Fault::TimedOut, handler);
    }
}
