//! The `[pilot.registry]` and `[pilot.beacon]` tables.

use std::net::SocketAddr;

use anyhow::Result;
use penstock_bibeam::VerifyingKey;
use penstock_pilot::beacon::Settings;
use penstock_pilot::beacon::limits::MAX_PEERS;

use super::table::Table;
use super::values;
use crate::host;

pub(super) const REGISTRY_PORT: u16 = 9000;
pub(super) const BEACON_PORT: u16 = 9001;
/// 1 Gbit/s.
const RELAY_BYTES_PER_SECOND: u64 = 125_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Registry {
    pub listen: SocketAddr,
    pub tls: bool,
    /// Its hash.
    pub admin_token: Option<blake3::Hash>,
    /// Empty allows any.
    pub allowed_keys: Vec<VerifyingKey>,
    /// A minute.
    pub requests_per_ip: u32,
    pub registrations_per_ip: u32,
}

#[derive(Debug)]
pub struct Beacon {
    pub listen: SocketAddr,
    pub settings: Settings,
}

impl Registry {
    pub(super) fn read(mut table: Table<'_>) -> Result<Self> {
        let token = |text: &str| values::secret(text).map(|text| blake3::hash(text.as_bytes()));
        let quota = |text: &str| values::number(text, 1..=u32::MAX);
        let remedy = "list the keys, or remove the line to allow any";
        let allowed_keys = table.filled_list("allowed_keys", values::signing_key, remedy)?;
        let config = Self {
            listen: table
                .get("listen", values::listen_address)?
                .unwrap_or(host::any_address(REGISTRY_PORT)),
            tls: table.get("tls", values::boolean)?.unwrap_or(false),
            admin_token: table.secret("admin_token", "admin_token_file", token)?,
            allowed_keys: allowed_keys.unwrap_or_default(),
            requests_per_ip: table.get("requests_per_ip", quota)?.unwrap_or(6000),
            registrations_per_ip: table.get("registrations_per_ip", quota)?.unwrap_or(120),
        };
        table.finish().map(|()| config)
    }
}

impl Beacon {
    pub(super) fn read(mut table: Table<'_>) -> Result<Self> {
        let peer = |text: &str| {
            values::listen_address(text).map(|peer| (peer.ip().to_canonical(), peer.port()).into())
        };
        let config = Self {
            listen: table
                .get("listen", values::listen_address)?
                .unwrap_or(host::any_address(BEACON_PORT)),
            settings: Settings {
                id: table.get("id", |text| values::number(text, 0..=u32::MAX))?.unwrap_or(1),
                peers: table.list("peers", peer)?.unwrap_or_default(),
                bytes_per_second: table
                    .get("relay_rate", values::rate)?
                    .unwrap_or(RELAY_BYTES_PER_SECOND),
            },
        };
        table.finish()?;
        if config.settings.peers.len() > MAX_PEERS {
            return Err(
                table.error("peers", format_args!("a beacon has at most {MAX_PEERS}; remove some"))
            );
        }
        Ok(config)
    }
}
