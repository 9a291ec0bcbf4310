//! The beacon's relay, and its table.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use penstock_lab::{Host, PATIENCE};
use penstock_pilot::NodeId;
use penstock_pilot::beacon::limits::ENTRY_LIFE;
use penstock_pilot::beacon::wire;

use crate::Direction;
use crate::bench::Bench;
use crate::measure::Run;
use crate::network::{self, SERVER_ADDRESS};
use crate::relay::{PORT, Protocol, Rig, SOURCES};

const SINK: NodeId = NodeId(SOURCES as u32 + 1);
/// Well within what one address may claim at once.
const NODES_PER_ADDRESS: u32 = 100;

pub fn relay(bench: &Bench) -> Result<()> {
    let rig = Rig::new()?;
    // The rate is checked, and is not reached.
    let config = format!("[pilot.beacon]\nlisten = '0.0.0.0:{PORT}'\nrelay_rate = '1000Gbit'");
    let beacon = network::up(&rig.relay, &bench.ours, &config)?;
    rig.compare(bench, Nodes { discovered: None }, beacon)
}

/// Source N is node N + 1.
struct Nodes {
    discovered: Option<Instant>,
}

impl Protocol for Nodes {
    const ROLE: &str = "beacon";
    /// What a 1.18 daemon relays: 1152 bytes in an encrypted frame.
    const BULK_LEN: usize = 1231;
    const SHRINK: usize = wire::DELIVERY_SKIP;

    fn header(&self, number: usize, direction: Direction) -> Vec<u8> {
        let (from, to) = direction.order(NodeId(number as u32 + 1), SINK);
        wire::relay(from, to, b"PILS")
    }

    fn refresh(&mut self, rig: &Rig) -> Result<()> {
        if self.discovered.is_some_and(|at| at.elapsed() < ENTRY_LIFE / 2) {
            return Ok(());
        }
        self.discovered = Some(Instant::now());
        let beacon = SocketAddr::new(SERVER_ADDRESS.parse()?, PORT);
        rig.sources.iter().chain([&rig.sink]).zip(1..).try_for_each(|(socket, node)| {
            socket.set_nonblocking(false)?;
            discover(socket, beacon, NodeId(node))?;
            Ok(socket.set_nonblocking(true)?)
        })
    }
}

fn discover(socket: &UdpSocket, beacon: SocketAddr, node: NodeId) -> Result<()> {
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.send_to(&wire::discover(node), beacon)?;
    Ok(socket.recv(&mut [0; 20]).map(drop)?)
}

pub fn fill(bench: &Bench) -> Result<()> {
    let (ours, entries) = (&bench.ours, bench.idle(100_000, 1_000_000)? as u32);
    let host = Host::new()?;
    let beacon = network::up(&host, ours, "[pilot.beacon]\nlisten = '127.0.0.1:9001'")?;
    let empty_resident_bytes = beacon.resident_bytes();
    for first in (0..entries).step_by(NODES_PER_ADDRESS as usize) {
        let address = Ipv4Addr::from(0x7f01_0001 + first / NODES_PER_ADDRESS);
        let socket = host.enter(|| UdpSocket::bind((address, 0)))?;
        for node in first..entries.min(first + NODES_PER_ADDRESS) {
            discover(&socket, (Ipv4Addr::LOCALHOST, 9001).into(), NodeId(node + 1))?;
        }
    }
    // For the last of them to reach every shard's copy.
    std::thread::sleep(Duration::from_millis(100));
    let run = Run::idle(&beacon, entries as usize, empty_resident_bytes);
    let known = &network::status(&host, ours)?["beacon"]["nodes"];
    ensure!(*known == entries, "the beacon took only {known} nodes");
    bench.record(format!("a beacon with {entries} nodes"), run)
}
