//! A connection that goes out, until it has connected.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use penstock_link::DropReason;
use penstock_link::web::Remote;
use penstock_primitives::Instant;
use penstock_ring::StreamEvent;
use penstock_tls::{Connector, Tls};
use penstock_websocket::http::Offer;
use rand::RngExt;

use super::closing::Ending;
use super::limits::{ATTEMPT_TIMEOUT, MAX_ADDRESSES};
use super::{ConnId, Event, Fault, Framing, Handler, Net, Phase};
use crate::egress::Service;
use crate::web::Owner;

pub enum Target<'a> {
    Address(SocketAddr),
    Name(&'a str, u16),
}

/// A WebSocket to dial, ready for the shards.
pub struct Upstream {
    pub remote: Remote,
    connector: Option<Connector>,
}

impl Upstream {
    pub fn new(remote: Remote) -> Result<Self, penstock_tls::Error> {
        let connector =
            remote.trust.clone().map(|trust| Connector::new(trust, &remote.host)).transpose()?;
        Ok(Self { remote, connector })
    }
}

#[derive(Default)]
pub(super) struct Dial {
    /// The look-up that it waits for.
    lookup: Option<u64>,
    /// Those that are yet to be tried, last first.
    addresses: Vec<SocketAddr>,
    next_attempt: Option<Instant>,
    is_policed: bool,
    is_named: bool,
    connector: Option<Connector>,
    pub output: Vec<u8>,
    pub is_finished: bool,
    /// Its owner is yet to be told.
    fault: Option<Fault>,
}

impl Net<'_> {
    /// On a client's behalf, so each address that it resolves to must pass the egress policy.
    /// It can be written to at once.
    pub fn connect(&mut self, target: Target<'_>, owner: Owner) -> ConnId {
        let is_named = matches!(target, Target::Name(name, _) if name.parse::<IpAddr>().is_err());
        let dial = Dial { is_policed: true, is_named, ..Dial::default() };
        self.dial(target, owner, dial, Framing::Bytes)
    }

    /// On our own behalf.
    pub fn dial_websocket(
        &mut self,
        upstream: &Upstream,
        (protocol, bearer): (Option<&str>, Option<&str>),
        max_message_len: usize,
        owner: Owner,
    ) -> ConnId {
        let Remote { host, port, authority, target, .. } = &upstream.remote;
        let (offer, output) =
            Offer::new(authority, target, protocol, bearer, self.table.rng.random());
        let target = host
            .parse::<IpAddr>()
            .map_or(Target::Name(host, *port), |address| Target::Address((address, *port).into()));
        let dial = Dial { connector: upstream.connector.clone(), output, ..Dial::default() };
        self.dial(
            target,
            owner,
            dial,
            Framing::Answer(Box::new((offer, max_message_len)), Vec::new()),
        )
    }

    /// On our own behalf. What is written to it waits for the handshake.
    pub fn dial_tls(&mut self, address: SocketAddr, connector: &Connector, owner: Owner) -> ConnId {
        let dial = Dial { connector: Some(connector.clone()), ..Dial::default() };
        self.dial(Target::Address(address), owner, dial, Framing::Bytes)
    }

    /// To the server behind `hatch`, which has room for it at once or not at all.
    pub fn connect_local(&mut self, hatch: &OwnedFd, owner: Owner) -> Option<ConnId> {
        let socket = penstock_sandbox::hatch::connect(hatch).ok()?;
        socket.set_nonblocking(true).ok()?;
        let id = self.insert(Some(owner), Phase::Open, Framing::Bytes);
        let stream = self.io.ring.add_stream(socket.into(), self.table.pool);
        self.set_stream(id, stream);
        self.settle(id, false);
        Some(id)
    }

    fn dial(&mut self, target: Target<'_>, owner: Owner, dial: Dial, framing: Framing) -> ConnId {
        let policy = self.table.policy.clone().filter(|_| dial.is_named);
        let id = self.insert(Some(owner), Phase::Dialling(Box::new(dial)), framing);
        match target {
            Target::Name(name, _) if policy.is_some_and(|policy| !policy.allows_name(name)) => {
                self.give_up(id, Fault::Denied(DropReason::EgressDomain));
            }
            _ if self.conn(id).seat.is_none() => self.give_up(id, Fault::Full),
            Target::Address(address) => self.try_all(id, vec![address]),
            Target::Name(name, port) => {
                match self.table.lookups.start(&self.io.commons.resolver, id, name, port) {
                    None => self.give_up(id, Fault::Full),
                    lookup => self.dial_of(id).into_iter().for_each(|dial| dial.lookup = lookup),
                }
            }
        }
        id
    }

    fn dial_of(&mut self, id: ConnId) -> Option<&mut Dial> {
        if let Phase::Dialling(dial) = &mut self.table.conns.get_mut(id.0 as usize)?.phase {
            Some(dial)
        } else {
            None
        }
    }

    pub(super) fn take_lookups(&mut self) {
        while let Some((id, lookup, addresses)) = self.table.lookups.poll() {
            if self
                .dial_of(id)
                .is_some_and(|dial| dial.lookup.take_if(|own| *own == lookup).is_some())
            {
                self.try_all(id, addresses);
            }
        }
    }

    /// The families take turns, in case one has no route.
    fn try_all(&mut self, id: ConnId, addresses: Vec<SocketAddr>) {
        let (policy, mut fault) = (self.table.policy.clone(), Fault::Unresolved);
        let Some(dial) = self.dial_of(id) else { return };
        let (mut counts, mut allowed) = ([0; 2], Vec::new());
        for address in addresses
            .into_iter()
            .map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()))
        {
            let verdict = policy.as_ref().map_or(Err(DropReason::EgressDenied), |policy| {
                if dial.is_named {
                    policy.learn(address.ip());
                }
                policy.check(address.ip(), Service::Port(address.port()))
            });
            match verdict {
                Err(reason) if dial.is_policed => fault = Fault::Denied(reason),
                _ => {
                    counts[usize::from(address.is_ipv4())] += 1;
                    allowed.push((counts[usize::from(address.is_ipv4())], address));
                }
            }
        }
        allowed.sort_by_key(|(turn, _)| *turn);
        dial.addresses =
            allowed.into_iter().take(MAX_ADDRESSES).rev().map(|(_, address)| address).collect();
        self.try_next(id, fault);
    }

    /// `fault` is why the last did not do.
    fn try_next(&mut self, id: ConnId, fault: Fault) {
        self.take_stream(id).into_iter().for_each(|stream| self.io.ring.close_stream(stream));
        let next_attempt = self.io.now.instant + ATTEMPT_TIMEOUT;
        let Some(dial) = self.dial_of(id) else { return };
        let Some(address) = dial.addresses.pop() else { return self.give_up(id, fault) };
        dial.next_attempt = (!dial.addresses.is_empty()).then_some(next_attempt);
        self.table.timers.wake_by(id.0, next_attempt);
        match self.io.ring.connect(address, self.table.pool) {
            Ok(stream) => self.set_stream(id, stream),
            Err(error) => self.try_next(id, Fault::Io(error)),
        }
    }

    pub(super) fn handle_slow_dial(&mut self, id: ConnId) {
        let (now, deadline) = (self.io.now.instant, self.conn(id).deadline);
        let Some(dial) = self.dial_of(id).filter(|dial| dial.fault.is_none()) else { return };
        if deadline.is_some_and(|deadline| now >= deadline) {
            dial.addresses.clear();
        } else if dial.next_attempt.is_none_or(|at| now < at) {
            let times = dial.next_attempt.into_iter().chain(deadline);
            return times.for_each(|at| self.table.timers.wake_by(id.0, at));
        }
        self.try_next(id, Fault::TimedOut);
    }

    fn give_up(&mut self, id: ConnId, fault: Fault) {
        self.count(match fault {
            Fault::Denied(reason) => reason,
            Fault::Full => DropReason::TableFull,
            _ => DropReason::ConnectFailed,
        });
        if let Some(dial) = self.dial_of(id) {
            (dial.fault, dial.lookup) = (Some(fault), None);
            self.table.failed.push(id);
        }
    }

    pub(super) fn report_failed_dial(&mut self, id: ConnId, handler: &mut impl Handler) {
        if let Some(fault) = self.dial_of(id).and_then(|dial| dial.fault.take()) {
            self.end_with(id, Ending::Cut, fault, handler);
        }
    }

    pub(super) fn handle_attempt(
        &mut self,
        id: ConnId,
        event: StreamEvent,
        handler: &mut impl Handler,
    ) {
        let conn = &mut self.table.conns[id.0 as usize];
        let stream = match (event, conn.stream) {
            (StreamEvent::Connected, Some(stream)) => stream,
            (StreamEvent::Ended(error), _) => {
                return self.try_next(id, error.map_or(Fault::Closed, Fault::Io));
            }
            _ => return,
        };
        let Phase::Dialling(dial) = std::mem::replace(&mut conn.phase, Phase::Open) else { return };
        conn.tls =
            dial.connector.map(|connector| Tls::connect(&connector, self.io.ring.output(stream)));
        self.io.ring.pause_stream(stream, conn.is_paused);
        let is_ready = matches!(conn.framing, Framing::Bytes);
        conn.deadline.take_if(|_| is_ready);
        self.write(id, &dial.output);
        if dial.is_finished {
            self.finish(id);
        }
        match self.conn(id).owner {
            None => self.close(id, Ending::Orderly),
            Some(_) if is_ready => self.tell(id, Event::Opened { has_protocol: false }, handler),
            Some(_) => {}
        }
    }
}
