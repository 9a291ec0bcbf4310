//! The `[bibeam.coordinator]` and `[bibeam.node]` tables.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use penstock_bibeam::{SigningKey, VerifyingKey};
use penstock_link::CohortRates;

use super::WireGuard;
use super::table::Table;
use super::values::{self, HostPort, Parsed};
use crate::bibeam::Contact;
use crate::host;
use crate::tls::Certificate;

const DEFAULT_PORT: u16 = 8443;
const FLOOR: usize = 30;
/// Those who wait hold a connection each.
const MAX_FLOOR: usize = 1000;
const ROTATION: Duration = Duration::from_secs(15 * 60);
const MAX_ROTATION: Duration = Duration::from_secs(7 * 86_400);
/// Leaves a cohort the whole notice before its deadline.
const MIN_ROTATION: Duration = Duration::from_secs(60);
const MIN_DEVELOPMENT_ROTATION: Duration = Duration::from_secs(4);
/// A quarter of an hour at nearly 10 Gbit/s.
const MAX_BYTES: u64 = 1 << 40;
const MAX_COORDINATORS: usize = 8;
const DEFAULT_POOLS: [&str; 2] = ["100.64.0.0/16", "fd00:b1be::/64"];

#[derive(Clone, Debug, PartialEq)]
pub struct Coordinator {
    pub listen: SocketAddr,
    /// What links name. `None` guesses.
    pub url: Option<Contact>,
    pub floor: usize,
    pub development: bool,
    pub rotation: Duration,
    pub max_bytes: u64,
    pub nodes: Vec<VerifyingKey>,
    /// `None` uses the one in the store.
    pub signing_key: Option<SigningKey>,
    pub trusted_keys: Vec<VerifyingKey>,
    pub limits: RateLimits,
}

/// Requests a minute.
#[derive(Clone, Debug, PartialEq)]
pub struct RateLimits {
    pub register_per_ip: u32,
    pub match_per_ip: u32,
    pub heartbeat_per_ip: u32,
    pub disconnect_per_ip: u32,
    pub other_per_ip: u32,
    pub match_per_peer: u32,
    pub heartbeat_per_peer: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub coordinators: Vec<Contact>,
    pub is_exit: bool,
    pub is_forwarder: bool,
    pub region: Option<String>,
    pub capacity: u32,
    /// Empty unless it is an exit.
    pub pools: Vec<IpNet>,
    pub certificates: Vec<Certificate>,
    /// Empty asks each coordinator for its own.
    pub keys: Vec<VerifyingKey>,
    pub peer_bytes_per_second: Option<u64>,
    pub rates: CohortRates,
}

impl Coordinator {
    pub(super) fn read(mut table: Table<'_>) -> Result<Self> {
        let listen = |text: &str| match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => {
                values::listen_address(rest.trim_end_matches('/'))
            }
            Some(_) => {
                Err("a coordinator speaks only HTTPS; write \"https://0.0.0.0:8443\"".into())
            }
            None => values::listen_address(text),
        };
        let config = Self {
            listen: table.get("listen", listen)?.unwrap_or(host::any_address(DEFAULT_PORT)),
            url: table.get("url", Contact::parse)?,
            floor: table
                .get("cohort_floor", |text| values::number(text, 1..=MAX_FLOOR))?
                .unwrap_or(FLOOR),
            development: table.get("development", values::boolean)?.unwrap_or(false),
            rotation: table
                .get("rotation", |text| {
                    values::span(text, MIN_DEVELOPMENT_ROTATION..=MAX_ROTATION)
                })?
                .unwrap_or(ROTATION),
            max_bytes: table.get("max_bytes", values::size)?.unwrap_or(MAX_BYTES),
            nodes: table.list("nodes", values::signing_key)?.unwrap_or_default(),
            signing_key: table.secret("signing_key", "signing_key_file", values::signing_key)?,
            trusted_keys: table.list("trusted_keys", values::signing_key)?.unwrap_or_default(),
            limits: RateLimits::read(table.table("rate_limit")?)?,
        };
        table.finish()?;
        if config.floor < FLOOR && !config.development {
            Err(table.error("cohort_floor", "fewer than 30 are no crowd to hide in; raise it or, for a test, set `development = true`"))
        } else if config.rotation < MIN_ROTATION && !config.development {
            Err(table.error("rotation", "under a minute leaves no time to refill; raise it or, for a test, set `development = true`"))
        } else if config.max_bytes == 0 {
            Err(table
                .error("max_bytes", "this would let nothing pass; raise it, or remove the line"))
        } else {
            Ok(config)
        }
    }
}

impl RateLimits {
    fn read(mut table: Table<'_>) -> Result<Self> {
        let mut quota = |key, default| {
            anyhow::Ok(
                table.get(key, |text| values::number(text, 1..=u32::MAX))?.unwrap_or(default),
            )
        };
        let limits = Self {
            register_per_ip: quota("register_per_ip", 30)?,
            match_per_ip: quota("match_per_ip", 60)?,
            heartbeat_per_ip: quota("heartbeat_per_ip", 120)?,
            disconnect_per_ip: quota("disconnect_per_ip", 30)?,
            other_per_ip: quota("other_per_ip", 120)?,
            match_per_peer: quota("match_per_peer", 30)?,
            heartbeat_per_peer: quota("heartbeat_per_peer", 60)?,
        };
        table.finish().map(|()| limits)
    }
}

impl Node {
    /// The node shares WireGuard's port, so its `listen` and `endpoint` are set there.
    pub(super) fn read(mut table: Table<'_>, wireguard: &mut WireGuard) -> Result<Self> {
        let role = |text: &str| {
            let mut known = ["exit", "forwarder"].into_iter();
            known
                .find(|role| text.eq_ignore_ascii_case(role))
                .ok_or(format!("{text:?} is not \"exit\" or \"forwarder\""))
        };
        let packets = |text: &str| values::number(text, 1..=1_000_000_000);
        let roles = table
            .filled_list("roles", role, "list \"exit\", \"forwarder\" or both")?
            .unwrap_or(vec!["exit"]);
        let pools = table.list("tunnel_pools", values::range)?;
        let (listen, endpoint) =
            (table.get("listen", values::listen_address)?, table.get("endpoint", HostPort::parse)?);

        let mut node = Self {
            coordinators: table.secrets(
                "coordinator",
                "coordinator_file",
                Contact::parse,
                Contact::parse_all,
            )?,
            is_exit: roles.contains(&"exit"),
            is_forwarder: roles.contains(&"forwarder"),
            region: table.get("region", values::region)?,
            capacity: table
                .get("capacity", |text| values::number(text, 1..=u32::MAX))?
                .unwrap_or(1000),
            pools: Vec::new(),
            certificates: table.authorities()?.unwrap_or_default(),
            keys: table.list("coordinator_keys", values::signing_key)?.unwrap_or_default(),
            peer_bytes_per_second: table.get("peer_rate", values::rate)?,
            rates: CohortRates {
                peer_packets_per_second: table.get("per_peer_pps", packets)?,
                cohort_packets_per_second: table.get("per_cohort_pps", packets)?,
                cohort_bytes_per_second: table.get("cohort_rate", values::rate)?,
            },
        };
        table.finish()?;

        let urls: std::collections::BTreeSet<_> =
            node.coordinators.iter().map(Contact::to_string).collect();
        if !(1..=MAX_COORDINATORS).contains(&urls.len()) || urls.len() < node.coordinators.len() {
            return Err(table.error(
                "coordinator",
                "give 1 to 8 different links from `penstock invite --node`, or https:// addresses",
            ));
        }
        for (key, is_set) in [("listen", listen.is_some()), ("endpoint", endpoint.is_some())] {
            if is_set && wireguard.is_present {
                return Err(table.error(
                    key,
                    "a node shares WireGuard's port; set this in [wireguard] instead",
                ));
            }
        }
        wireguard.listen = listen.unwrap_or(wireguard.listen);
        wireguard.endpoint = endpoint.or(wireguard.endpoint.take());
        if node.is_exit {
            node.pools = read_pools(pools, wireguard, urls.len())
                .map_err(|error| table.error("tunnel_pools", error))?;
        }
        Ok(node)
    }

    /// Coordinators share no state, so each is given its own part of each pool.
    pub fn pools_for(&self, position: usize) -> Vec<IpNet> {
        self.pools
            .iter()
            .filter_map(|&pool| part(pool, position, self.coordinators.len()))
            .collect()
    }
}

fn part(pool: IpNet, position: usize, parts: usize) -> Option<IpNet> {
    pool.subnets(pool.prefix_len() + parts.next_power_of_two().ilog2() as u8).ok()?.nth(position)
}

fn read_pools(
    given: Option<Vec<IpNet>>,
    wireguard: &WireGuard,
    coordinators: usize,
) -> Parsed<Vec<IpNet>> {
    let is_routed = |pool: &IpNet| {
        wireguard.addresses.iter().any(|own| own.addr().is_ipv4() == pool.addr().is_ipv4())
    };
    let defaults =
        || DEFAULT_POOLS.iter().filter_map(|pool| pool.parse().ok()).filter(is_routed).collect();
    let pools = values::tunnel_pools(given.unwrap_or_else(defaults))?;
    for pool in &pools {
        if !is_routed(pool) {
            return Err(format!(
                "wireguard.addresses has none of the family of {pool}; add one, or remove this pool"
            ));
        } else if let Some(own) =
            wireguard.addresses.iter().find(|own| own.contains(pool) || pool.contains(*own))
        {
            return Err(format!(
                "{pool} overlaps the static peers' network {}; choose another",
                own.trunc()
            ));
        }
        let share = part(*pool, 0, coordinators).into_iter().collect();
        values::tunnel_pools(share)
            .map_err(|_| format!("{pool} is too small for so many coordinators"))?;
    }
    Ok(pools)
}
