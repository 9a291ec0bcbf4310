//! A NAT with sockets in memory, on virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::net::SocketAddr;
use std::time::Duration;

use penstock_nat::*;
use penstock_packet::{Ip, Segments};
use penstock_primitives::Instant;

pub const READY: Readiness = Readiness { is_readable: true, is_writable: true, has_news: false };

#[derive(Default)]
pub struct Socket {
    pub destination: Option<SocketAddr>,
    pub is_refused: bool,
    /// What the far side has sent, and how that ends.
    pub input: VecDeque<u8>,
    pub end: Option<Result<(), ErrorKind>>,
    pub output: Vec<u8>,
    /// How much more the far side takes for now.
    pub room: usize,
    pub is_finished: bool,
    pub is_frozen: bool,
    pub sent: Vec<Vec<u8>>,
    pub arrivals: VecDeque<Vec<u8>>,
}

#[derive(Default)]
pub struct Sockets {
    pub open: BTreeMap<FlowId, Socket>,
    /// Each with whether it was reset.
    pub closed: Vec<(Socket, bool)>,
    pub drops: Vec<Dropped>,
}

impl Sockets {
    pub fn get(&mut self, flow: FlowId) -> &mut Socket {
        self.open.get_mut(&flow).expect("it is open")
    }
}

impl Host for Sockets {
    fn open(
        &mut self,
        (_, flow): (GuestId, FlowId),
        _: Kind,
        destination: Option<SocketAddr>,
    ) -> Result<(), Refusal> {
        assert!(self.open.insert(flow, Socket { destination, ..Socket::default() }).is_none());
        Ok(())
    }

    fn has_connected(&mut self, flow: FlowId) -> bool {
        !self.get(flow).is_refused
    }

    fn read(&mut self, flow: FlowId, to: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let socket = self.get(flow);
        match socket.input.make_contiguous().len() {
            0 => Ok(socket.end.unwrap_or(Err(ErrorKind::WouldBlock)).map(|()| 0)?),
            _ => to.iter_mut().map(|slice| socket.input.read(slice)).sum(),
        }
    }

    fn freeze(&mut self, flow: FlowId, is_frozen: bool) {
        self.get(flow).is_frozen = is_frozen;
    }

    fn write(&mut self, flow: FlowId, from: &[IoSlice<'_>]) -> io::Result<usize> {
        let socket = self.get(flow);
        assert!(!socket.is_finished);
        if let Some(Err(kind)) = socket.end {
            return Err(kind.into());
        }
        let len = from.iter().map(|slice| slice.len()).sum::<usize>().min(socket.room);
        socket.output.extend(from.iter().flat_map(|slice| slice.iter()).take(len));
        socket.room -= len;
        if len == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(len) }
    }

    fn finish(&mut self, flow: FlowId) -> bool {
        !std::mem::replace(&mut self.get(flow).is_finished, true)
    }

    fn send(&mut self, flow: FlowId, _: Option<u8>, datagram: &[u8]) -> bool {
        self.get(flow).sent.push(datagram.into());
        true
    }

    fn receive(&mut self, flow: FlowId, to: &mut [u8]) -> Option<Arrival> {
        let datagram = self.get(flow).arrivals.pop_front()?;
        to[..datagram.len()].copy_from_slice(&datagram);
        Some(Arrival::Datagram(datagram.len()))
    }

    fn close(&mut self, flow: FlowId, is_reset: bool) {
        self.closed.push((self.open.remove(&flow).unwrap(), is_reset));
    }

    fn count(&mut self, reason: Dropped) {
        self.drops.push(reason);
    }
}

struct Wire(Vec<Vec<u8>>, usize);

impl Link for Wire {
    fn backlog(&mut self) -> usize {
        self.1
    }

    fn send(&mut self, mut packets: Segments<'_>) {
        while let Some(run) = packets.run() {
            assert!(run.len <= 1500);
            packets.write_next(self.0.push_mut(vec![0; run.len]));
            self.1 += run.len;
        }
    }
}

pub struct Rig {
    pub nat: Nat,
    pub sockets: Sockets,
    pub now: Instant,
}

impl Rig {
    pub fn new(seed: u64) -> Self {
        let mut nat = Nat::new(seed);
        nat.gateways = lan::GATEWAYS.into();
        Self { nat, sockets: Sockets::default(), now: Instant::default() }
    }

    pub fn input(&mut self, guest: u32, packet: &[u8]) {
        if let Some(ip) = Ip::parse(packet) {
            self.nat.handle_packet(
                (GuestId(guest), 1500),
                (packet, &ip),
                self.now,
                &mut self.sockets,
            );
        }
    }

    /// Ends a turn, and returns what the guests are sent.
    pub fn turn(&mut self) -> Vec<Vec<u8>> {
        self.nat.handle_timeout(self.now);
        let (mut wire, mut waiting) = (Wire(Vec::new(), 0), Vec::new());
        while let Some(guest) = self.nat.poll_due() {
            wire.1 = 0;
            waiting.extend(
                self.nat.flush(guest, self.now, &mut self.sockets, &mut wire).then_some(guest),
            );
        }
        waiting.into_iter().for_each(|guest| self.nat.handle_room(guest));
        wire.0
    }

    /// With no word from any guest.
    pub fn pass(&mut self, span: Duration) -> Vec<Vec<u8>> {
        let (until, mut packets) = (self.now + span, self.turn());
        while self.now < until {
            self.now = self.nat.poll_timeout().unwrap_or(until).clamp(self.now, until);
            packets.extend(self.turn());
        }
        packets
    }
}
