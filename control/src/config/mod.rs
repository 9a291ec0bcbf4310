//! The config file. docs/configuration.md describes every key.

mod aero;
pub mod agent;
mod bibeam;
mod half_tunnel;
mod http;
pub mod import;
mod netbore;
mod pilot;
mod pilot_node;
mod source;
mod state_dir;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod tls;
pub mod values;
mod wireguard;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use aero::Aero;
use anyhow::{Result, ensure};
pub use bibeam::{Coordinator, Node, RateLimits};
pub use http::{Http, Mount};
pub use netbore::Netbore;
use penstock_half_tunnel::ServerSettings;
use penstock_link::web::{HalfTunnelClient, Service};
use penstock_link::{Egress, MAX_SHARDS, Processor};
pub use pilot::{Beacon, Registry};
pub use pilot_node::PilotNode;
pub use source::Source;
pub use state_dir::find_state_dir;
pub use store::Etcd;
use table::Table;
use tls::read_files as read_tls;
pub use tls::{Acme, DnsCommand};

pub use wireguard::{ExitEgress, FilePeer, WireGuard};

/// The most that `[nat]` can give a guest, of each protocol.
const MAX_FLOWS: usize = 1 << 20;
const SYSTEM_FILE: &str = "/etc/penstock/penstock.toml";
const DEFAULT_ADMIN: &str = "127.0.0.1:9586";

#[derive(Debug)]
pub struct Config {
    /// `None` when everything is a default.
    pub path: Option<PathBuf>,
    pub state_dir: PathBuf,
    /// `None` keeps everything in the state directory.
    pub etcd: Option<Etcd>,
    pub shards: Option<usize>,
    pub processor: Processor,
    pub admin: Option<SocketAddr>,
    /// The first is in force, and is the second unless the store has a policy.
    pub egress: Egress,
    pub own_egress: Egress,
    pub nat: penstock_nat::Settings,
    /// `None` follows the host's own resolvers.
    pub resolvers: Option<Vec<SocketAddr>>,
    /// `None` uses our own certificate authority.
    pub tls: Option<TlsFiles>,
    pub acme: Option<Acme>,
    /// Has its defaults if the table is absent.
    pub wireguard: WireGuard,
    pub coordinator: Option<Coordinator>,
    pub node: Option<Node>,
    pub registry: Option<Registry>,
    pub beacon: Option<Beacon>,
    pub pilot_node: Option<PilotNode>,
    pub http: Http,
    pub half_tunnel_server: Option<ServerSettings>,
    pub half_tunnel_client: Option<HalfTunnelClient>,
    pub netbore: Option<Netbore>,
    pub aero: Option<Aero>,
    /// For `penstock expose`; `up` does not run it.
    pub netbore_agent: Option<agent::Agent>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Config {
    pub fn load(path: Option<&Path>) -> Result<Self> {
        Self::from_source(read(path)?.as_ref())
    }

    pub fn from_source(source: Option<&Source>) -> Result<Self> {
        match source {
            Some(source) => Self::parse(source),
            None => Ok(Self { path: None, ..Self::parse(&Source::decode(Path::new(""), b"")?)? }),
        }
    }

    pub fn parse(source: &Source) -> Result<Self> {
        wireguard::count_peers(source)?;
        let document = table::parse(source)?;
        let mut root = Table::root(source, &document);
        let state_dir = state_dir::read(&mut root)?;
        let shards = root.get("shards", |text| values::number(text, 1..=MAX_SHARDS))?;
        let processor = Processor {
            pin: root.get("pin", values::boolean)?.unwrap_or(true),
            avx512: root.get("avx512", values::boolean)?.unwrap_or(true),
            busy_poll: root.get("busy_poll", values::boolean)?.unwrap_or(false),
        };
        let (mut admin, mut egress) = (root.table("admin")?, root.table("egress")?);
        let (tls, wireguard, mut bibeam) =
            (root.table("tls")?, root.table("wireguard")?, root.table("bibeam")?);
        let mut pilot = root.table("pilot")?;
        let (http, mut half_tunnel) = (root.table("http")?, root.table("half_tunnel")?);
        let (mut netbore, aero) = (root.table("netbore")?, root.table("aero")?);
        let (nat, store) = (root.table("nat")?, root.table("store")?);
        root.finish()?;
        let nat = read_nat(nat)?;
        let agent = netbore.table("agent")?;
        let has_only_agent = agent.is_present() && netbore.finish().is_ok();
        let (tls, acme) = tls::read(tls)?;
        let (server, client) = (half_tunnel.table("server")?, half_tunnel.table("client")?);
        half_tunnel.finish()?;
        let mut http = Http::read(http)?;
        let (registry, beacon) = (pilot.table("registry")?, pilot.table("beacon")?);
        let pilot_node = pilot.table("node")?;
        pilot.finish()?;
        let (coordinator, node) = (bibeam.table("coordinator")?, bibeam.table("node")?);
        bibeam.finish()?;
        let mut wireguard = WireGuard::read(wireguard)?;

        let listen_or_off = values::or_off(values::listen_address);
        let own_egress = read_egress(&mut egress)?;
        let config = Self {
            path: Some(source.path.clone()),
            pilot_node: pilot_node.if_present(|table| PilotNode::read(table, &state_dir))?,
            state_dir,
            etcd: Etcd::read(store)?,
            shards,
            processor,
            admin: admin.get("listen", listen_or_off)?.unwrap_or(DEFAULT_ADMIN.parse().ok()),
            egress: own_egress.clone(),
            own_egress,
            resolvers: egress.list("resolvers", values::resolver)?,
            tls,
            acme,
            registry: registry.if_present(Registry::read)?,
            beacon: beacon.if_present(Beacon::read)?,
            coordinator: coordinator.if_present(Coordinator::read)?,
            node: node.if_present(|table| Node::read(table, &mut wireguard))?,
            half_tunnel_server: server
                .if_present(|table| half_tunnel::read_server(table, &mut http))?,
            half_tunnel_client: client.if_present(half_tunnel::read_client)?,
            netbore: (netbore.is_present() && !has_only_agent)
                .then(|| Netbore::read(netbore, &mut http))
                .transpose()?,
            netbore_agent: agent.if_present(agent::Agent::read)?,
            aero: aero.if_present(|table| Aero::read(table, nat, &mut http))?,
            nat,
            http,
            wireguard,
        };
        admin.finish()?;
        egress.finish()?;
        tls::check(&config).map_err(|fault| root.error("tls", fault))?;
        Ok(config)
    }

    /// A WireGuard exit is also what runs when the file asks for nothing.
    pub fn is_exit(&self) -> bool {
        let is_idle = self.coordinator.is_none()
            && self.registry.is_none()
            && self.beacon.is_none()
            && self.pilot_node.is_none()
            && self.netbore_agent.is_none()
            && !self.has_streams();
        self.wireguard.is_present || self.node.as_ref().map_or(is_idle, |node| node.is_exit)
    }

    /// There is nothing in it for `up`.
    pub fn is_only_agent(&self) -> bool {
        self.netbore_agent.is_some() && self.roles().is_empty()
    }

    pub fn netbore_domain(&self) -> Option<&str> {
        self.netbore.as_ref().map(|role| role.settings.domain.as_str())
    }

    pub fn has_wireguard_port(&self) -> bool {
        self.is_exit() || self.node.is_some()
    }

    pub fn has_data_plane(&self) -> bool {
        self.has_wireguard_port()
            || self.beacon.is_some()
            || self.pilot_node.is_some()
            || self.has_streams()
    }

    fn has_streams(&self) -> bool {
        !self.http.mounts.is_empty() || self.half_tunnel_client.is_some()
    }

    pub fn roles(&self) -> Vec<&'static str> {
        let node = self.node.as_ref();
        let roles = [
            ("wireguard", self.is_exit()),
            ("bibeam.coordinator", self.coordinator.is_some()),
            ("bibeam.exit", node.is_some_and(|node| node.is_exit)),
            ("bibeam.forwarder", node.is_some_and(|node| node.is_forwarder)),
            ("pilot.registry", self.registry.is_some()),
            ("pilot.beacon", self.beacon.is_some()),
            ("pilot.node", self.pilot_node.is_some()),
            ("half_tunnel.server", self.half_tunnel_server.is_some()),
            ("half_tunnel.client", self.half_tunnel_client.is_some()),
            ("netbore", self.netbore.is_some()),
            ("aero", self.aero.is_some()),
            (
                "http.echo",
                self.http.mounts.iter().any(|mount| mount.route.service == Service::Echo),
            ),
        ];
        roles.into_iter().filter_map(|(name, is_on)| is_on.then_some(name)).collect()
    }
}

/// One for each core that this process may use.
pub fn default_shards() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(MAX_SHARDS)
}

/// Reads `path`; without one, the system's file if there is one.
pub fn read(path: Option<&Path>) -> Result<Option<Source>> {
    path.or(Some(Path::new(SYSTEM_FILE)).filter(|path| path.exists())).map(Source::read).transpose()
}

/// The path by which another process, or this one later, reads the same file.
pub fn rereadable(path: &Path) -> Result<PathBuf> {
    let is_stream =
        ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|prefix| path.starts_with(prefix))
            || path.metadata().is_ok_and(|metadata| !metadata.is_file());
    ensure!(
        !is_stream,
        "{} cannot be read again; save the config in a file, and reload with -c FILE",
        path.display()
    );
    Ok(std::path::absolute(path)?)
}

/// A file that has only an `[egress]` table, without its `resolvers`.
pub fn read_policy(source: &Source) -> Result<Egress> {
    let document = table::parse(source)?;
    let mut root = Table::root(source, &document);
    let mut table = root.table("egress")?;
    root.finish()?;
    ensure!(table.is_present(), "{} has no [egress] table", source.path.display());
    let egress = read_egress(&mut table)?;
    table.finish().map(|()| egress)
}

fn read_egress(table: &mut Table<'_>) -> Result<Egress> {
    let remedy = |what| format!("list the open {what}, or remove the line to open all");
    let allow_ports = table.filled_list("allow_ports", values::ports, &remedy("ports"))?;
    let allow_domains = table.filled_list("allow_domains", values::domain, &remedy("domains"))?;
    Ok(Egress {
        allow_domains: allow_domains.unwrap_or_default(),
        deny_domains: table.list("deny_domains", values::domain)?.unwrap_or_default(),
        filters_dns: table.get("filter_dns", values::boolean)?.unwrap_or(true),
        allow: table.list("allow", values::range)?.unwrap_or_default(),
        deny: table.list("deny", values::range)?.unwrap_or_default(),
        allow_ports: allow_ports.unwrap_or_default(),
        deny_ports: table.list("deny_ports", values::ports)?.unwrap_or_default(),
        ..Egress::default()
    })
}

fn read_nat(mut table: Table<'_>) -> Result<penstock_nat::Settings> {
    let (usual, count) =
        (penstock_nat::Settings::default(), |text: &str| values::number(text, 0..=MAX_FLOWS));
    let settings = penstock_nat::Settings {
        max_tcp_flows: table.get("max_tcp_flows", count)?.unwrap_or(usual.max_tcp_flows),
        max_udp_flows: table.get("max_udp_flows", count)?.unwrap_or(usual.max_udp_flows),
        udp_timeout: table.get("udp_timeout", values::wait)?.unwrap_or(usual.udp_timeout),
        connect_timeout: table
            .get("connect_timeout", values::wait)?
            .unwrap_or(usual.connect_timeout),
    };
    table.finish().map(|()| settings)
}
