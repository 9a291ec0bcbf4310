//! One shard's guests and their flows.

mod input;
mod output;

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::quality::FixedState;
use penstock_primitives::{Instant, Wheel};
use serde::{Deserialize, Serialize};
use slab::Slab;

use crate::buffer::{FAMILIES, Purse, Stock};
use crate::datagrams::Datagrams;
use crate::guest::{Guest, Key};
use crate::limits::CHUNK_LEN;
use crate::tcp::Connection;
use crate::{FlowId, GuestId, Host, Kind, Readiness};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// For each guest.
    pub max_tcp_flows: usize,
    pub max_udp_flows: usize,
    pub udp_timeout: Duration,
    pub connect_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_tcp_flows: 4096,
            max_udp_flows: 2048,
            // The least that RFC 4787 allows.
            udp_timeout: Duration::from_secs(120),
            connect_timeout: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, derive_more::Add)]
pub struct Census {
    pub tcp_flows: usize,
    /// With those of echoes.
    pub udp_flows: usize,
    pub buffered_bytes: usize,
}

enum State {
    Stream(Box<Connection>),
    Datagrams(Datagrams),
}

impl State {
    /// Its place in its guest's counts.
    fn class(&self, kind: Kind) -> usize {
        if matches!(self, Self::Datagrams(Datagrams { questions: Some(_), .. })) {
            3
        } else {
            kind as usize
        }
    }
}

struct Flow {
    guest: GuestId,
    key: Key,
    serial: u64,
    has_socket: bool,
    /// In the guest's lists of these names.
    is_due: bool,
    is_sender: bool,
    state: State,
}

/// No `handle_*` sends anything to a guest. End each turn with [`Nat::handle_timeout`], and then
/// [`Nat::flush`] each guest that [`Nat::poll_due`] gives.
pub struct Nat {
    pub settings: Settings,
    /// Our own addresses, which answer echoes and DNS, and from which errors come.
    pub gateways: Vec<IpAddr>,
    /// Flows that another NAT carries, and their packets, which are for it.
    pub elsewhere: HashSet<Key, FixedState>,
    pub diverted: Vec<Vec<u8>>,
    guests: Vec<Option<Box<Guest>>>,
    flows: Slab<Flow>,
    timers: Wheel,
    due: Vec<GuestId>,
    stock: Stock,
    seed: u64,
    serials: u64,
    tcp_flows: usize,
    scratch: Vec<u8>,
}

fn guest_of(guests: &mut [Option<Box<Guest>>], id: GuestId) -> &mut Guest {
    guests[id.0 as usize].as_mut().expect("a guest outlives its flows")
}

impl Nat {
    pub fn new(seed: u64) -> Self {
        let (settings, gateways, guests, flows, timers, due, stock, scratch) = Default::default();
        let (serials, tcp_flows) = (0, 0);
        Self {
            settings,
            gateways,
            elsewhere: HashSet::with_hasher(FixedState::with_seed(seed)),
            diverted: Vec::new(),
            guests,
            flows,
            timers,
            due,
            stock,
            seed,
            serials,
            tcp_flows,
            scratch,
        }
    }

    /// Guests with one `source` have one share of the shard's memory. A guest that is not added
    /// first exists from its first packet, and has its own.
    pub fn add_guest(&mut self, id: GuestId, source: impl Hash) {
        let (at, mut guest) = (id.0 as usize, Box::new(Guest::new(self.seed)));
        guest.account.family =
            FixedState::with_seed(self.seed).hash_one(source) as usize % FAMILIES;
        self.guests.resize_with(self.guests.len().max(at + 1), || None);
        self.guests[at].get_or_insert(guest);
    }

    /// Ends its flows at once, and tells it nothing.
    pub fn remove_guest(&mut self, id: GuestId, host: &mut impl Host) {
        let Some(Some(guest)) = self.guests.get(id.0 as usize) else { return };
        for flow in Vec::from_iter(guest.flows.values().copied()) {
            self.remove(flow, true, host);
        }
        self.guests[id.0 as usize] = None;
    }

    /// Ends the flows whose destinations are no longer allowed.
    pub fn retain(&mut self, is_allowed: impl Fn(Kind, SocketAddr) -> bool, host: &mut impl Host) {
        let is_kept = |Key { kind, remote, .. }| {
            self.gateways.contains(&remote.ip()) || is_allowed(kind, remote)
        };
        let ended = self.flows.iter().filter(|(_, flow)| !is_kept(flow.key));
        for id in Vec::from_iter(ended.map(|(id, _)| FlowId(id as u32))) {
            match &mut self.flows[id.0 as usize].state {
                State::Stream(connection) => {
                    connection.abort();
                    self.touch(id);
                }
                State::Datagrams(_) => self.remove(id, false, host),
            }
        }
    }

    pub fn handle_ready(&mut self, id: FlowId, readiness: Readiness) {
        let Some(flow) = self.flows.get_mut(id.0 as usize) else { return };
        match &mut flow.state {
            State::Stream(connection) => connection.handle_ready(readiness),
            State::Datagrams(own) => own.is_readable |= readiness.is_readable | readiness.has_news,
        }
        self.touch(id);
    }

    /// Call it when the guest's link has passed something on.
    #[inline]
    pub fn handle_room(&mut self, id: GuestId) {
        if matches!(self.guests.get(id.0 as usize), Some(Some(guest)) if !guest.senders.is_empty())
        {
            self.list(id);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(id) = self.timers.poll_expired(now) {
            self.touch(FlowId(id));
        }
    }

    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        if self.due.is_empty() { self.timers.poll_timeout() } else { Some(Instant::default()) }
    }

    #[inline]
    pub fn poll_due(&mut self) -> Option<GuestId> {
        let is_listed = |id: &GuestId| {
            self.guests[id.0 as usize].as_mut().is_some_and(|it| std::mem::take(&mut it.is_listed))
        };
        std::iter::from_fn(|| self.due.pop()).find(is_listed)
    }

    /// The flows that would break if another NAT carried them. A query or an echo would not.
    pub fn lasting_flows(&self) -> impl Iterator<Item = Key> {
        let lasts = |flow: &&Flow| flow.state.class(flow.key.kind) < Kind::Echo as usize;
        self.flows.iter().map(|(_, flow)| flow).filter(lasts).map(|flow| flow.key)
    }

    pub fn census(&self) -> Census {
        Census {
            tcp_flows: self.tcp_flows,
            udp_flows: self.flows.len() - self.tcp_flows,
            buffered_bytes: self.stock.lent * CHUNK_LEN,
        }
    }

    #[inline]
    fn list(&mut self, id: GuestId) {
        if !std::mem::replace(&mut guest_of(&mut self.guests, id).is_listed, true) {
            self.due.push(id);
        }
    }

    /// Has the flow looked at when the turn ends.
    #[inline]
    fn touch(&mut self, id: FlowId) {
        let flow = &mut self.flows[id.0 as usize];
        if !std::mem::replace(&mut flow.is_due, true) {
            let guest = flow.guest;
            guest_of(&mut self.guests, guest).due.push((id, flow.serial));
            self.list(guest);
        }
    }

    fn remove(&mut self, id: FlowId, is_reset: bool, host: &mut impl Host) {
        let flow = self.flows.remove(id.0 as usize);
        let guest = guest_of(&mut self.guests, flow.guest);
        self.timers.cancel(id.0);
        guest.flows.remove(&flow.key);
        guest.latest = None;
        guest.counts[flow.state.class(flow.key.kind)] -= 1;
        if flow.has_socket {
            let is_whole = matches!(&flow.state, State::Stream(own) if own.has_written_all());
            host.close(id, is_reset && !is_whole);
        }
        if let State::Stream(mut connection) = flow.state {
            self.tcp_flows -= 1;
            connection.release(&mut Purse { stock: &mut self.stock, own: &mut guest.account });
        }
    }
}
