//! One shard's tunnels, with their agents and viewers.

mod admission;
mod agents;
mod download;
mod fleet;
mod streams;
mod tunnels;
mod upgrade;
mod upload;

pub use admission::Ticket;
pub use fleet::MOVED_AWAY;
use foldhash::HashMap;
use penstock_primitives::{Instant, Placement, Wheel};
use slab::Slab;
use streams::Viewer;
use tunnels::Tunnel;
pub use upgrade::{Claim, SpentToken};

use crate::{Census, Conn, Event, Host, Notice, Settings, Traffic};

/// A tunnel is on the shard that [`Edge::owner_of`] its name says, and so are all who use it.
/// Give it viewers' requests, and then their events and agents'. Call [`Edge::handle_timeout`]
/// by [`Edge::poll_timeout`].
pub struct Edge {
    placement: Placement,
    settings: Settings,
    tunnels: Slab<Tunnel>,
    by_name: HashMap<Box<str>, TunnelKey>,
    viewers: Slab<Viewer>,
    /// By connection.
    places: Vec<Option<Place>>,
    tunnel_timers: Wheel,
    viewer_timers: Wheel,
    /// Tunnels whose waiting viewers may have room.
    due: Vec<TunnelKey>,
    spent: admission::Spent,
    /// Another process takes the new connections.
    is_draining: bool,
    /// The sorted names that viewers wait for there.
    wanted: Vec<String>,
    directory: fleet::Directory,
    notices: Vec<Notice>,
    /// Numbers the viewers that wait.
    arrivals: u64,
    json: Vec<u8>,
    census: Census,
    traffic: Traffic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct TunnelKey(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct ViewerKey(usize);

#[derive(Clone, Copy)]
enum Place {
    Agent(TunnelKey),
    /// It has a token for a tunnel whose agent may be dead.
    Contender(TunnelKey),
    Viewer(ViewerKey),
}

impl Edge {
    pub fn new(placement: Placement) -> Self {
        Self {
            placement,
            settings: Settings::default(),
            tunnels: Slab::new(),
            by_name: HashMap::default(),
            viewers: Slab::new(),
            places: Vec::new(),
            tunnel_timers: Wheel::default(),
            viewer_timers: Wheel::default(),
            due: Vec::new(),
            spent: admission::Spent::default(),
            is_draining: false,
            wanted: Vec::new(),
            directory: fleet::Directory::default(),
            notices: Vec::new(),
            arrivals: 0,
            json: Vec::new(),
            census: Census::default(),
            traffic: Traffic::default(),
        }
    }

    /// In any letter case.
    #[inline]
    pub fn owner_of(&self, name: &str) -> u8 {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte | 0x20)).wrapping_mul(0x0100_0193);
        self.placement
            .owner_of(name.bytes().fold(0x811c_9dc5, step).wrapping_mul(0x9e37_79b9) >> 24)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// An agent has its ticket until it has been settled.
    #[inline]
    pub fn handle(
        &mut self,
        conn: Conn,
        ticket: Option<&Ticket>,
        event: Event<'_>,
        host: &mut impl Host,
    ) {
        match (self.places.get(conn.0 as usize).copied().flatten(), ticket) {
            (Some(Place::Viewer(viewer)), _) => self.handle_viewer(viewer, event, host),
            (Some(Place::Agent(tunnel)), _) => self.handle_agent(tunnel, event, host),
            (Some(Place::Contender(tunnel)), _) if matches!(event, Event::Closed) => {
                self.tunnels[tunnel.0].contender = None;
                self.place(conn, None);
            }
            (None, Some(ticket)) => self.handle_arrival(conn, ticket, event, host),
            _ => {}
        }
    }

    #[inline]
    fn place(&mut self, conn: Conn, place: Option<Place>) {
        let at = conn.0 as usize;
        if self.places.len() <= at {
            self.places.resize(at + 1, None);
        }
        self.places[at] = place;
    }

    pub fn handle_timeout(&mut self, host: &mut impl Host) {
        let now = host.now().instant;
        self.forget_departed(now);
        while let Some(key) = self.tunnel_timers.poll_expired(now) {
            self.see_off(TunnelKey(key as usize), host);
            self.handle_tunnel_timeout(TunnelKey(key as usize), host);
        }
        while let Some(key) = self.viewer_timers.poll_expired(now) {
            self.handle_viewer_timeout(ViewerKey(key as usize), host);
        }
        while let Some(tunnel) = self.due.pop() {
            self.admit_waiting(tunnel, host);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers = [
            self.tunnel_timers.poll_timeout(),
            self.viewer_timers.poll_timeout(),
            self.next_departure(),
        ];
        (!self.due.is_empty()).then(Instant::default).or(timers.into_iter().flatten().min())
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    pub fn census(&self) -> Census {
        self.census
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }
}
