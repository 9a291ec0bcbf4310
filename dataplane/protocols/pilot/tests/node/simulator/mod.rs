//! Nodes of one or two shards and a beacon, on a seeded network with virtual time.

mod control;
mod machine;
mod network;
mod program;
mod puppet;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::time::Duration;

pub use control::{Key, Registry};
pub use machine::Machine;
pub use network::{BEACON, Network};
use penstock_pilot::node::{Order, Refusal, Settings};
use penstock_pilot::{Address, NodeId, Socket};
use penstock_primitives::simulation::for_each_seed;
pub use penstock_primitives::simulation::{millis, secs};
use penstock_primitives::{Instant, Now};
pub use program::{Client, Conn};
#[cfg(test)]
use proptest::test_runner::{Config, RngSeed};
pub use puppet::{PUPPET, Puppet, seal};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// With two shards, tunnels to the first two are not on the desk, and those to the third are.
pub const A: NodeId = NodeId(1);
pub const B: NodeId = NodeId(3);
pub const C: NodeId = NodeId(4);

pub fn endpoint(node: NodeId) -> SocketAddr {
    ([192, 0, 2, node.0 as u8], 4000).into()
}

pub fn socket(node: NodeId, port: u16) -> Socket {
    Address::backbone(node).port(port)
}

/// Every four seeds in a row give `A` and `B` each pairing of one and two shards.
pub fn simulate(seeds: u64, test: impl Fn(&mut Sim)) {
    for_each_seed(seeds, |seed| test(&mut Sim::new(seed)));
}

/// The same ones in every run. `fuzz/` has this module too, without proptest.
#[cfg(test)]
pub fn cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub struct Sim {
    seed: u64,
    pub rng: StdRng,
    pub now: Now,
    pub network: Network,
    pub registry: Registry,
    machines: BTreeMap<NodeId, Machine>,
}

impl Sim {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let now = Now { instant: Instant::default() + secs(1000), unix: secs(1_800_000_000) };
        let (network, (registry, machines)) = (Network::new(rng.random()), Default::default());
        let mut sim = Self { seed, rng, now, network, registry, machines };
        [A, B, C].into_iter().for_each(|node| sim.start(node));
        sim.pass(millis(50));
        sim
    }

    /// A public node with every service. If it was running, it loses all but its settings.
    pub fn start(&mut self, id: NodeId) {
        let identity = self.registry.register(id);
        let usual = || Settings {
            id,
            identity,
            beacon: Some(BEACON),
            is_public: true,
            encrypts: true,
            mss: 1152,
            services: vec![7, 443, 444, 1002],
            ..Settings::default()
        };
        let settings = self.machines.remove(&id).map_or_else(usual, |old| old.settings);
        let shards = 1 + (self.seed >> u8::from(id != A) & 1) as u8;
        self.machines.insert(id, Machine::new(settings, shards, self.rng.random()));
        self.configure(id, |_| {});
    }

    pub fn stop(&mut self, node: NodeId) {
        self.machines.remove(&node);
    }

    pub fn configure(&mut self, node: NodeId, change: impl FnOnce(&mut Settings)) {
        change(&mut self[node].settings);
        self.order(node, Order::Settings(self[node].settings.clone()));
    }

    /// To every shard.
    pub fn order(&mut self, node: NodeId, order: Order) {
        let now = self.now;
        (0..self[node].shards.len()).for_each(|shard| self[node].obey(shard, order.clone(), now));
    }

    /// Since the last call.
    pub fn refusals(&mut self, node: NodeId) -> Vec<(Refusal, usize)> {
        std::mem::take(&mut self[node].io.refused).into_iter().collect()
    }

    pub fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes[..]);
        bytes
    }

    pub fn pass(&mut self, span: Duration) {
        self.run(span, |_| false);
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn until(&mut self, limit: Duration, is_done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now.instant;
        assert!(self.run(limit, is_done), "not done after {limit:?}");
        self.now.instant.since(start)
    }

    fn run(&mut self, span: Duration, mut is_done: impl FnMut(&mut Self) -> bool) -> bool {
        let end = self.now.instant + span;
        loop {
            self.settle();
            if is_done(self) {
                return true;
            } else if self.now.instant == end {
                return false;
            }
            let deadlines = self.machines.values().filter_map(Machine::poll_timeout);
            let next = deadlines.chain(self.network.poll_timeout()).fold(end, Instant::min);
            self.now = self.now + next.since(self.now.instant);
        }
    }

    /// Does all that is due now.
    fn settle(&mut self) {
        while let Some((from, to, datagram)) = self.network.poll_arrival(self.now.instant) {
            match self.machines.iter_mut().find(|(node, _)| endpoint(**node) == to) {
                Some((_, machine)) => machine.receive(from, datagram, self.now),
                None => self.network.unclaimed.push((to, datagram)),
            }
        }
        for (&node, machine) in &mut self.machines {
            let is_quiet = (0..10_000).any(|_| !machine.turn(&self.registry, self.now));
            assert!(is_quiet, "node {node} is always due");
            for (to, datagram) in machine.io.outbox.drain(..) {
                self.network.send(endpoint(node), to, datagram, self.now.instant);
            }
        }
    }
}

impl Index<NodeId> for Sim {
    type Output = Machine;

    fn index(&self, node: NodeId) -> &Machine {
        &self.machines[&node]
    }
}

impl IndexMut<NodeId> for Sim {
    fn index_mut(&mut self, node: NodeId) -> &mut Machine {
        self.machines.get_mut(&node).expect("it is running")
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the run failed at {:?}", self.now.instant);
            for (node, machine) in &self.machines {
                eprintln!("node {node} refused {:?}", machine.io.refused);
            }
        }
    }
}
