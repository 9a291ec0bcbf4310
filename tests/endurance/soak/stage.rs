//! The hosts of a soak. The edge has every role that one host can have; the side has the roles that
//! need a second: a forwarder, an exit without the kernel's help, a Half-Tunnel client and a Pilot node.

use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result};
use penstock_lab::{Daemon, Host};
use serde_json::Value;

use super::{echo, patiently};
use crate::support::*;

pub const EDGE: &str = "192.0.2.1";
pub const SIDE: &str = "192.0.2.2";
/// The target, as the side reaches it.
pub const SIDE_TARGET: &str = "203.0.113.2";
pub const FORWARD_PORT: u16 = 7000;

const EDGE_CONFIG: &str = "state_dir = 'state'
shards = 2
pin = false
[egress]
allow = ['198.51.100.0/24', '2001:db8:100::/64']
resolvers = '127.0.0.1:5300'
[wireguard]
endpoint = '192.0.2.1'
[bibeam.coordinator]
url = 'https://192.0.2.1:8443'
development = true
cohort_floor = 1
rotation = '2m'
rate_limit = { register_per_ip = 6000, match_per_ip = 6000, other_per_ip = 6000 }
[bibeam.node]
coordinator = 'https://192.0.2.1:8443'
[pilot.registry]
requests_per_ip = 60000
registrations_per_ip = 60000
[pilot.beacon]
[pilot.node]
registry = '192.0.2.1'
beacon = '192.0.2.1'
socket = '1/s'
inbox_dir = 'state/inbox'
public = true
[half_tunnel.server]
upstream = 'wss://0.0.0.0:9443/up'
downstream = 'ws://0.0.0.0:9444/down'
secret = 'only for the soak'
[netbore]
listen = 'https://0.0.0.0:443'
domain = 'tunnel.test'
token_lifetime = '1d'
creates_per_minute = 6000
[aero]
listen = 'ws://192.0.2.1:8090'
api_key = 'k'
[aero.webrtc]
[http]
echo = 'ws://192.0.2.1:8090/echo'
";

const SIDE_CONFIG: &str = "state_dir = 'state'
shards = 2
pin = false
[egress]
allow = ['203.0.113.0/24']
[nat]
udp_timeout = '10s'
[wireguard]
endpoint = '192.0.2.2'
egress = 'user-space'
[bibeam.node]
coordinator_file = 'link'
roles = 'forwarder'
[pilot.node]
registry = '192.0.2.1'
beacon = '192.0.2.1'
socket = '1/s'
inbox_dir = 'state/inbox'
[half_tunnel.client]
upstream = 'wss://192.0.2.1:9443/up'
downstream = 'ws://192.0.2.1:9444/down'
ca_file = 'ca.pem'
secret = 'only for the soak'
legs = 2
[[half_tunnel.client.forward]]
listen = 7000
to = '198.51.100.2:7'
";

/// A host that runs `penstock up`, with its state on a small disk of its own.
pub struct Server {
    pub name: &'static str,
    pub address: &'static str,
    control: Mutex<Option<Daemon>>,
    /// Control's and the data plane's, when they were last asked for.
    pub known_pids: Mutex<[u32; 2]>,
    pub exit: Exit,
}

impl Server {
    fn start(name: &'static str, address: &'static str, exit: Exit, config: &str) -> Result<Self> {
        exit.host.sh("mkdir 1 state; mount -t tmpfs -o size=32m,mode=700 tmpfs state")?;
        exit.write_config(config);
        let server =
            Self { name, address, control: None.into(), known_pids: Mutex::default(), exit };
        server.up()?;
        patiently(|| server.check_ready())?;
        Ok(server)
    }

    pub fn up(&self) -> Result<()> {
        let control = self.exit.host.spawn(&mut self.exit.command("up"))?.serving()?;
        *self.control.lock().unwrap() = Some(control);
        Ok(())
    }

    pub fn run(&self, arguments: impl AsRef<str>) -> Result<String> {
        self.exit.host.run(&mut self.exit.command(arguments.as_ref()))
    }

    pub fn json(&self, arguments: impl AsRef<str>) -> Result<Value> {
        Ok(self.run(format!("{} --json", arguments.as_ref()))?.parse()?)
    }

    pub fn pids(&self) -> Result<[u32; 2]> {
        let status = self.json("status")?;
        let pid = |key: &str| {
            Ok::<_, anyhow::Error>(status[key].as_u64().context("no data plane")? as u32)
        };
        let pids = [pid("control_pid")?, pid("data_plane_pid")?];
        *self.known_pids.lock().unwrap() = pids;
        Ok(pids)
    }

    pub fn check_ready(&self) -> Result<()> {
        let answer = self.exit.host.sh("curl -sf -m 10 127.0.0.1:9586/readyz");
        answer.map(drop).with_context(|| format!("the {} is not ready", self.name))
    }
}

/// Each host but the servers and the target is named for what it is a client of.
pub struct Stage {
    /// Clients that must live through it all.
    pub programs: Vec<(&'static str, Daemon)>,
    _resolver: Daemon,
    pub servers: [Server; 2],
    pub wireguard: Host,
    pub rootless: Host,
    pub bibeam: Host,
    pub forwarder: Host,
    /// Of all the rest. It has `ca.pem`.
    pub user: Host,
    pub stranger: Host,
    _target: Host,
}

impl Stage {
    pub fn build() -> Result<Self> {
        let mut world = World::without_exit();
        let [side, wireguard, rootless, bibeam, forwarder, user, stranger] =
            std::array::from_fn(|_| world.neighbour());
        let World { exit, target, .. } = world;
        side.connect(("wan", &["203.0.113.1/24"]), &target, ("eth1", &["203.0.113.2/24"]))?;
        echo::serve(&target)?;
        echo::serve_http(&user)?;
        let _resolver = resolver::start(&exit.host);

        let edge = Server::start("edge", EDGE, exit, EDGE_CONFIG)?;
        let authority = edge.exit.host.sh("cat state/ca.pem")?;
        [&side, &user]
            .iter()
            .try_for_each(|host| std::fs::write(host.path("ca.pem"), &authority))?;
        std::fs::write(side.path("link"), edge.run("invite --node")?)?;
        let side = Server::start("side", SIDE, Exit { control: None, host: side }, SIDE_CONFIG)?;

        stock_client(&wireguard, &edge.run("peer add steady")?);
        stock_client(&rootless, &side.run("peer add steady")?);
        std::fs::write(user.path("credential"), edge.run("credential add steady")?)?;
        let link = edge.run("invite --uses 2")?;
        let start = |host: &Host, arguments: String| host.spawn(&mut penstock(host, &arguments));
        let expose = format!(
            "expose 8080 --quiet --name app --control https://{EDGE} --ca-file ca.pem --credential-file credential"
        );
        let programs = vec![
            ("join", start(&bibeam, format!("join --no-dns {link}"))?),
            ("join --hops 1", start(&forwarder, format!("join --no-dns --hops 1 {link}"))?),
            ("expose", start(&user, expose)?),
        ];
        let servers = [edge, side];
        Ok(Self {
            programs,
            _resolver,
            servers,
            wireguard,
            rootless,
            bibeam,
            forwarder,
            user,
            stranger,
            _target: target,
        })
    }

    pub fn edge(&self) -> &Server {
        &self.servers[0]
    }

    pub fn side(&self) -> &Server {
        &self.servers[1]
    }

    pub fn pids(&self) -> Result<[[u32; 2]; 2]> {
        Ok([self.edge().pids()?, self.side().pids()?])
    }

    /// For the edge's Netbore names.
    pub fn curl(&self) -> Command {
        let mut command = self.user.command("curl");
        command.args([
            "-sSf",
            "-m",
            "10",
            "--cacert",
            "ca.pem",
            "--connect-to",
            &format!("::{EDGE}:"),
        ]);
        command
    }

    /// The standard error of all that has run, the dead included.
    pub fn logs(&self) -> impl Iterator<Item = String> {
        let servers = self.servers.iter().map(|server| (server.name, &server.exit.host));
        let clients =
            [("join", &self.bibeam), ("join --hops 1", &self.forwarder), ("expose", &self.user)];
        servers.chain(clients).flat_map(|(name, host)| {
            let files = (0..).map_while(|number| {
                std::fs::read_to_string(host.path(&format!("{number}.err"))).ok()
            });
            files.flat_map(move |text| {
                Vec::from_iter(text.lines().map(|line| format!("{name}: {line}")))
            })
        })
    }
}
