//! The `[pilot.node]` table.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use penstock_bibeam::SigningKey;
use penstock_link::Inbox;
use penstock_pilot::node::limits::{DEFAULT_MSS, MSS_RANGE};
use penstock_pilot::services::port;

use super::Source;
use super::table::Table;
use super::values::{self, HostPort, Parsed};
use crate::host;
use crate::pilot::check_hostname;
use crate::tls::Certificate;
use crate::web::Url;

const PORT: u16 = 4000;
/// Twice this is within what our own registry allows an address.
const LOOKUPS_PER_SECOND: u32 = 40;
const INBOX_QUOTA_BYTES: u64 = 10_000_000_000;
/// What a socket address holds.
const MAX_SOCKET_PATH_LEN: usize = 107;
const SERVICES: [(&str, u16); 5] = [
    ("echo", port::ECHO),
    ("secure", port::SECURE),
    ("trust", port::TRUST),
    ("exchange", port::EXCHANGE),
    ("events", port::EVENTS),
];

#[derive(Clone, Debug, PartialEq)]
pub struct PilotNode {
    pub listen: SocketAddr,
    pub registry: HostPort,
    /// With TLS, the only certificates to trust; with none, the system's authorities.
    pub registry_tls: Option<Vec<Certificate>>,
    pub admin_token: Option<AdminToken>,
    pub beacon: Option<HostPort>,
    pub socket: PathBuf,
    /// `None` is the one in the store.
    pub identity: Option<SigningKey>,
    /// Each of these three is what a driver last chose, if it is not given.
    pub is_public: Option<bool>,
    pub hostname: Option<String>,
    pub webhook: Option<Url>,
    pub approves_all: bool,
    pub is_relay_only: bool,
    pub encrypts: bool,
    pub allows_anonymous: bool,
    pub authenticates: bool,
    pub mss: u16,
    /// Of the registry, on peers' account.
    pub lookups_per_second: u32,
    pub services: Vec<u16>,
    /// `None` without the service.
    pub inbox: Option<Inbox>,
}

#[derive(Clone, PartialEq)]
pub struct AdminToken(pub String);

impl std::fmt::Debug for AdminToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(hidden)")
    }
}

impl PilotNode {
    pub(super) fn read(mut table: Table<'_>, state_dir: &Path) -> Result<Self> {
        let source = table.source;
        let path = |text: &str| source.path_in(text);
        let hostname = |text: &str| {
            let name = text.to_lowercase();
            check_hostname(&name).map(|()| name).map_err(|error| error.to_string())
        };
        let registry = table.get("registry", |text| server(text, super::pilot::REGISTRY_PORT))?;
        let authorities = table.authorities()?;
        let has_tls = table.get("registry_tls", values::boolean)?.unwrap_or(authorities.is_some());
        let services = table
            .list("services", |text| values::choice(text, &SERVICES))?
            .unwrap_or(SERVICES.map(|s| s.1).into());
        let home = || std::env::home_dir().unwrap_or(state_dir.to_owned()).join(".pilot");
        let inbox = Inbox {
            directory: table.get("inbox_dir", path)?.unwrap_or_else(home),
            quota_bytes: table.get("inbox_quota", values::size)?.unwrap_or(INBOX_QUOTA_BYTES),
        };
        let mut flag =
            |key, default| table.get(key, values::boolean).map(|value| value.unwrap_or(default));
        let node = Self {
            approves_all: flag("auto_approve", false)?,
            is_relay_only: flag("relay_only", false)?,
            encrypts: flag("encrypt", true)?,
            allows_anonymous: flag("anonymous", false)?,
            authenticates: flag("secure_auth", false)?,
            listen: table.get("listen", values::listen_address)?.unwrap_or(host::any_address(PORT)),
            registry: registry.clone().unwrap_or(HostPort { host: String::new(), port: None }),
            registry_tls: has_tls.then(|| authorities.unwrap_or_default()),
            admin_token: table
                .secret("admin_token", "admin_token_file", values::secret)?
                .map(AdminToken),
            beacon: table.get("beacon", |text| server(text, super::pilot::BEACON_PORT))?,
            socket: table.get("socket", path)?.unwrap_or_else(default_socket),
            identity: table.get("identity_file", |text| read_identity(&path(text)?))?,
            is_public: table.get("public", values::boolean)?,
            hostname: table.get("hostname", hostname)?,
            webhook: table.get("webhook", Url::parse)?,
            mss: table.get("mss", |text| values::number(text, MSS_RANGE))?.unwrap_or(DEFAULT_MSS),
            lookups_per_second: table
                .get("lookups_per_second", |text| values::number(text, 1..=100_000))?
                .unwrap_or(LOOKUPS_PER_SECOND),
            inbox: services.contains(&port::EXCHANGE).then_some(inbox),
            services,
        };
        table.finish()?;
        let faults = [
            (registry.is_none(), "registry", "this is missing; name one, as in \"host:9000\""),
            (node.is_relay_only && node.beacon.is_none(), "relay_only", "this needs a beacon"),
            (
                !node.encrypts && node.is_public != Some(true),
                "encrypt",
                "anyone can pose as any node without it, so it needs public = true",
            ),
            (
                node.socket.as_os_str().len() > MAX_SOCKET_PATH_LEN,
                "socket",
                "no program can connect to a path of over 107 bytes; choose a shorter one",
            ),
        ];
        match faults.into_iter().find(|(is_wrong, ..)| *is_wrong) {
            Some((_, key, message)) => Err(table.error(key, message)),
            None => Ok(node),
        }
    }
}

fn server(text: &str, usual_port: u16) -> Parsed<HostPort> {
    HostPort::parse(text)
        .map(|server| HostPort { port: server.port.or(Some(usual_port)), ..server })
}

/// Where Pilot's own programs look.
fn default_socket() -> PathBuf {
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").filter(|path| !path.is_empty());
    runtime.map_or_else(std::env::temp_dir, PathBuf::from).join("pilot.sock")
}

/// The daemon's own file, whose `private_key` is the seed and then the public key.
fn read_identity(path: &Path) -> Parsed<SigningKey> {
    let source = Source::read(path).map_err(|error| format!("{error:#}"))?;
    let key = || {
        let file: serde_json::Value = serde_json::from_str(&source.text).ok()?;
        let bytes = STANDARD.decode(file["private_key"].as_str()?.trim()).ok()?;
        let (seed, public) = bytes.split_first_chunk()?;
        Some(SigningKey::from_seed(seed)).filter(|key| key.public().0 == public)
    };
    key().ok_or_else(|| {
        format!(
            "{} is not a Pilot identity, which is JSON with a private_key of 88 characters",
            path.display()
        )
    })
}
