//! Small packets between many peers and a socket on the server. Every server is a plain interface.

use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use penstock_lab::{Daemon, Host, Implementation, Interface, Program};

use super::crowd::{self, Crowd, SINK, Turns};
use crate::bench::{Bench, counted};
use crate::load::datagrams::{self, Frames, Load, Pace, RATE};
use crate::load::{Direction, pattern};
use crate::measure::{Entrant, Run, Unit};
use crate::network::{self, SERVER_ADDRESS};

const PAYLOAD_LEN: usize = 64;
const PEERS: usize = 1000;
/// wireguard-go takes no more.
const MAX_PEERS: usize = 1 << 16;
const SCALE: [usize; 4] = [1, 100, 10_000, 100_000];
/// Half of a TUN device's queue.
const FULL_SPEED: Pace = Pace::Window(256, Unit::Packets);

struct Rig {
    crowd: Crowd,
    sink: UdpSocket,
    daemon: Daemon,
    hosts: (Host, Host),
}

impl Rig {
    fn new(program: &Program, peers: usize) -> Result<Self> {
        let (client, server) = network::pair()?;
        let Interface { daemon, public_key } =
            Interface::start(&server, program, &[&format!("{}/8", SINK.0)])?;
        let entry = |number| {
            let (key, address) = (crowd::public_key(number), crowd::address(number));
            format!("[Peer]\nPublicKey = {key}\nAllowedIPs = {address}\n")
        };
        std::fs::write(server.path("peers.conf"), String::from_iter((0..peers).map(entry)))?;
        server.sh("wg addconf wg0 peers.conf")?;
        let (crowd, sink) =
            (Crowd::new(&client, peers, public_key)?, datagrams::socket(&server, SINK.into())?);
        Ok(Self { crowd, sink, daemon, hosts: (client, server) })
    }

    fn measure(&mut self, bench: &Bench, direction: Direction, pace: Pace) -> Result<Run> {
        self.crowd.connect()?;
        let (Crowd { clients, sockets }, message_len) = (&mut self.crowd, payload_len(bench));
        let flows = &mut Turns::new(clients, (sockets, &self.sink), direction, message_len);
        let (_, receivers) = direction.order(&sockets[..], std::slice::from_ref(&self.sink));
        let load = Load { flows, receivers, message_len, pace };
        let run = load.measure(&[&self.daemon], bench.duration);
        if direction == Direction::Download {
            self.crowd.send_keepalives();
        }
        run
    }

    /// The same messages between as many sockets, beside the tunnel.
    fn ceiling(&self, bench: &Bench, direction: Direction, pace: Pace) -> Result<Run> {
        let bind =
            |host, address: &str| datagrams::socket(host, SocketAddr::new(address.parse()?, 0));
        let sources = self.crowd.sockets.iter().map(|_| bind(&self.hosts.0, "192.0.2.2"));
        let (sources, sink) =
            (sources.collect::<Result<Vec<_>>>()?, [bind(&self.hosts.1, SERVER_ADDRESS)?]);
        let message_len = payload_len(bench);
        let flows = &mut Frames::new(1, message_len, message_len);
        for source in &sources {
            let (from, to) = direction.order(source, &sink[0]);
            flows.add(from, to.local_addr()?, &pattern::message(message_len))?;
        }
        let (_, receivers) = direction.order(&sources[..], &sink[..]);
        Load { flows, receivers, message_len, pace }.measure(&[], bench.duration)
    }
}

fn payload_len(bench: &Bench) -> usize {
    bench.options.size.unwrap_or(PAYLOAD_LEN)
}

/// `setups` are the entrants' programs, each with its number of peers. An entrant after them is
/// the ceiling.
fn run(
    bench: &Bench,
    name: &str,
    pace: Pace,
    entrants: &[Entrant],
    setups: impl IntoIterator<Item = (Program, usize)>,
) -> Result<()> {
    let build = |((program, peers), entrant): ((Program, usize), &Entrant)| {
        Rig::new(&program, peers)
            .with_context(|| format!("{} could not be set up", entrant.program))
    };
    let mut rigs = setups.into_iter().zip(entrants).map(build).collect::<Result<Vec<_>>>()?;
    for direction in bench.variations(bench.directions()) {
        let name = format!("{name}, {} B, {direction}", payload_len(bench));
        bench.compare(name, entrants, |at| match rigs.get_mut(at) {
            Some(rig) => rig.measure(bench, direction, pace),
            None => rigs[0].ceiling(bench, direction, pace),
        })?;
    }
    Ok(())
}

fn beside_peers(bench: &Bench, pace: Pace) -> Result<()> {
    let (programs, peers) = (super::programs(bench), bench.peers(PEERS, MAX_PEERS)?);
    let name = match pace {
        Pace::Rate(rate) => format!("{} at {rate} packets/s", counted(peers, "peer")),
        Pace::Window(..) => counted(peers, "peer"),
    };
    let entrants = super::entrants(&programs);
    run(bench, &name, pace, &entrants, programs.into_iter().map(|program| (program, peers)))
}

pub fn compare(bench: &Bench) -> Result<()> {
    beside_peers(bench, FULL_SPEED)
}

pub fn paced(bench: &Bench) -> Result<()> {
    beside_peers(bench, Pace::Rate(bench.options.rate.unwrap_or(RATE)))
}

pub fn scale(bench: &Bench) -> Result<()> {
    let most = bench.options.peers.unwrap_or(SCALE[3]);
    let counts = Vec::from_iter(SCALE.into_iter().filter(|count| *count < most).chain([most]));
    let mut entrants =
        Vec::from_iter(counts.iter().map(|count| bench.entrant(&counted(*count, "peer"))));
    // One peer's packets can be merged, so it is no measure for the others.
    if let Some(second) = entrants.get_mut(1) {
        *second = second.clone().baseline();
    }
    run(
        bench,
        "scale",
        FULL_SPEED,
        &entrants,
        counts.into_iter().map(|count| (bench.ours.clone(), count)),
    )
}

pub fn shards(bench: &Bench) -> Result<()> {
    let (peers, counts) = (bench.peers(PEERS, SCALE[3])?, [bench.shards().max(2), 1]);
    let [several, one] = counts.map(|count| bench.entrant(&counted(count, "shard")));
    let setups = counts.map(|count| {
        let implementation = Implementation::Penstock { shards: Some(count) };
        (Program { implementation, ..bench.ours.clone() }, peers)
    });
    let name = format!("shards, {}", counted(peers, "peer"));
    run(bench, &name, FULL_SPEED, &[several, one.baseline()], setups)
}
