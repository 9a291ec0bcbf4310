//! Pilot among real 1.18 daemons and `pilotctl`, in a namespace with only loopback.

mod drivers;
mod network;
mod node;
mod vectors;

use penstock_lab::pilot::{self, Driver};
use penstock_lab::{Daemon, Host};
use penstock_pilot::NodeId;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::support::*;

const ONE: &str = "0:0000.0000.0001";
const TWO: &str = "0:0000.0000.0002";
const NO_DIRECT_PATH: &str = "nft 'table inet wall { chain in { type filter hook input priority 0; udp sport 4001-4009 udp dport 4001-4009 drop; }; }'";

/// `registry` and `beacon` end their tables.
fn network(registry: &str, beacon: &str) -> Exit {
    Exit::start(format!(
        "shards = 2\n[pilot.registry]\nlisten = '127.0.0.1:9000'\n{registry}\n[pilot.beacon]\nlisten = '127.0.0.1:9001'\n{beacon}"
    ))
}

fn relayed(exit: &Exit, name: &str) -> u64 {
    exit.total("beacon", name)
}

/// Node `number`, if they are first started in that order.
struct Node<'a> {
    host: &'a Host,
    number: u8,
    daemon: Daemon,
}

impl<'a> Node<'a> {
    /// Pilot's own daemon.
    fn start(host: &'a Host, number: u8, flags: &str) -> Self {
        Self::check(host, number, pilot::start_daemon(host, number, flags).unwrap())
    }

    /// With two shards, so that a peer with an odd id has its tunnel away from the drivers.
    fn ours(host: &'a Host, number: u8, keys: &str) -> Self {
        let config = format!("shards = 2\n{}{keys}", pilot::config(number));
        Self::check(
            host,
            number,
            pilot::start_ours(host, number, PENSTOCK.as_ref(), &config).unwrap(),
        )
    }

    fn check(host: &'a Host, number: u8, daemon: Daemon) -> Self {
        let node = Self { host, number, daemon };
        assert_eq!(node.run("info")["node_id"], number);
        node
    }

    fn driver(&self) -> Driver {
        Driver::connect(self.host, self.number).unwrap()
    }

    /// For one of ours.
    #[track_caller]
    fn penstock(&self, arguments: &str) -> String {
        sh(self.host, format!("{PENSTOCK} {arguments} -c {}.toml", self.number))
    }

    fn status(&self) -> Value {
        self.penstock("status --json").parse().unwrap()
    }

    fn drops(&self, reason: &str) -> u64 {
        total(&self.status(), "pilot", &format!("drops/{reason}"))
    }

    fn pilotctl(&self, arguments: &str) -> Result<String, String> {
        let mut command = pilot::command(self.host, self.number, "pilotctl").unwrap();
        command.env("PILOT_ADMIN_TOKEN", "secret").args(arguments.split(' '));
        self.host.run(&mut command).map_err(|error| error.to_string())
    }

    fn attempt(&self, arguments: &str) -> Result<Value, String> {
        let output = self.pilotctl(&format!("--json {arguments}"))?;
        Ok(output.parse::<Value>().map_err(|_| output.clone())?["data"].take())
    }

    #[track_caller]
    fn run(&self, arguments: &str) -> Value {
        self.attempt(arguments).unwrap()
    }

    fn reaches(&self, name: &str) -> bool {
        self.attempt(&format!("send {name} 7 --data hello --timeout 15s"))
            .is_ok_and(|answer| answer["response"] == "hello")
    }

    #[track_caller]
    fn exercise(&self, other: &Self, name: &str) {
        eventually("an echo", || self.reaches(name));
        assert_contains(&self.run(&format!("ping {name} --count 1")).to_string(), "rtt_ms");
        assert_eq!(self.run(&format!("bench {name} 2"))["recv_bytes"], 2 << 20);
        assert_contains(
            &self.run(&format!("send-message {name} --data hello")).to_string(),
            "ACK TEXT 5 bytes",
        );

        let bytes: Vec<u8> =
            StdRng::seed_from_u64(self.number.into()).random_iter().take(500_000).collect();
        std::fs::write(self.host.path("gift.bin"), &bytes).unwrap();
        self.run(&format!("send-file {name} gift.bin"));
        sh(
            self.host,
            format!(
                "cmp gift.bin {0}/.pilot/received/gift*; rm {0}/.pilot/received/gift*",
                other.number
            ),
        );
        assert_contains(&other.pilotctl("inbox").unwrap(), "hello");
    }
}
