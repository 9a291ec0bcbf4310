//! What all the shards share.

use std::net::IpAddr;

use penstock_primitives::Seats;

use crate::names::Names;
use crate::web::aero::Holder;
use crate::{dns, net};

/// Descriptors that sockets leave for everything else, or a quarter of them if that is less.
pub const SPARE_FILES: u64 = 1024;

/// Whose share of a limit a flow or a query takes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Client {
    Address(IpAddr),
    Peer(u64),
}

#[derive(Clone)]
pub struct Commons {
    /// Each source's connections, and under `None` all sockets.
    pub seats: Seats,
    pub max_sockets: usize,
    /// The NATs' datagram sockets, each of which takes one of the host's ports.
    pub ports: Seats,
    pub flows: Seats<Client>,
    pub tunnels: Seats<Holder>,
    pub resolver: net::Resolver,
    pub dns: dns::Desk,
}

impl Commons {
    pub fn new(dns: dns::Desk, names: Names) -> Self {
        let files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let files = files.unwrap_or(u64::MAX);
        let max_sockets = (files - SPARE_FILES.min(files / 4)).try_into().unwrap_or(usize::MAX);
        let (seats, ports, flows, tunnels) = Default::default();
        let resolver = net::Resolver::new(names);
        Self { seats, max_sockets, ports, flows, tunnels, resolver, dns }
    }
}
