//! The `[wireguard]` table.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;

use anyhow::{Error, Result};
use ipnet::IpNet;
use penstock_link::{Limits, MAX_PEERS, Peer};
use penstock_wireguard::PrivateKey;
use serde::{Deserialize, Serialize};

use super::Source;
use super::table::Table;
use super::values::{self, HostPort, Parsed};
use crate::host;
use crate::wireguard::DEFAULT_MTU;

const DEFAULT_PORT: u16 = 51820;
const DEFAULT_ADDRESSES: [&str; 2] = ["10.77.0.1/16", "fd70:656e:7374::1/64"];

/// How an exit's traffic leaves the host.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ExitEgress {
    Kernel,
    UserSpace,
}

const EGRESSES: [(&str, Option<ExitEgress>); 3] = [
    ("auto", None),
    ("kernel", Some(ExitEgress::Kernel)),
    ("user-space", Some(ExitEgress::UserSpace)),
];

#[derive(Debug)]
pub struct WireGuard {
    /// Whether the file has the table.
    pub is_present: bool,
    pub listen: SocketAddr,
    pub endpoint: Option<HostPort>,
    /// `None` is the kernel's, if this process may make an interface.
    pub egress: Option<ExitEgress>,
    pub interface: String,
    /// The exit's own addresses, each with the prefix length of its clients' network. IPv4 first.
    pub addresses: Vec<IpNet>,
    pub mtu: u16,
    /// What client files name. `None` names the exit itself.
    pub dns: Option<Vec<IpAddr>>,
    /// `None` uses the one in the store.
    pub private_key: Option<PrivateKey>,
    pub peers: Vec<FilePeer>,
}

#[derive(Clone, Debug)]
pub struct FilePeer {
    pub name: String,
    /// Without its endpoint, which may have to be looked up.
    pub peer: Peer,
    pub endpoint: Option<HostPort>,
    pub line: usize,
}

impl WireGuard {
    pub(super) fn read(mut table: Table<'_>) -> Result<Self> {
        let remedy = "give the exit an address, such as \"10.77.0.1/16\"";
        let mut addresses = table.filled_list("addresses", gateway, remedy)?.unwrap_or_else(|| {
            let defaults = DEFAULT_ADDRESSES.iter().filter_map(|text| gateway(text).ok());
            defaults.filter(|address| address.addr().is_ipv4() || host::has_ipv6()).collect()
        });
        addresses.sort_by_key(|address| address.addr().is_ipv6());
        let config = Self {
            is_present: table.is_present(),
            listen: table
                .get("listen", values::listen_address)?
                .unwrap_or(host::any_address(DEFAULT_PORT)),
            endpoint: table.get("endpoint", HostPort::parse)?,
            egress: table.get("egress", |text| values::choice(text, &EGRESSES))?.flatten(),
            interface: table
                .get("interface", values::interface_name)?
                .unwrap_or("penstock0".into()),
            addresses,
            mtu: table.get("mtu", values::mtu)?.unwrap_or(DEFAULT_MTU),
            dns: table.list("dns", values::address)?,
            private_key: table.secret("private_key", "private_key_file", values::key)?,
            peers: read_peers(table.tables("peer")?)?,
        };
        table.finish()?;
        Ok(config)
    }

    pub fn client_dns(&self) -> Vec<IpAddr> {
        self.dns.clone().unwrap_or_else(|| vec![self.addresses[0].addr()])
    }
}

pub(super) fn gateway(text: &str) -> Parsed<IpNet> {
    let address = values::interface_address(text)?;
    let is_edge = address.addr().is_ipv4()
        && address.prefix_len() < 31
        && [address.network(), address.broadcast()].contains(&address.addr());
    if is_edge
        || address.prefix_len() < 8
        || address.addr().is_loopback()
        || address.addr().is_multicast()
    {
        return Err(format!(
            "{text:?} is not a host's address in a network of /8 or smaller, such as \"10.77.0.1/16\""
        ));
    }
    Ok(address)
}

/// Refuses too many peers by their headings, since parsing them all takes gigabytes.
pub(super) fn count_peers(source: &Source) -> Result<()> {
    let is_heading = |line: &str| {
        let name = line.trim_start().strip_prefix("[[").and_then(|rest| rest.split_once(']'));
        name.is_some_and(|(name, _)| name.split('.').map(str::trim).eq(["wireguard", "peer"]))
    };
    let mut headings = (1..).zip(source.text.lines()).filter(|(_, line)| is_heading(line));
    headings.nth(MAX_PEERS).map_or(Ok(()), |(line, _)| Err(too_many_peers(source, line)))
}

/// `line` is that of the first for which there is no room.
pub(super) fn too_many_peers(source: &Source, line: usize) -> Error {
    source.error_on(line, format_args!("an exit holds at most {MAX_PEERS} peers; remove some"))
}

fn read_peers(tables: Vec<Table<'_>>) -> Result<Vec<FilePeer>> {
    // Inline tables have no headings to count.
    if let Some(extra) = tables.get(MAX_PEERS) {
        return Err(too_many_peers(extra.source, extra.line));
    }
    let (mut names, mut keys, mut ranges) = (HashMap::new(), HashMap::new(), HashMap::new());
    let mut peers = Vec::with_capacity(tables.len());
    for mut table in tables {
        let entry = read_peer(&mut table)?;
        let taken = |key, what: &dyn std::fmt::Display, line| {
            table.error(
                key,
                format_args!("the peer on line {line} has {what} too; give each peer its own"),
            )
        };
        if let Some(line) = keys.insert(entry.peer.public_key, entry.line) {
            return Err(taken("public_key", &"this key", line));
        } else if let Some(line) = names.insert(entry.name.clone(), entry.line) {
            return Err(taken("name", &"this name", line));
        }
        for range in &entry.peer.allowed_ips {
            if let Some(line) = ranges.insert(*range, entry.line) {
                return Err(taken("allowed_ips", range, line));
            }
        }
        peers.push(entry);
    }
    Ok(peers)
}

fn read_peer(table: &mut Table<'_>) -> Result<FilePeer> {
    let name = table.get("name", values::peer_name)?;
    let public_key = table.get("public_key", values::key)?;
    let preshared_key =
        table.secret("preshared_key", "preshared_key_file", values::key)?.unwrap_or_default();
    let mut allowed_ips = table.list("allowed_ips", values::range)?.unwrap_or_default();
    let endpoint = table.get("endpoint", HostPort::parse_with_port)?;
    let persistent_keepalive_secs =
        table.get("persistent_keepalive", values::keepalive)?.and_then(NonZeroU16::new);
    let limits = Limits {
        bytes_per_second: table.get("rate", values::rate)?,
        quota_bytes: table.get("quota", values::size)?,
        expires: table.get("expires", values::moment)?,
    };
    table.finish()?;

    let public_key = public_key
        .ok_or_else(|| table.error("public_key", "this is missing; every peer needs one"))?;
    allowed_ips.sort();
    allowed_ips.dedup();
    let peer = Peer {
        public_key,
        preshared_key,
        allowed_ips,
        endpoint: None,
        persistent_keepalive_secs,
        limits,
        membership: None,
    };
    Ok(FilePeer {
        name: name.unwrap_or_else(|| public_key.to_base64()),
        peer,
        endpoint,
        line: table.line,
    })
}
