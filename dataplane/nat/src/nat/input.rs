//! From a guest's packet to its flow.

use std::hash::BuildHasher;
use std::net::SocketAddr;

use foldhash::quality::FixedState;
use penstock_packet::icmp::{self, Problem};
use penstock_packet::{Fragment, Ip, protocol};
use penstock_primitives::Instant;

use super::{Flow, Nat, State, guest_of};
use crate::buffer::Purse;
use crate::datagrams::{Datagrams, HEADER_LEN, echo_numbers, echo_reply};
use crate::guest::Key;
use crate::limits::{BRIEF_TIMEOUT, MAX_DNS_FLOWS, MAX_ECHO_FLOWS, QUERY_RATE};
use crate::tcp::{Connection, Segment};
use crate::{Dropped, FlowId, GuestId, Host, Kind, Refusal};

const DNS_PORT: u16 = 53;
/// A hop limit below this is meant to run out, as traceroute's are.
const LOW_HOP_LIMIT: u8 = 48;

impl Nat {
    /// Checksums are not checked: a guest's link is a tunnel's.
    #[inline]
    pub fn handle_packet(
        &mut self,
        (guest, mtu): (GuestId, usize),
        (packet, ip): (&[u8], &Ip),
        now: Instant,
        host: &mut impl Host,
    ) {
        if !matches!(self.guests.get(guest.0 as usize), Some(Some(_))) {
            self.add_guest(guest, guest.0);
        }
        let own = guest_of(&mut self.guests, guest);
        own.outlet.mtu = mtu;
        let result = match ip.fragment {
            Fragment::Whole => self.handle_whole(guest, packet, ip, now, host),
            _ => own.reassembly.handle(packet, ip, now).and_then(|whole| {
                let Some(whole) = whole else { return Ok(()) };
                let ip = Ip::parse(&whole).filter(|ip| ip.fragment == Fragment::Whole);
                self.handle_whole(guest, &whole, &ip.ok_or(Dropped::Malformed)?, now, host)
            }),
        };
        if let Err(reason) = result {
            host.count(reason);
        }
    }

    #[inline]
    fn handle_whole(
        &mut self,
        guest: GuestId,
        packet: &[u8],
        ip: &Ip,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Dropped> {
        let (message, (icmp, request, _)) = (ip.payload(packet), echo_numbers(ip.source));
        let head = message.first_chunk::<HEADER_LEN>().ok_or(Dropped::Malformed);
        let word = |at: usize| head.map(|head| u16::from_be_bytes([head[at], head[at + 1]]));
        let key = |kind, from, to| Key {
            kind,
            guest: SocketAddr::new(ip.source, from),
            remote: SocketAddr::new(ip.destination, to),
        };
        let outcome = match ip.protocol {
            _ if ip.source_routed => return Err(Dropped::Unsupported),
            protocol::TCP => {
                let segment = Segment::parse(message).ok_or(Dropped::Malformed)?;
                let key = key(Kind::Tcp, word(0)?, word(2)?);
                if self.divert(&key, packet, segment.is_opening()) {
                    return Ok(());
                }
                return self.handle_segment(guest, &key, &segment, now, host);
            }
            protocol::UDP => {
                let payload = message.get(HEADER_LEN..word(4)?.into()).ok_or(Dropped::Malformed)?;
                let key = key(Kind::Udp, word(0)?, word(2)?);
                if self.divert(&key, packet, false) {
                    return Ok(());
                }
                self.handle_datagram(guest, &key, (payload, hop_limit(packet, ip)), now, host)
            }
            number if number != icmp => {
                host.count(Dropped::Unsupported);
                Err(Problem::UnknownProtocol)
            }
            _ if head?[..2] != [request, 0] => return Err(Dropped::Unsupported),
            _ if self.gateways.contains(&ip.destination) => {
                self.reply(guest, echo_reply(&key(Kind::Echo, word(4)?, 0), message));
                Ok(())
            }
            _ => {
                let key = key(Kind::Echo, word(4)?, 0);
                self.handle_datagram(guest, &key, (message, hop_limit(packet, ip)), now, host)
            }
        };
        if let Err(problem) = outcome {
            let error = self.gateways.iter().find_map(|&own| icmp::error(packet, ip, own, problem));
            self.reply(guest, error.map(|error| error.to_vec()));
        }
        Ok(())
    }

    /// A stream that opens again between the same ports is our own.
    #[inline]
    fn divert(&mut self, key: &Key, packet: &[u8], is_opening: bool) -> bool {
        if self.elsewhere.is_empty() || is_opening && self.elsewhere.remove(key) {
            return false;
        }
        self.elsewhere.contains(key).then(|| self.diverted.push(packet.to_vec())).is_some()
    }

    fn reply(&mut self, guest: GuestId, packet: Option<Vec<u8>>) {
        packet
            .into_iter()
            .for_each(|packet| guest_of(&mut self.guests, guest).outlet.queue(packet));
        self.list(guest);
    }

    #[inline]
    fn handle_segment(
        &mut self,
        guest: GuestId,
        key: &Key,
        segment: &Segment<'_>,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Dropped> {
        let own = guest_of(&mut self.guests, guest);
        let mtu = own.outlet.mtu;
        if let Some(id) = own.find(key)
            && let State::Stream(connection) = &mut self.flows[id.0 as usize].state
        {
            if !connection.is_superseded_by(segment) {
                let purse = &mut Purse { stock: &mut self.stock, own: &mut own.account };
                let result = connection.handle_segment(segment, now, purse);
                self.touch(id);
                return result;
            }
            self.remove(id, true, host);
        }
        if segment.is_opening() {
            let first = FixedState::with_seed(self.seed).hash_one(self.serials) as u32;
            let deadline = now + self.settings.connect_timeout;
            let connection = Box::new(Connection::new(*key, segment, first, mtu, deadline));
            if self.open(guest, key, State::Stream(connection), host).is_ok() {
                return Ok(());
            }
        }
        // So that a guest whose tunnel is new learns at once that its connections are gone.
        self.reply(guest, segment.reset(key));
        if segment.is_opening() { Ok(()) } else { Err(Dropped::UnknownFlow) }
    }

    fn handle_datagram(
        &mut self,
        guest: GuestId,
        key: &Key,
        (datagram, hop_limit): (&[u8], u8),
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Problem> {
        let is_ours = self.gateways.contains(&key.remote.ip());
        if hop_limit <= 1 && !is_ours {
            return Err(Problem::TimeExceeded);
        }
        let own = guest_of(&mut self.guests, guest);
        if is_ours && !own.queries.try_spend(QUERY_RATE, 1, now) {
            host.count(Dropped::TooManyFlows);
            return Ok(());
        }
        let id = match own.find(key) {
            Some(id) => id,
            None => {
                let is_brief = is_ours || key.kind == Kind::Echo;
                let timeout = if is_brief { BRIEF_TIMEOUT } else { self.settings.udp_timeout };
                let questions = is_ours.then_some(0);
                let flow = Datagrams { used_at: now, timeout, is_readable: false, questions };
                self.open(guest, key, State::Datagrams(flow), host)?
            }
        };
        if let State::Datagrams(flow) = &mut self.flows[id.0 as usize].state {
            (flow.used_at, flow.questions) = (now, flow.questions.map(|n| n.saturating_add(1)));
        }
        if !host.send(id, (hop_limit < LOW_HOP_LIMIT).then(|| hop_limit.max(2) - 1), datagram) {
            host.count(Dropped::SendFailed);
        }
        Ok(())
    }

    fn open(
        &mut self,
        guest: GuestId,
        key: &Key,
        state: State,
        host: &mut impl Host,
    ) -> Result<FlowId, Problem> {
        let own = guest_of(&mut self.guests, guest);
        let (address, [tcp, udp, echo, dns]) = (key.remote.ip(), own.counts);
        let is_ours = self.gateways.contains(&address);
        let is_full = match key.kind {
            Kind::Tcp => tcp >= self.settings.max_tcp_flows,
            Kind::Udp if is_ours => dns >= MAX_DNS_FLOWS,
            Kind::Echo if echo >= MAX_ECHO_FLOWS => true,
            _ => udp + echo >= self.settings.max_udp_flows,
        };
        if is_ours && key.remote.port() != DNS_PORT {
            return Err(Problem::ClosedPort);
        // A socket would take each of these for another address.
        } else if address.is_unspecified()
            || address.is_multicast()
            || address.to_canonical() != address
        {
            host.count(Dropped::Unsupported);
            return Err(Problem::NoRoute);
        } else if is_full {
            host.count(Dropped::TooManyFlows);
            return Err(Problem::Prohibited);
        }
        let id = FlowId(self.flows.vacant_key() as u32);
        let opened = host.open((guest, id), key.kind, (!is_ours).then_some(key.remote));
        opened.map_err(|refusal| match refusal {
            Refusal::Unreachable => Problem::NoRoute,
            Refusal::Denied | Refusal::Full => Problem::Prohibited,
        })?;
        own.flows.insert(*key, id);
        own.counts[state.class(key.kind)] += 1;
        self.serials += 1;
        self.tcp_flows += usize::from(key.kind == Kind::Tcp);
        let (key, serial, is_due, is_sender) = (*key, self.serials, false, false);
        self.flows.insert(Flow { guest, key, serial, has_socket: true, is_due, is_sender, state });
        self.touch(id);
        Ok(id)
    }
}

fn hop_limit(packet: &[u8], ip: &Ip) -> u8 {
    packet[if ip.source.is_ipv4() { 8 } else { 7 }]
}
