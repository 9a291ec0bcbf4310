//! The `[netbore]` table.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use penstock_link::web::{Route, Service};
use penstock_netbore::limits::MAX_STREAMS;
use penstock_netbore::token::{Key, Material};
use penstock_netbore::{Settings, handshake, hop, name};

use super::Source;
use super::http::{self, Http, Mount};
use super::table::Table;
use super::values::{self, Parsed};
use crate::host;
use crate::netbore::{API_PATHS, keys};
use crate::web::Url;

const DAY: Duration = Duration::from_secs(86_400);
const TOKEN_LIFETIME: Duration = Duration::from_secs(300);
/// Leaves room for the longest name in a host name of 253 bytes.
const MAX_DOMAIN_LEN: usize = 253 - 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Netbore {
    pub listen: SocketAddr,
    /// Its keys are only those of `public_key_files`.
    pub settings: Settings,
    pub is_anonymous: bool,
    pub secret: Option<Material>,
    pub jwks_url: Option<Url>,
    pub token_lifetime: Duration,
    pub creates_per_minute: u32,
    pub max_tunnels: usize,
    pub max_tunnels_per_owner: usize,
}

impl Netbore {
    pub(super) fn read(mut table: Table<'_>, http: &mut Http) -> Result<Self> {
        let secret = |text: &str| values::secret(text).map(|text| Material::Hs256(text.into()));
        let count = |text: &str| values::number(text, 1..=1 << 24);
        let role = Self {
            listen: table.get("listen", listen)?.unwrap_or_else(|| host::any_address(443)),
            settings: read_settings(&mut table)?,
            is_anonymous: table.get("anonymous", values::boolean)?.unwrap_or(false),
            secret: table.secret("secret", "secret_file", secret)?,
            jwks_url: table.get("jwks_url", key_set_url)?,
            token_lifetime: table.get("token_lifetime", wait_from(1))?.unwrap_or(TOKEN_LIFETIME),
            creates_per_minute: table
                .get("creates_per_minute", |text| values::number(text, 1..=u32::MAX))?
                .unwrap_or(60),
            max_tunnels: table.get("max_tunnels", count)?.unwrap_or(1_000_000),
            max_tunnels_per_owner: table.get("max_tunnels_per_owner", count)?.unwrap_or(1000),
        };
        table.finish()?;
        if role.settings.domain.is_empty() {
            return Err(table.error(
                "domain",
                "this is missing; with \"tunnel.example.org\", tunnels are NAME.tunnel.example.org",
            ));
        }
        for route in routes(&role.settings.domain) {
            let (key, address) = ("netbore.listen", role.listen);
            http.add(&table, Mount { key, address, route, has_tls: true, files: None })?;
        }
        Ok(role)
    }
}

/// The API is also at any host that is no tunnel's, so that an edge can be used without DNS.
fn routes(domain: &str) -> impl Iterator<Item = Route> {
    let control = Some(format!("{}.{domain}", name::CONTROL));
    let named = [
        (control.clone(), handshake::PATH, Service::NetboreAgent),
        (control, "", Service::Control),
        (Some(format!("*.{domain}")), "", Service::NetboreViewer),
        (None, handshake::PATH, Service::NetboreAgent),
        (None, hop::PATH, Service::NetboreHop),
    ];
    (named.into_iter().chain(API_PATHS.map(|path| (None, path, Service::Control))))
        .map(|(host, path, service)| Route { host, path: path.to_owned(), service })
}

fn read_settings(table: &mut Table<'_>) -> Result<Settings> {
    let (source, usual) = (table.source, Settings::default());
    let key_file = |path: &str| {
        let file = Source::read(&source.resolve(path)).map_err(|error| format!("{error:#}"))?;
        keys::from_pem(&file.text).map_err(|error| format!("{} {error}", file.path.display()))
    };
    let keys = table.list("public_key_files", key_file)?.unwrap_or_default().concat();
    if keys.len() > keys::MAX_KEYS {
        let fault = format!("these hold more than {} keys; remove some", keys::MAX_KEYS);
        return Err(table.error("public_key_files", fault));
    }
    let claim = |text: &str| match text {
        "" => Err("this is empty; give what tokens must have, or remove the line".to_owned()),
        text => Ok(text.to_owned()),
    };
    let timeout = |text: &str| values::span(text, Duration::from_secs(1)..=DAY * 30);
    Ok(Settings {
        domain: table.get("domain", domain)?.unwrap_or_default(),
        keys: keys.into_iter().map(|material| Key { id: None, is_own: false, material }).collect(),
        issuer: table.get("issuer", claim)?,
        audience: table.get("audience", claim)?,
        is_single_use: table.get("single_use", values::boolean)?.unwrap_or(usual.is_single_use),
        grace: table.get("grace", wait_from(0))?.unwrap_or(usual.grace),
        agent_wait: table.get("agent_wait", wait_from(0))?.unwrap_or(usual.agent_wait),
        max_streams: table
            .get("max_streams", |text| values::number(text, 1..=MAX_STREAMS))?
            .unwrap_or(usual.max_streams),
        stream_window: table.get("stream_window", window)?.unwrap_or(usual.stream_window),
        max_request_body: table.get("max_request_body", values::size)?,
        stream_idle_timeout: table
            .get("stream_idle_timeout", timeout)?
            .unwrap_or(usual.stream_idle_timeout),
        websocket_idle_timeout: table
            .get("websocket_idle_timeout", timeout)?
            .unwrap_or(usual.websocket_idle_timeout),
        heartbeat_timeout: table
            .get("heartbeat_timeout", timeout)?
            .unwrap_or(usual.heartbeat_timeout),
        ..usual
    })
}

fn wait_from(least_secs: u64) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| values::span(text, Duration::from_secs(least_secs)..=DAY)
}

fn window(text: &str) -> Parsed<u32> {
    match values::size(text)? {
        size if (4 << 10..=64 << 20).contains(&size) => Ok(size as u32),
        _ => Err(format!("{text:?} is not a size from 4KiB to 64MiB")),
    }
}

fn listen(text: &str) -> Parsed<SocketAddr> {
    let url = Url::parse(text).ok().filter(|url| url.has_tls && url.target() == "/");
    url.map(|url| http::place_of(&url).0).ok_or_else(|| {
        "this is not a URL such as \"https://0.0.0.0:443\": an edge speaks only HTTPS, and has no path"
            .to_owned()
    })
}

fn domain(text: &str) -> Parsed<String> {
    let domain = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    let is_name = domain.split('.').all(is_label) && domain.parse::<IpAddr>().is_err();
    (is_name && domain.len() <= MAX_DOMAIN_LEN).then_some(domain).ok_or_else(|| {
        format!(
            "{text:?} is not a domain such as \"tunnel.example.org\": at most {MAX_DOMAIN_LEN} \
             ASCII characters, with no scheme, port or `*.`"
        )
    })
}

fn key_set_url(text: &str) -> Parsed<Url> {
    let url = Url::parse(text)?;
    let is_loopback = url.host().eq_ignore_ascii_case("localhost")
        || url.host().parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    (url.has_tls || is_loopback).then_some(url).ok_or_else(|| {
        "anyone on the path could put in keys; write https://, or use a loopback address".to_owned()
    })
}
