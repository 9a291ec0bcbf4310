//! BiBeam networks.

mod client;
mod cohort;
mod coordinator;
mod node;

use std::process::Command;

use penstock_lab::{Daemon, Host};

use crate::support::*;

/// A coordinator at 192.0.2.1 on a bridge that clients and nodes join, and a target on a second
/// bridge that only nodes reach. Host number N is 192.0.2.N and, on the second, 198.51.100.N.
struct Network {
    coordinator: Exit,
    target: Host,
    hosts: u8,
}

impl Network {
    /// `settings` end the `[bibeam.coordinator]` table.
    fn new(settings: &str) -> Self {
        let mut coordinator = Exit::new();
        let target = bridges(&coordinator.host);
        coordinator.write_config(format!("[bibeam.coordinator]\n{settings}"));
        coordinator.up();
        Self { coordinator, target, hosts: 2 }
    }

    fn with_floor(floor: usize, rotation: &str) -> Self {
        Self::new(&format!("development = true\ncohort_floor = {floor}\nrotation = '{rotation}'"))
    }

    fn host(&mut self) -> Host {
        self.hosts += 1;
        let host = Host::new().unwrap();
        plug(&self.coordinator.host, "lan", self.hosts, &host);
        host
    }

    fn invite(&self, arguments: &str) -> String {
        self.coordinator.run(format!("invite {arguments}").trim()).trim().to_owned()
    }

    /// `settings` end the `[bibeam.node]` table.
    fn node(&mut self, settings: &str) -> Exit {
        let links = format!("'{}'", self.invite("--node"));
        self.node_of(&links, settings)
    }

    fn node_of(&mut self, links: &str, settings: &str) -> Exit {
        let mut node = Exit { control: None, host: self.host() };
        plug(&self.coordinator.host, "wan", self.hosts, &node.host);
        node.write_config(format!(
            "shards = 2\n{ALLOW_TARGET}[bibeam.node]\ncoordinator = {links}\n{settings}"
        ));
        node.up();
        wait_until_joined(&node);
        node
    }

    fn client(&mut self, arguments: &str) -> Client {
        Client::start(self.host(), arguments)
    }
}

fn wait_until_joined(node: &Exit) {
    eventually("the node to join", || {
        node.status()["node"]["coordinators"]
            .as_array()
            .unwrap()
            .iter()
            .all(|link| link["connected"] == true)
    });
}

fn number(exit: &Exit, pointer: &str) -> u64 {
    exit.status().pointer(pointer).unwrap().as_u64().unwrap()
}

fn forwarded(node: &Exit, name: &str) -> u64 {
    node.total("forwarder", name)
}

fn join(host: &Host, arguments: &str) -> Command {
    penstock(host, &format!("join {arguments}"))
}

/// A running `penstock join`.
pub struct Client {
    pub daemon: Daemon,
    pub host: Host,
}

impl Client {
    pub fn start(host: Host, arguments: &str) -> Self {
        Self { daemon: host.spawn(&mut join(&host, arguments)).unwrap(), host }
    }

    #[track_caller]
    fn expect(&mut self, words: &str, times: usize) -> &Host {
        self.daemon
            .wait_until(words, |daemon| daemon.stderr().matches(words).count() >= times)
            .unwrap();
        &self.host
    }

    #[track_caller]
    fn connected(&mut self) -> &Host {
        self.expect("Connected", 1)
    }
}
