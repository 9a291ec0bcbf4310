//! Several machines on one etcd.

mod bibeam;
mod exits;
mod pilot;
mod proof;
mod store;

use penstock_lab::etcd::Etcd;
use penstock_lab::{Daemon, Host};
use serde_json::Value;

use crate::bibeam::Client as Member;
use crate::support::*;

const COORDINATOR: &str = "[bibeam.coordinator]\nurl = 'https://coordinator.test:8443'\n";

/// Machine N is 192.0.2.N on a bridge that clients join, and 198.51.100.N on one with the target.
/// The hub is 192.0.2.1.
struct Site {
    hub: Host,
    target: Host,
    hosts: u8,
}

impl Site {
    fn new() -> Self {
        let hub = Host::new().unwrap();
        Self { target: bridges(&hub), hub, hosts: 2 }
    }

    /// The first is number 3. `coordinator.test` leads to the machines of these numbers.
    fn host(&mut self, coordinators: &[u8]) -> Host {
        self.hosts += 1;
        let host = Host::new().unwrap();
        plug(&self.hub, "lan", self.hosts, &host);
        let names =
            coordinators.iter().map(|number| format!("192.0.2.{number} coordinator.test\n"));
        std::fs::write(host.path("hosts"), String::from_iter(names)).unwrap();
        sh(&host, "mount --bind hosts /etc/hosts");
        host
    }

    fn machines<const N: usize>(&mut self) -> [Exit; N] {
        let numbers = Vec::from_iter((1..=N as u8).map(|step| self.hosts + step));
        std::array::from_fn(|_| {
            let host = self.host(&numbers);
            plug(&self.hub, "wan", self.hosts, &host);
            Exit { control: None, host }
        })
    }

    /// One member, on the hub.
    fn etcd(&self) -> Etcd {
        Etcd::start(&[(&self.hub, "192.0.2.1")]).unwrap()
    }

    fn stock_client(&mut self, file: &str) -> Host {
        let host = self.host(&[]);
        stock_client(&host, file);
        host
    }

    fn member(&mut self, coordinators: &[u8], link: &str) -> Member {
        Member::start(self.host(coordinators), link.trim())
    }
}

impl Member {
    fn connections(&self) -> usize {
        self.daemon.stderr().matches("Connected").count()
    }

    /// The number of the machine by which its traffic leaves.
    #[track_caller]
    fn exit(&self, site: &Site) -> usize {
        eventually("a tunnel", || self.connections() > 0);
        let source = traffic::tcp(&self.host, &site.target, TARGET, 1 << 16).to_string();
        source.rsplit_once('.').unwrap().1.parse().unwrap()
    }
}

fn up(machine: &mut Exit, config: impl AsRef<str>) {
    machine.write_config(format!("shards = 1\n{}", config.as_ref()));
    machine.control = Some(machine.host.spawn(&mut machine.command("up")).unwrap());
    eventually("it to serve", || machine.host.run(&mut machine.command("status")).is_ok());
}

/// The position of the only one that leads, once there is just one.
#[track_caller]
fn leader(role: &str, statuses: impl Fn() -> Vec<Value>) -> usize {
    let find = || {
        let leaders = Vec::from_iter(
            statuses().iter().map(|status| status["fleet"]["leaders"][role].clone()),
        );
        let is_agreed = leaders.iter().filter(|leader| **leader == "here").count() == 1;
        leaders.iter().position(|leader| *leader == "here").filter(|_| is_agreed)
    };
    penstock_lab::wait_for("one leader", find).unwrap()
}
