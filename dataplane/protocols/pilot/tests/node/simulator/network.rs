//! What lies between the nodes, the beacon included.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;

use penstock_pilot::NodeId;
use penstock_pilot::beacon::{self, Beacon, News};
use penstock_primitives::{Instant, Path, Placement};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{endpoint, millis};

pub const BEACON: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), 9001);
const LATENCY_MS: u64 = 5;

/// From, to, and the bytes.
pub type Datagram = (SocketAddr, SocketAddr, Vec<u8>);

pub struct Network {
    /// The chance, on each leg, of each of loss, duplication and being overtaken.
    pub faults: f64,
    pub blocked: Vec<(SocketAddr, SocketAddr)>,
    /// While there is one, it gets all that is sent.
    pub tap: Option<Vec<Datagram>>,
    /// What came to an endpoint that no node has.
    pub unclaimed: Vec<(SocketAddr, Vec<u8>)>,
    pub relayed: usize,
    travelling: BTreeMap<(Instant, u64), Datagram>,
    serial: u64,
    beacon: Beacon,
    rng: StdRng,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        let (mut beacon, rng) =
            (Beacon::new(Placement { shard: 0, shards: 1 }, seed), StdRng::seed_from_u64(seed));
        beacon.configure(&beacon::Settings { bytes_per_second: 1 << 30, ..Default::default() });
        let (faults, blocked, tap, unclaimed, relayed, travelling, serial) = Default::default();
        Self { faults, blocked, tap, unclaimed, relayed, travelling, serial, beacon, rng }
    }

    /// Blocks the direct path both ways.
    pub fn separate(&mut self, one: NodeId, other: NodeId) {
        self.blocked.extend([(endpoint(one), endpoint(other)), (endpoint(other), endpoint(one))]);
    }

    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, bytes: Vec<u8>, now: Instant) {
        self.tap.iter_mut().for_each(|tap| tap.push((from, to, bytes.clone())));
        if self.blocked.contains(&(from, to)) || self.rng.random_bool(self.faults) {
            return;
        }
        for bytes in vec![bytes; 1 + usize::from(self.rng.random_bool(self.faults))] {
            let delay = u64::from(self.rng.random_bool(self.faults)) * self.rng.random_range(1..30);
            self.serial += 1;
            self.travelling
                .insert((now + millis(LATENCY_MS + delay), self.serial), (from, to, bytes));
        }
    }

    pub fn poll_arrival(&mut self, now: Instant) -> Option<Datagram> {
        loop {
            let first = self.travelling.first_entry().filter(|first| first.key().0 <= now)?;
            let (from, to, mut bytes) = first.remove();
            if to != BEACON {
                return Some((from, to, bytes));
            }
            let (mut answers, len) = (Answers::default(), bytes.len());
            self.beacon.handle_datagrams(&mut bytes, len, Path::to(from), now, &mut answers);
            self.relayed += usize::from(answers.relay.is_some());
            let relay = answers.relay.map(|(to, range)| (to, bytes[range].to_vec()));
            for (to, bytes) in answers.sent.into_iter().chain(relay) {
                self.send(BEACON, to, bytes, now);
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.travelling.keys().next().map(|(at, _)| *at)
    }
}

#[derive(Default)]
struct Answers {
    sent: Vec<(SocketAddr, Vec<u8>)>,
    relay: Option<(SocketAddr, Range<usize>)>,
}

impl beacon::Host for Answers {
    fn send(&mut self, path: Path, datagram: &[u8]) {
        self.sent.push((path.remote, datagram.to_vec()));
    }

    fn relay(&mut self, _: NodeId, path: Path, range: Range<usize>, _: usize, skip: usize) {
        self.relay = Some((path.remote, range.start + skip..range.end));
    }

    fn hand_over(&mut self, _: u8, _: &[u8], _: Path) {
        unreachable!("the beacon has one shard");
    }

    fn share(&mut self, _: News<'_>) {}

    fn refuse(&mut self, _: beacon::Refusal, _: usize) {}
}
