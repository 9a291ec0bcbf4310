//! An exit with clients on one side and a target on the other.

use std::path::Path;
use std::process::Command;

use penstock_lab::{Daemon, Host, Implementation, Program};
use serde_json::Value;

use super::{PENSTOCK, sh};

pub const TARGET: &str = "198.51.100.2";
pub const TARGET_V6: &str = "2001:db8:100::2";
pub const ALLOW_TARGET: &str = "[egress]\nallow = ['198.51.100.0/24', '2001:db8:100::/64']\n";

/// A host on which `penstock up` can run. Commands use `exit.toml` once it is written.
pub struct Exit {
    pub control: Option<Daemon>,
    pub host: Host,
}

impl Exit {
    pub fn new() -> Self {
        Self { control: None, host: Host::new().unwrap() }
    }

    #[track_caller]
    pub fn start(config: impl AsRef<str>) -> Self {
        let mut exit = Self::new();
        exit.write_config(config);
        exit.up();
        exit
    }

    pub fn write_config(&self, text: impl AsRef<str>) {
        std::fs::write(self.host.path("exit.toml"), text.as_ref()).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.host.command(PENSTOCK);
        command.args(arguments.split(' '));
        if self.host.path("exit.toml").exists() {
            command.args(["-c", "exit.toml"]);
        }
        command
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        self.host.run(&mut self.command(arguments)).unwrap()
    }

    #[track_caller]
    pub fn refusal(&self, arguments: &str) -> String {
        super::failure(&self.host, &mut self.command(arguments))
    }

    #[track_caller]
    pub fn up(&mut self) -> &mut Daemon {
        let control = self.host.spawn(&mut self.command("up")).and_then(Daemon::serving).unwrap();
        self.control.insert(control)
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        super::eventually("every role", || self.host.sh("curl -sf 127.0.0.1:9586/readyz").is_ok());
    }

    /// To the same program.
    #[track_caller]
    pub fn upgrade(&self, arguments: &str) {
        let old = self.status();
        let new: Value = self.run(format!("upgrade --json {arguments}").trim()).parse().unwrap();
        assert!(new["control_pid"] != old["control_pid"], "{new}");
        assert_eq!(self.status()["data_plane_pid"], new["data_plane_pid"]);
    }

    #[track_caller]
    pub fn wait_until_drained(&self) {
        super::eventually("the old data plane to end", || self.status()["draining"] == false);
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run("status --json")).unwrap()
    }

    pub fn metrics(&self) -> String {
        sh(&self.host, "curl -sf 127.0.0.1:9586/metrics")
    }

    pub fn log(&self) -> String {
        self.control.as_ref().unwrap().stderr()
    }

    pub fn peer(&self, name: &str) -> Value {
        let peers: Vec<Value> = serde_json::from_str(&self.run("peer list --json")).unwrap();
        peers.into_iter().find(|peer| peer["name"] == name).unwrap_or_default()
    }

    pub fn data_plane_pid(&self) -> u32 {
        self.status()["data_plane_pid"].as_u64().unwrap() as u32
    }

    /// One of each shard's counters, by its JSON pointer.
    pub fn per_shard(&self, pointer: &str) -> Vec<u64> {
        let status = self.status();
        let shards = status["shards"].as_array().unwrap().iter();
        shards.map(|shard| shard.pointer(pointer).unwrap().as_u64().unwrap()).collect()
    }

    #[track_caller]
    pub fn total(&self, role: &str, name: &str) -> u64 {
        super::total(&self.status(), role, name)
    }

    pub fn count(&self, name: &str) -> u64 {
        self.total("wireguard", name)
    }

    pub fn drops(&self, reason: &str) -> u64 {
        self.count(&format!("drops/{reason}"))
    }
}

/// Clients are 192.0.2.N on the exit's `lan` bridge, where it is 192.0.2.1. The target is beyond
/// its `wan`, and has no route back to the clients or the tunnel.
pub struct World {
    pub exit: Exit,
    pub target: Host,
    clients: u8,
}

impl World {
    pub fn without_exit() -> Self {
        let (exit, target) = (Exit::new(), Host::new().unwrap());
        sh(&exit.host, "ip link add lan type bridge; ip link set lan address 02:00:00:00:00:01");
        exit.host.configure("lan", &["192.0.2.1/24"]).unwrap();
        let (near, far) =
            (["198.51.100.1/24", "2001:db8:100::1/64"], ["198.51.100.2/24", "2001:db8:100::2/64"]);
        exit.host.connect(("wan", &near), &target, ("eth0", &far)).unwrap();
        Self { exit, target, clients: 0 }
    }

    /// Two shards, then `egress`, then a `[wireguard]` table that ends with `wireguard`.
    pub fn config(egress: &str, wireguard: &str) -> String {
        format!("shards = 2\n{egress}\n[wireguard]\nendpoint = '192.0.2.1'\n{wireguard}\n")
    }

    pub fn new() -> Self {
        Self::with(ALLOW_TARGET, "")
    }

    pub fn with(egress: &str, wireguard: &str) -> Self {
        let mut world = Self::without_exit();
        world.exit.write_config(Self::config(egress, wireguard));
        world.exit.up();
        world
    }

    /// A host on the clients' side, with no tunnel.
    pub fn neighbour(&mut self) -> Host {
        self.clients += 1;
        let (host, port) = (Host::new().unwrap(), format!("port{}", self.clients));
        let address = format!("192.0.2.{}/24", self.clients + 1);
        self.exit.host.connect((&port, &[]), &host, ("eth0", &[&address])).unwrap();
        sh(&self.exit.host, format!("ip link set {port} master lan"));
        host
    }

    /// `peer add` with these arguments, and a stock client that runs the file.
    pub fn client(&mut self, arguments: &str) -> Host {
        let file = self.exit.run(&format!("peer add {arguments}"));
        self.client_from(&file)
    }

    pub fn client_from(&mut self, file: &str) -> Host {
        let host = self.neighbour();
        stock_client(&host, file);
        host
    }
}

pub fn stock_client(host: &Host, file: &str) {
    wg_quick(host, &Program::find(Implementation::WireguardGo).unwrap().path, file);
}

pub fn wg_quick(host: &Host, implementation: &Path, file: &str) {
    std::fs::write(host.path("wg0.conf"), file).unwrap();
    // wg-quick hands the file's DNS line to `resolvconf`; this one keeps it for the test.
    let script = r#"mkdir bin; printf '#!/bin/sh\n[ "$1" = -d ] || cat > "$HOME/resolv.conf"\n' > bin/resolvconf
                    chmod +x bin/resolvconf; PATH=$HOME/bin:$PATH wg-quick up ./wg0.conf"#;
    let mut command = host.command("sh");
    command.args(["-ec", script]).env("WG_QUICK_USERSPACE_IMPLEMENTATION", implementation);
    host.run(&mut command).unwrap();
}

/// The hub is 192.0.2.1 on the bridge `lan`. Returns the target, which is alone on `wan`.
pub fn bridges(hub: &Host) -> Host {
    sh(
        hub,
        "ip link add lan address 02:00:00:00:00:01 type bridge; ip link add wan up type bridge",
    );
    hub.configure("lan", &["192.0.2.1/24"]).unwrap();
    let target = Host::new().unwrap();
    plug(hub, "wan", 2, &target);
    target
}

/// Host `number` is 192.0.2.N on the hub's `lan` bridge, or 198.51.100.N on its `wan`.
pub fn plug(hub: &Host, bridge: &str, number: u8, host: &Host) {
    let (port, lan) = (format!("{bridge}{number}"), [format!("192.0.2.{number}/24")]);
    let wan = [format!("198.51.100.{number}/24"), format!("2001:db8:100::{number}/64")];
    let addresses: Vec<_> =
        if bridge == "lan" { &lan[..] } else { &wan[..] }.iter().map(String::as_str).collect();
    hub.connect((&port, &[]), host, (bridge, &addresses)).unwrap();
    sh(hub, format!("ip link set {port} master {bridge}"));
}
