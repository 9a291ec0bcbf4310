//! The `[aero]` table.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use penstock_aero::routes::{PATHS, WEBRTC_PATHS};
use penstock_aero::wire::Caps;
use penstock_aero::{Auth, Secret, Settings, origin};
use penstock_link::web::{Route, Service};

use super::http::{self, Http, Mount};
use super::table::Table;
use super::values::{self, Parsed};
use crate::host;
use crate::web::Url;

pub const DEFAULT_PORT: u16 = 8090;
pub const MAX_COUNT: usize = 1 << 24;

#[derive(Clone, Debug, PartialEq)]
pub struct Aero {
    pub listen: SocketAddr,
    /// It lacks what comes from the store and the host.
    pub settings: Settings,
    pub webrtc: Option<WebRtc>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct WebRtc {
    pub listen: SocketAddr,
    /// What browsers are told. `None` is the host's own.
    pub addresses: Option<Vec<IpAddr>>,
}

impl Aero {
    pub(super) fn read(
        mut table: Table<'_>,
        nat: penstock_nat::Settings,
        http: &mut Http,
    ) -> Result<Self> {
        let url = table.get("listen", listen)?;
        let (listen, host) =
            url.as_ref().map_or((host::any_address(DEFAULT_PORT), None), http::place_of);
        let path = url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
        let base = ["/l2", "/eth"].iter().find_map(|end| path.strip_suffix(end)).unwrap_or(path);
        let (base, has_tls) = (base.to_owned(), url.as_ref().is_some_and(|url| url.has_tls));
        let mut settings = Settings { base, has_tls, nat, ..Settings::default() };
        let auth = read_access(&mut table, &mut settings)?;
        read_limits(&mut table, &mut settings)?;
        let webrtc = read_webrtc(table.table("webrtc")?, listen, &mut settings)?;
        table.finish()?;
        settings.auth = check_auth(auth, &settings).map_err(|fault| table.error("auth", fault))?;
        if settings.has_public_sessions && !settings.auth.takes_cookies() {
            let fault = format!(
                "auth = {:?} takes no session; remove one of the two",
                settings.auth.name()
            );
            return Err(table.error("public_sessions", fault));
        }
        for path in PATHS.iter().chain(webrtc.iter().flat_map(|_| &WEBRTC_PATHS)) {
            let (host, path) = (host.clone(), format!("{}{path}", settings.base));
            let route = Route { host, path, service: Service::Aero };
            http.add(
                &table,
                Mount { key: "aero.listen", address: listen, route, has_tls, files: None },
            )?;
        }
        Ok(Self { listen, settings, webrtc })
    }
}

fn listen(text: &str) -> Parsed<Url> {
    let url = Url::parse_websocket(text)?;
    let fault = "a URL that is served has no query; a secret has a key of its own";
    url.query().is_none().then_some(url).ok_or(fault.to_owned())
}

pub fn auth(text: &str) -> Parsed<Auth> {
    values::choice(text, &Auth::NAMES)
}

pub fn allowed_origin(text: &str) -> Parsed<String> {
    let origin = if text == origin::ANY { Some(text.to_owned()) } else { origin::normalise(text) };
    origin.ok_or_else(|| {
        format!("{text:?} is not \"*\" or an origin with no path, such as \"https://example.org\"")
    })
}

pub fn allowed_host(text: &str) -> Parsed<String> {
    let host = origin::host(text, "http").map(|_| text.to_lowercase());
    host.ok_or_else(|| {
        format!("{text:?} is not a host with or without a port, such as \"example.org\"")
    })
}

pub fn frame_cap(text: &str) -> Parsed<usize> {
    values::number(text, 64..=65_535)
}

pub fn control_cap(text: &str) -> Parsed<usize> {
    values::number(text, 1..=65_535)
}

/// Returns the mode, if one is named.
fn read_access(table: &mut Table<'_>, settings: &mut Settings) -> Result<Option<Auth>> {
    let secret = |text: &str| values::secret(text).map(Secret);
    let mut flag = |key, usual| anyhow::Ok(table.get(key, values::boolean)?.unwrap_or(usual));
    settings.has_public_sessions = flag("public_sessions", false)?;
    settings.requires_origin = flag("require_origin", true)?;
    settings.trusts_forwarded_host = flag("trust_forwarded_host", false)?;
    settings.api_key = table.secret("api_key", "api_key_file", secret)?;
    settings.session_secret = table.secret("session_secret", "session_secret_file", secret)?;
    settings.jwt_secret = table.secret("jwt_secret", "jwt_secret_file", secret)?;
    settings.audience = table.get("jwt_audience", values::secret)?;
    settings.issuer = table.get("jwt_issuer", values::secret)?;
    settings.allowed_origins = table.list("allowed_origins", allowed_origin)?.unwrap_or_default();
    settings.allowed_hosts = table.list("allowed_hosts", allowed_host)?.unwrap_or_default();
    settings.session_lifetime =
        table.get("session_lifetime", values::wait)?.unwrap_or(settings.session_lifetime);
    let same_site =
        |text: &str| values::choice(text, &["Lax", "Strict", "None"].map(|it| (it, it)));
    settings.same_site =
        table.get("same_site", same_site)?.unwrap_or(&settings.same_site).to_owned();
    table.get("auth", auth)
}

fn check_auth(named: Option<Auth>, settings: &Settings) -> Parsed<Auth> {
    let has_session = settings.session_secret.is_some() || settings.has_public_sessions;
    let (has_key, has_jwt) = (settings.api_key.is_some(), settings.jwt_secret.is_some());
    let auth = match (named, has_session, has_key, has_jwt) {
        (Some(auth), ..) => auth,
        (None, _, true, true) => {
            return Err("no mode takes both an api_key and a JWT; name one".into());
        }
        (None, true, _, true) => Auth::CookieOrJwt,
        (None, true, ..) => Auth::SessionOrToken,
        (None, _, true, _) => Auth::Token,
        (None, .., true) => Auth::Jwt,
        _ => {
            return Err(
                "nobody could connect; set api_key, or auth = \"none\" to admit anyone".into()
            );
        }
    };
    let needs = [
        (auth.takes_cookies() && !has_session, "session_secret"),
        (matches!(auth, Auth::Token | Auth::SessionAndToken) && !has_key, "api_key"),
        (matches!(auth, Auth::Jwt | Auth::CookieOrJwt) && !has_jwt, "jwt_secret"),
    ];
    match needs.iter().find(|(is_missing, _)| *is_missing) {
        Some((_, key)) => Err(format!("{:?} needs {key} or {key}_file", auth.name())),
        None => Ok(auth),
    }
}

fn read_limits(table: &mut Table<'_>, settings: &mut Settings) -> Result<()> {
    let count = |text: &str| values::number(text, 1..=MAX_COUNT);
    let (usual, interval) = (Caps::default(), |text: &str| {
        values::span(text, Duration::from_millis(1)..=Duration::from_secs(30 * 86_400))
    });
    settings.caps = Caps {
        frame: table.get("max_frame_payload", frame_cap)?.unwrap_or(usual.frame),
        control: table.get("max_control_payload", control_cap)?.unwrap_or(usual.control),
    };
    for (key, limit) in [
        ("max_tunnels", &mut settings.max_tunnels),
        ("max_tunnels_per_ip", &mut settings.max_tunnels_per_ip),
        ("max_tunnels_per_session", &mut settings.max_tunnels_per_session),
    ] {
        *limit = table.get(key, count)?.unwrap_or(*limit);
    }
    let violations = table.get("max_violations", |text| values::number(text, 0..=u32::MAX))?;
    settings.max_violations = violations.unwrap_or(settings.max_violations);
    settings.quota_bytes = table.get("quota", values::size)?;
    settings.bytes_per_second = table.get("rate", values::rate)?;
    settings.max_messages_per_second =
        table.get("max_messages_per_second", |text| values::number(text, 1..=u32::MAX))?;
    settings.ping_interval = table.get("ping_interval", interval)?;
    settings.idle_timeout = table.get("idle_timeout", interval)?;
    settings.has_ipv6 = table.get("ipv6", values::boolean)?.unwrap_or(true);
    Ok(())
}

fn read_webrtc(
    mut table: Table<'_>,
    usual: SocketAddr,
    settings: &mut Settings,
) -> Result<Option<WebRtc>> {
    let listen = table.get("listen", values::listen_address)?.unwrap_or(usual);
    let url = |text: &str| Url::parse(text).map(|_| text.trim_end_matches('/').to_owned());
    settings.public_url = table.get("public_url", url)?;
    let addresses =
        table.filled_list("public_addresses", values::address, "list some, or remove the line")?;
    table.finish()?;
    let addresses = addresses.or((!listen.ip().is_unspecified()).then(|| vec![listen.ip()]));
    Ok(table.is_present().then_some(WebRtc { listen, addresses }))
}
