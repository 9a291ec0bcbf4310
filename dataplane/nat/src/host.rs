//! What the NAT needs from outside: sockets on one side, and each guest's link on the other.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};

use penstock_packet::Segments;
use penstock_packet::icmp::Problem;
use serde::{Deserialize, Serialize};

/// Its owner's choice. Tables grow to the largest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestId(pub u32);

/// It may name another flow once its socket has been closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FlowId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    Tcp,
    Udp,
    /// Its datagrams are whole ICMP messages, whose identifier is the host's to change.
    Echo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Denied,
    Unreachable,
    Full,
}

/// What has newly become true of a socket. It is not said again until it has been false.
#[derive(Clone, Copy, Debug, Default)]
pub struct Readiness {
    pub is_readable: bool,
    pub is_writable: bool,
    /// An end or an error waits, behind any data.
    pub has_news: bool,
}

pub enum Arrival {
    Datagram(usize),
    /// From this router, with the start of the datagram that it is about.
    Error(IpAddr, Problem, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    Malformed,
    /// No socket can carry it.
    Unsupported,
    TooManyFlows,
    NoMemory,
    UnknownFlow,
    ConnectFailed,
    SendFailed,
    TimedOut,
}

/// No call waits. Each flow has one socket from `open` until `close`.
pub trait Host {
    /// With no destination, it is to the resolver. The host counts a refusal itself.
    /// A stream is writable once it has connected.
    fn open(
        &mut self,
        flow: (GuestId, FlowId),
        kind: Kind,
        destination: Option<SocketAddr>,
    ) -> Result<(), Refusal>;
    fn has_connected(&mut self, flow: FlowId) -> bool;
    fn read(&mut self, flow: FlowId, to: &mut [IoSliceMut<'_>]) -> io::Result<usize>;
    /// Stops what a stream holds for [`Host::read`] from growing, or lets it grow again.
    fn freeze(&mut self, flow: FlowId, is_frozen: bool);
    fn write(&mut self, flow: FlowId, from: &[IoSlice<'_>]) -> io::Result<usize>;
    /// Ends a stream's output. False if it has been reset.
    fn finish(&mut self, flow: FlowId) -> bool;
    /// Without a hop limit, it has the host's usual one.
    fn send(&mut self, flow: FlowId, hop_limit: Option<u8>, datagram: &[u8]) -> bool;
    fn receive(&mut self, flow: FlowId, to: &mut [u8]) -> Option<Arrival>;
    fn close(&mut self, flow: FlowId, is_reset: bool);
    fn count(&mut self, reason: Dropped);
}

pub trait Link {
    /// What it has been sent and has not passed on, in bytes.
    fn backlog(&mut self) -> usize;
    fn send(&mut self, packets: Segments<'_>);
}
