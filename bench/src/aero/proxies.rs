//! A guest behind a proxy, which reaches a target on a third host.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::Path;

use anyhow::Result;
use penstock_lab::aero::{self, Guest, PAGE_PORT, Transport};
use penstock_lab::{Daemon, Host, Program};

use crate::load::stream::{self, Ends};
use crate::measure::Entrant;
use crate::network::{self, TARGET};
use crate::report::Role;

pub const PROXY: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 1), 8090));
/// A TAP device drops what it has no room for, where a NIC would make its sender wait. pasta
/// stalls for seconds after such a loss.
const LENGTHEN_QUEUE: &str = "ip link set tap0 txqueuelen 32000";

#[derive(Clone, Copy)]
pub enum Peer {
    Slirp4netns,
    Pasta,
}

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Slirp4netns => "slirp4netns",
            Self::Pasta => "pasta",
        }
    }
}

pub struct Proxy {
    pub daemon: Daemon,
    /// Ours has a TAP device on a host of its own. A peer makes one on the client.
    guest: Option<Guest>,
    client: Host,
    target: Host,
    _server: Host,
}

/// `settings` end the `[aero]` table.
pub fn start(server: &Host, program: &Program, settings: &str) -> Result<Daemon> {
    let (address, egress) = (PROXY.ip(), format!("[egress]\nallow = '{TARGET}'"));
    let origins = format!("allowed_origins = ['http://{PROXY}', 'http://{address}:{PAGE_PORT}']");
    let aero = format!("[aero]\nlisten = 'ws://{PROXY}'\nauth = 'none'\n{origins}");
    network::up(server, program, &format!("pin = false\n{egress}\n{aero}\n{settings}"))
}

fn target_of(server: &Host) -> Result<Host> {
    let target = network::beyond(server)?;
    server.sh(format!("ip route add default via {TARGET}")).map(|_| target)
}

impl Proxy {
    /// Without a transport, the harness itself is the client.
    pub fn ours(program: &Program, transport: Option<Transport>) -> Result<Self> {
        let ((client, server), mut guest) = (network::pair()?, Guest::new()?);
        let (target, daemon) = (target_of(&server)?, start(&server, program, "[aero.webrtc]")?);
        client.sh(format!("ip route add default via {}", PROXY.ip()))?;
        match transport {
            None => guest.attach(client.enter(|| aero::dial(PROXY, "/l2"))?, 0.0)?,
            Some(transport) => guest.attach_browser(&client, (&server, PROXY), transport)?,
        }
        guest.configure()?;
        if transport.is_none() {
            guest.host.sh(LENGTHEN_QUEUE)?;
        }
        Ok(Self { daemon, guest: Some(guest), client, target, _server: server })
    }

    pub fn peer(peer: Peer, path: &Path) -> Result<(Entrant, Self)> {
        let (client, server) = (Host::new()?, Host::new()?);
        // pasta gives up the right to open another process's files before it looks.
        let (target, namespace) = (target_of(&server)?, "/run/guest");
        server.sh(format!(
            "touch {namespace}; mount --no-canonicalize --bind {} {namespace}",
            client.namespace()
        ))?;
        let arguments = match peer {
            Peer::Slirp4netns => {
                format!("--configure --mtu=1500 --netns-type=path {namespace} tap0")
            }
            Peer::Pasta => format!(
                "--foreground --runas 0 --ipv4-only --config-net --mtu 1500 --address 10.0.2.15 --netmask 24 \
                 --gateway 10.0.2.2 --no-map-gw --ns-ifname tap0 -t none -u none -T none -U none \
                 --no-netns-quit --netns {namespace}"
            ),
        };
        let mut daemon = server.spawn(server.command(path).args(arguments.split(' ')))?;
        daemon.wait_until("it gave the guest a route", |_| {
            client.sh("ip route").is_ok_and(|routes| routes.contains("default"))
        })?;
        let version = server.run(server.command(path).arg("--version"))?;
        let version = version.lines().next().unwrap_or_default().replace(peer.name(), "");
        let mut version = version.trim().trim_start_matches("version ").to_owned();
        // Debian's pasta does not know its own.
        if version.contains("unknown") {
            version = server.sh("dpkg-query -Wf '${Version}' passt").unwrap_or(version);
        }
        client.sh(LENGTHEN_QUEUE)?;
        let proxy = Self { daemon, guest: None, client, target, _server: server };
        Ok((Entrant::new(Role::Peer, peer.name(), &version), proxy))
    }

    fn guest(&self) -> &Host {
        self.guest.as_ref().map_or(&self.client, |guest| &guest.host)
    }

    pub fn connect(&self, count: usize) -> Result<Vec<Ends>> {
        stream::connect(self.guest(), (&self.target, TARGET.into()), count)
    }
}
