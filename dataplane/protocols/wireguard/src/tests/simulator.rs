//! Interfaces of one or more shards on a seeded network with virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use etherparse::PacketBuilder;
use penstock_packet::{Ip, Segments};
pub use penstock_primitives::simulation::{millis, secs};
use penstock_primitives::{Instant, Now, Path, Placement};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::peer::Peer;
use crate::*;

pub const A: usize = 0;
pub const B: usize = 1;

pub fn private_key(node: usize) -> PrivateKey {
    [node as u8; 32].into()
}

/// A UDP packet between the tunnel addresses of two nodes.
pub fn packet(from: usize, to: usize, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4([10, 0, from as u8, 1], [10, 0, to as u8, 1], 64).udp(1, 2);
    builder.write(&mut packet, payload).unwrap();
    packet
}

enum Handover {
    Datagrams(Vec<u8>, usize, Path),
    Initiation(Box<Initiation>),
}

pub struct Recorder {
    pub outbox: Vec<(Path, Vec<u8>)>,
    pub delivered: Vec<Vec<u8>>,
    pub refused: BTreeMap<Refusal, usize>,
    pub handshakes: usize,
    pub cookies: usize,
    pub admits: bool,
    handovers: VecDeque<(u8, Handover)>,
    rng: StdRng,
}

impl Host for Recorder {
    fn datagrams(&mut self, path: Path, len: usize, _: usize) -> &mut [u8] {
        &mut self.outbox.push_mut((path, vec![0xee; len])).1
    }

    fn deliver(&mut self, _: PeerId, packet: &mut [u8], _: &Ip, _: usize) {
        self.delivered.push(packet.to_vec());
    }

    fn admits(&mut self, _: PeerId) -> bool {
        self.admits
    }

    fn hand_over_datagrams(&mut self, shard: u8, datagrams: &[u8], stride: usize, path: Path) {
        self.handovers.push_back((shard, Handover::Datagrams(datagrams.to_vec(), stride, path)));
    }

    fn hand_over_initiation(&mut self, shard: u8, initiation: Box<Initiation>) {
        self.handovers.push_back((shard, Handover::Initiation(initiation)));
    }

    fn entropy(&mut self) -> [u8; 32] {
        self.rng.random()
    }

    fn observe(&mut self, event: Event) {
        match event {
            Event::Refused(refusal, packets) => {
                *self.refused.entry(refusal).or_default() += packets
            }
            Event::HandshakeCompleted => self.handshakes += 1,
            Event::CookieSent => self.cookies += 1,
        }
    }
}

pub struct Node {
    pub address: SocketAddr,
    pub shards: Vec<Device>,
    pub host: Recorder,
}

impl Node {
    fn id_of(&self, node: usize) -> PeerId {
        PeerId { shard: (node % self.shards.len()) as u8, slot: (node / self.shards.len()) as u32 }
    }

    pub fn peer(&mut self, node: usize) -> &mut Peer {
        let id = self.id_of(node);
        self.shards[usize::from(id.shard)].peers[id.slot as usize].as_mut().unwrap()
    }

    pub fn refused(&self, refusal: Refusal) -> usize {
        self.host.refused.get(&refusal).copied().unwrap_or(0)
    }

    /// One turn of every shard.
    pub fn turn(&mut self, now: Now) {
        self.shards.iter_mut().for_each(|shard| shard.handle_timeout(now, &mut self.host));
        while let Some((shard, handover)) = self.host.handovers.pop_front() {
            let (shard, host) = (&mut self.shards[usize::from(shard)], &mut self.host);
            match handover {
                Handover::Datagrams(mut bytes, stride, path) => {
                    shard.handle_datagrams(&mut bytes, stride, path, now, host);
                }
                Handover::Initiation(initiation) => shard.handle_initiation(initiation, now, host),
            }
        }
    }
}

#[derive(Clone)]
pub struct Datagram {
    pub at: Duration,
    pub from: usize,
    pub source: SocketAddr,
    pub path: Path,
    pub bytes: Vec<u8>,
}

pub struct Network {
    pub nodes: Vec<Node>,
    pub now: Now,
    pub loss: f64,
    pub duplication: f64,
    /// Added at random to the millisecond that every datagram takes, which reorders them.
    pub jitter: Duration,
    /// Everything sent, lost or not.
    pub log: Vec<Datagram>,
    in_flight: BTreeMap<(Instant, u64), Datagram>,
    rng: StdRng,
}

impl Network {
    /// Nodes that do not know each other yet, with so many shards each.
    pub fn new(seed: u64, shards: &[u8]) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let now = Now { instant: Instant::default(), unix: secs(1_800_000_000) };
        let nodes = shards.iter().enumerate().map(|(node, &shards)| {
            let host = Recorder {
                outbox: Vec::new(),
                delivered: Vec::new(),
                refused: BTreeMap::new(),
                handshakes: 0,
                cookies: 0,
                admits: true,
                handovers: VecDeque::new(),
                rng: StdRng::from_rng(&mut rng),
            };
            let cookies = rng.random();
            let shards = (0..shards).map(|shard| {
                let seeds = Seeds { own: rng.random(), cookies };
                let mut device = Device::new(Placement { shard, shards }, seeds);
                device.set_private_key(Some(&private_key(node)), now);
                device
            });
            Node {
                address: ([192, 0, 2, node as u8], 51820).into(),
                shards: shards.collect(),
                host,
            }
        });
        let (nodes, log, in_flight) = (nodes.collect(), Vec::new(), BTreeMap::new());
        Self {
            nodes,
            now,
            loss: 0.0,
            duplication: 0.0,
            jitter: Duration::ZERO,
            log,
            in_flight,
            rng,
        }
    }

    /// A knows where B is; B has yet to hear from A.
    pub fn pair() -> Self {
        let mut network = Self::new(1, &[1, 1]);
        network.introduce(A, B, 0, 0);
        network.introduce(B, A, 0, 0);
        network.point(A, B);
        network
    }

    /// A pair whose handshake finished 3 ms after time zero, with nothing recorded.
    pub fn connected() -> Self {
        let mut network = Self::pair();
        network.send(A, B, b"hello");
        network.run(millis(100));
        network.send(B, A, b"hello");
        // Lets A's keepalive go, so that no timer is left but the session's expiry.
        network.run_until(secs(11));
        network.log.clear();
        network.nodes.iter_mut().for_each(|node| node.host.delivered.clear());
        network
    }

    pub fn introduce(&mut self, node: usize, other: usize, preshared: u8, keepalive: u16) {
        let settings = PeerSettings {
            public_key: private_key(other).public_key(),
            preshared_key: [preshared; 32].into(),
            persistent_keepalive_secs: NonZeroU16::new(keepalive),
        };
        let node = &mut self.nodes[node];
        let id = node.id_of(other);
        for shard in &mut node.shards {
            shard.set_peer(id, &settings, self.now);
            shard.add_route(format!("10.0.{other}.0/24").parse().unwrap(), id);
        }
    }

    /// Puts new devices in a node's place. `introduce` gives them their peers.
    pub fn upgrade(&mut self, node: usize, introduce: impl FnOnce(&mut Self)) {
        let (shards, cookies) = (self.nodes[node].shards.len() as u8, self.rng.random());
        let new = (0..shards).map(|shard| {
            let mut device =
                Device::new(Placement { shard, shards }, Seeds { own: self.rng.random(), cookies });
            device.set_private_key(Some(&private_key(node)), self.now);
            device
        });
        let new = new.collect();
        let old = std::mem::replace(&mut self.nodes[node].shards, new);
        introduce(self);
        for (old, new) in old.iter().zip(&mut self.nodes[node].shards) {
            for (id, key, activity, live) in old.export() {
                assert_eq!(new.import(&key, activity, live), Some(id));
            }
        }
    }

    pub fn point(&mut self, node: usize, other: usize) {
        let endpoint = Path::to(self.nodes[other].address);
        let node = &mut self.nodes[node];
        let id = node.id_of(other);
        node.shards[usize::from(id.shard)].set_endpoint(id, endpoint, self.now, &mut node.host);
    }

    pub fn send(&mut self, from: usize, to: usize, payload: &[u8]) {
        self.send_packet(from, to, &packet(from, to, payload));
    }

    pub fn send_packet(&mut self, from: usize, to: usize, packet: &[u8]) {
        let node = &mut self.nodes[from];
        let id = node.id_of(to);
        node.shards[usize::from(id.shard)].send(
            id,
            Segments::whole(packet),
            self.now,
            &mut node.host,
        );
    }

    /// What a node has just sent, which the network now never sees.
    pub fn intercept(&mut self, node: usize) -> Vec<Vec<u8>> {
        self.nodes[node].host.outbox.drain(..).map(|(_, bytes)| bytes).collect()
    }

    /// Hands one datagram to a random shard of a node.
    pub fn inject(&mut self, to: usize, source: SocketAddr, bytes: &[u8]) {
        self.inject_batch(to, source, bytes, bytes.len());
    }

    pub fn inject_batch(&mut self, to: usize, source: SocketAddr, bytes: &[u8], stride: usize) {
        let node = &mut self.nodes[to];
        let path = Path { local: Some(node.address.ip()), ..Path::to(source) };
        let shard = self.rng.random_range(0..node.shards.len());
        node.shards[shard].handle_datagrams(
            &mut bytes.to_vec(),
            stride,
            path,
            self.now,
            &mut node.host,
        );
    }

    pub fn elapsed(&self) -> Duration {
        self.now.instant.since(Instant::default())
    }

    pub fn run(&mut self, span: Duration) {
        self.run_until(self.elapsed() + span);
    }

    /// Jumps from one deadline or arrival to the next.
    pub fn run_until(&mut self, end: Duration) {
        let end = Instant::default() + end;
        loop {
            self.nodes.iter_mut().for_each(|node| node.turn(self.now));
            self.collect();
            let timeouts =
                self.nodes.iter().flat_map(|node| &node.shards).map(Device::poll_timeout);
            let arrival = self.in_flight.keys().next().map(|&(at, _)| at);
            let next = timeouts.chain([arrival]).flatten().min().filter(|&next| next <= end);
            self.now = self.now + next.unwrap_or(end).since(self.now.instant);
            if next.is_none() {
                return;
            }
            if arrival == next {
                let (_, datagram) = self.in_flight.pop_first().unwrap();
                if let Some(to) = self.nodes.iter().position(|n| n.address == datagram.path.remote)
                {
                    self.inject(to, datagram.source, &datagram.bytes);
                }
            }
        }
    }

    fn collect(&mut self) {
        let at = self.elapsed();
        for (from, node) in self.nodes.iter_mut().enumerate() {
            for (path, bytes) in node.host.outbox.drain(..) {
                let datagram = Datagram { at, from, source: node.address, path, bytes };
                let copies = u64::from(!self.rng.random_bool(self.loss))
                    * (1 + u64::from(self.rng.random_bool(self.duplication)));
                for copy in 0..copies {
                    let delay = millis(1) + self.rng.random_range(Duration::ZERO..=self.jitter);
                    let order = self.log.len() as u64 * 2 + copy;
                    self.in_flight.insert((self.now.instant + delay, order), datagram.clone());
                }
                self.log.push(datagram);
            }
        }
    }

    /// When, in milliseconds, a node sent messages of one length.
    pub fn times(&self, from: usize, len: usize) -> Vec<u128> {
        let sent = self.log.iter().filter(|d| d.from == from && d.bytes.len() == len);
        sent.map(|datagram| datagram.at.as_millis()).collect()
    }

    pub fn payloads(&self, node: usize) -> Vec<&[u8]> {
        self.nodes[node].host.delivered.iter().map(|packet| &packet[28..]).collect()
    }
}
