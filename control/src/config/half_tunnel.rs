//! The `[half_tunnel.server]` and `[half_tunnel.client]` tables.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use penstock_half_tunnel::keys::Key;
use penstock_half_tunnel::limits::MAX_LEGS;
use penstock_half_tunnel::socks::Login;
use penstock_half_tunnel::wire::Destination;
use penstock_half_tunnel::{ClientSettings, Encryption, Front, ServerSettings};
use penstock_link::web::{HalfTunnelClient, Remote, Service};
use penstock_websocket::http::{escape, unescape};

use super::http::Http;
use super::table::Table;
use super::values::{self, HostPort, Parsed};
use crate::host;
use crate::tls::{self, Trust};
use crate::web::Url;

const SOCKS_PORT: u16 = 1080;
const MAX_FRONTS: usize = 16_384;

fn timeout(text: &str) -> Parsed<Duration> {
    values::span(text, Duration::from_secs(1)..=Duration::from_secs(30 * 86_400))
}

pub(super) fn read_server(mut table: Table<'_>, http: &mut Http) -> Result<ServerSettings> {
    let legs = [
        (
            "half_tunnel.server.upstream",
            ["upstream", "upstream_tls"],
            8443,
            Service::HalfTunnelUpstream,
        ),
        (
            "half_tunnel.server.downstream",
            ["downstream", "downstream_tls"],
            8444,
            Service::HalfTunnelDownstream,
        ),
    ];
    for (key, [name, tls], port, service) in legs {
        let usual = || {
            Url::parse_websocket(&format!("ws://{}/ws/{name}", host::any_address(port)))
                .expect("a URL")
        };
        let (url, files) = (
            table.get(name, Url::parse_websocket)?.unwrap_or_else(usual),
            super::read_tls(table.table(tls)?)?,
        );
        http.mount(&table, key, &url, service, files)?;
    }
    let key = |text: &str| values::secret(text).map(|secret| Key::of_secret(secret.as_bytes()));
    let each_line = |text: &str| {
        values::refuse_comments(text)?;
        text.lines().map(str::trim).filter(|line| !line.is_empty()).map(key).collect()
    };
    let (usual, modes) = (ServerSettings::default(), [("optional", false), ("required", true)]);
    let settings = ServerSettings {
        keys: table.secrets("secret", "secret_file", key, each_line)?,
        is_open: table.get("open", values::boolean)?.unwrap_or(false),
        requires_sealing: table
            .get("encryption", |text| values::choice(text, &modes))?
            .unwrap_or(false),
        max_payload: table
            .get("max_payload", |text| values::number(text, 256..=u16::MAX))?
            .unwrap_or(usual.max_payload),
        idle_timeout: table.get("idle_timeout", timeout)?.unwrap_or(usual.idle_timeout),
        resume_timeout: table.get("resume_timeout", timeout)?.unwrap_or(usual.resume_timeout),
    };
    table.finish()?;
    match (settings.keys.is_empty(), settings.is_open) {
        (true, false) => Err(table.error(
            "secret",
            "this is missing; set one, and have clients add ?token=SECRET to both URLs, or let anyone in with open = true",
        )),
        (_, true) if settings.requires_sealing => Err(table.error("open", "required encryption needs a secret from every client; remove one of the two")),
        _ => Ok(settings),
    }
}

pub(super) fn read_client(mut table: Table<'_>) -> Result<HalfTunnelClient> {
    let trust = read_trust(&mut table, Trust::default())?;
    let legs =
        [["upstream", "upstream_tls"], ["downstream", "downstream_tls"]].map(|[name, tls]| {
            let mut own = table.table(tls)?;
            let (url, trust) =
                (table.get(name, Url::parse_websocket)?, read_trust(&mut own, trust.clone())?);
            own.finish().map(|()| url.map(|url| (url, trust)).ok_or(name))
        });
    let ([up, down], usual) = (legs, ClientSettings::default());
    let legs = (up?, down?);
    let modes = [
        ("off", Encryption::Off),
        ("preferred", Encryption::Preferred),
        ("required", Encryption::Required),
    ];

    let secret = table.secret("secret", "secret_file", values::secret)?;
    let mut settings = ClientSettings {
        key: Key::default(),
        offers_extension: table.get("extensions", values::boolean)?.unwrap_or(true),
        encryption: table
            .get("encryption", |text| values::choice(text, &modes))?
            .unwrap_or(usual.encryption),
        legs: table.get("legs", |text| values::number(text, 1..=MAX_LEGS))?.unwrap_or(usual.legs),
        keepalive: table.get("keepalive", values::or_off(timeout))?.unwrap_or(usual.keepalive),
        resume_timeout: table.get("resume_timeout", timeout)?.unwrap_or(usual.resume_timeout),
    };
    let fronts = read_fronts(&mut table)?;
    table.finish()?;
    let legs = match legs {
        (Ok(up), Ok(down)) => [up, down],
        (Err(name), _) | (_, Err(name)) => {
            return Err(table.error(
                name,
                format_args!(
                    "this is missing; give the server's URL, as in \"wss://host/ws/{name}\""
                ),
            ));
        }
    };

    let [in_url, in_other] = legs.each_ref().map(|(url, _)| {
        let token = url.query()?.split('&').find_map(|pair| pair.strip_prefix("token="))?;
        Some(Key::of_secret(&unescape(token)))
    });
    let own = secret.as_ref().map(|secret| Key::of_secret(secret.as_bytes()));
    let is_private = own.is_some() && own != in_url && own != in_other;
    if settings.encryption == Encryption::Required && !(is_private && settings.offers_extension) {
        return Err(table.error("encryption", "required encryption needs a secret that is in neither URL, where a proxy would see it, and extensions"));
    }
    let key = own.or(in_url.clone());
    settings.key = key.unwrap_or_default();
    // Without extensions, the URL is the only way to show it.
    let added =
        secret.as_deref().filter(|_| in_url.is_none() && !settings.offers_extension).map(escape);
    let legs = legs.map(|(url, trust)| Remote {
        host: url.host().to_owned(),
        port: url.port(),
        authority: url.authority().to_owned(),
        target: url.target()
            + &added.as_ref().map_or(String::new(), |secret| {
                format!("{}token={secret}", if url.query().is_some() { '&' } else { '?' })
            }),
        trust: url.has_tls.then_some(trust),
    });
    Ok(HalfTunnelClient { settings, legs, shows_token: secret.is_some(), fronts })
}

/// What is not given is as in `usual`.
fn read_trust(table: &mut Table<'_>, usual: Trust) -> Result<Trust> {
    let certificates = table.authorities()?.unwrap_or(usual.certificates);
    let skips_verification =
        table.get("skip_verify", values::boolean)?.unwrap_or(usual.skips_verification);
    Ok(Trust { skips_verification, ..tls::only(certificates) })
}

fn read_fronts(table: &mut Table<'_>) -> Result<Vec<(SocketAddr, Front)>> {
    let listen = values::or_off(values::listen_address);
    let word = |text: &str| {
        values::secret(text).and_then(|text| {
            if text.len() < 256 { Ok(text) } else { Err("SOCKS5 allows 255 bytes".into()) }
        })
    };
    let socks =
        table.get("socks5", listen)?.unwrap_or(Some((Ipv4Addr::LOCALHOST, SOCKS_PORT).into()));
    let is_open = table.get("socks5_open", values::boolean)?.unwrap_or(false);
    let login = match (table.get("socks5_user", word)?, table.secret("socks5_password", "socks5_password_file", word)?) {
        (Some(user), Some(password)) => Some(Login { user, password }),
        (None, None) if is_open || socks.is_none_or(|address| address.ip().is_loopback()) => None,
        (None, None) => return Err(table.error("socks5", "other hosts could use this; set socks5_user and socks5_password, or socks5_open = true")),
        (None, _) => return Err(table.error("socks5_user", "this is missing; socks5_password needs it")),
        (_, None) => return Err(table.error("socks5_password", "this is missing; socks5_user needs it")),
    };
    let mut fronts = BTreeMap::from_iter(socks.map(|address| (address, Front::Socks(login))));
    for mut forward in table.tables("forward")? {
        let (listen, to) =
            (forward.get("listen", listen_range)?, forward.get("to", HostPort::parse)?);
        forward.finish()?;
        let (first, last) = listen.ok_or_else(|| {
            forward.error("listen", "this is missing; write it as \"127.0.0.1:8080\"")
        })?;
        let to = to.ok_or_else(|| {
            forward.error(
                "to",
                "this is missing; name the host that the server is to dial, as \"host:80\"",
            )
        })?;
        if first.port() != last && to.port.is_some() {
            return Err(
                forward.error("to", "a range of ports goes to the same ports; name only the host")
            );
        }
        for port in first.port()..=last {
            let destination = Destination::new(&to.host, to.port.unwrap_or(port))
                .expect("a host's name is printable");
            if fronts.insert((first.ip(), port).into(), Front::Forward(destination)).is_some() {
                return Err(forward
                    .error("listen", format_args!("port {port} is listened on twice; keep one")));
            } else if fronts.len() > MAX_FRONTS {
                return Err(forward
                    .error("listen", format_args!("at most {MAX_FRONTS} ports can be forwarded")));
            }
        }
    }
    Ok(fronts.into_iter().collect())
}

/// The first address, and the last port. A port alone is on loopback.
fn listen_range(text: &str) -> Parsed<(SocketAddr, u16)> {
    let (host, ports) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
    let ports = values::ports(ports)?;
    Ok((values::listen_address(&format!("{host}:{}", ports.start()))?, *ports.end()))
}
