//! The `[tls]` and `[tls.acme]` tables.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use instant_acme::{LetsEncrypt, ZeroSsl};
use zeroize::Zeroizing;

use super::table::Table;
use super::values::{self, Parsed};
use super::{Config, TlsFiles};
use crate::host;
use crate::tls::{self, Certificate};
use crate::web::Url;

/// As many as Let's Encrypt puts in one certificate.
const MAX_NAMES: usize = 100;
const DNS_TIMEOUT: Duration = Duration::from_secs(120);
const DNS_WAIT: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);
const DIRECTORIES: [(&str, &str); 3] = [
    ("letsencrypt", LetsEncrypt::Production.url()),
    ("letsencrypt-staging", LetsEncrypt::Staging.url()),
    ("zerossl", ZeroSsl::Production.url()),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Acme {
    pub directory: String,
    /// The only authorities to trust for the directory; with none, the system's.
    pub authorities: Vec<Certificate>,
    pub email: Option<String>,
    pub external_account: Option<ExternalAccount>,
    /// `None` if every name is proved by DNS.
    pub http_listen: Option<SocketAddr>,
    /// At most one of these two is in use.
    pub dns_listen: Vec<SocketAddr>,
    pub dns_command: Option<DnsCommand>,
    /// `None` takes those of the roles.
    names: Option<Vec<String>>,
}

#[derive(Clone, PartialEq)]
pub struct ExternalAccount {
    pub id: String,
    pub key: Zeroizing<Vec<u8>>,
}

impl fmt::Debug for ExternalAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct DnsCommand {
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub timeout: Duration,
    /// For the records to reach all of the zone's servers.
    pub wait: Duration,
}

pub(super) fn read(mut table: Table<'_>) -> Result<(Option<TlsFiles>, Option<Acme>)> {
    let acme = table.table("acme")?;
    let clash = table.error("cert_file", "[tls.acme] is set too; keep one of them");
    match read_files(table)? {
        Some(_) if acme.is_present() => Err(clash),
        files => Ok((files, acme.if_present(Acme::read)?)),
    }
}

pub(super) fn read_files(mut table: Table<'_>) -> Result<Option<TlsFiles>> {
    read_last_files(&mut table)
}

/// They are the last keys of `table` to be read.
pub(super) fn read_last_files(table: &mut Table<'_>) -> Result<Option<TlsFiles>> {
    let source = table.source;
    let path = |text: &str| Ok(source.resolve(text));
    let paths = (table.get("cert_file", path)?, table.get("key_file", path)?);
    table.finish()?;
    let files = match paths {
        (None, None) => return Ok(None),
        (Some(certificate), Some(key)) => TlsFiles { certificate, key },
        (None, _) => return Err(table.error("cert_file", "this is missing; key_file needs it")),
        (_, None) => return Err(table.error("key_file", "this is missing; cert_file needs it")),
    };
    tls::read_pair(&files).map_err(|error| table.error("cert_file", format_args!("{error:#}")))?;
    Ok(Some(files))
}

/// Whether `[tls.acme]` fits the roles.
pub(super) fn check(config: &Config) -> Result<(), String> {
    let Some(acme) = &config.acme else { return Ok(()) };
    let (mounts, names) = (&config.http.mounts, acme.names(config));
    let is_shown = mounts.iter().any(|mount| mount.has_tls && mount.files.is_none())
        || config.coordinator.is_some()
        || config.registry.as_ref().is_some_and(|role| role.tls);
    if !is_shown {
        return Err("no role would show the certificate of [tls.acme]; give one a wss:// or https:// URL, or remove the table".into());
    } else if names.is_empty() {
        return Err("no role has a host name for [tls.acme] to order; put one in a role's URL, or list them in tls.acme.names".into());
    } else if names.len() > MAX_NAMES {
        return Err(format!(
            "a certificate has at most {MAX_NAMES} names; list fewer in tls.acme.names"
        ));
    }
    for name in &names {
        host_name(name).map_err(|error| format!("{error}; list the names in tls.acme.names"))?;
        if name.starts_with('*') && acme.dns_listen.is_empty() && acme.dns_command.is_none() {
            return Err(format!(
                "{name} can be proved only by DNS; set tls.acme.dns_listen or tls.acme.dns_command"
            ));
        }
    }
    let Some(own) = acme.http_listen else { return Ok(()) };
    let others = [
        ("bibeam.coordinator.listen", config.coordinator.as_ref().map(|role| role.listen)),
        ("pilot.registry.listen", config.registry.as_ref().map(|role| role.listen)),
        ("admin.listen", config.admin),
    ];
    let overlaps = |other: SocketAddr| {
        let is_any = other.ip().is_unspecified() || own.ip().is_unspecified();
        other.port() == own.port() && (is_any || other.ip() == own.ip())
    };
    let mut all = mounts.iter().map(|mount| (mount.key, Some(mount.address))).chain(others);
    all.find(|(_, address)| address.is_some_and(overlaps)).map_or(Ok(()), |(key, _)| {
        Err(format!("{key} is on port {}, which tls.acme.http_listen needs; move one, or prove the names by DNS", own.port()))
    })
}

impl Acme {
    fn read(mut table: Table<'_>) -> Result<Self> {
        let directory = table.get("directory", directory)?;
        let accepts_terms = table.get("accept_terms", values::boolean)?;
        let email = table.get("email", email)?;
        let remedy = "list the names, or remove the line to take the roles' own";
        let names = table.filled_list("names", host_name, remedy)?;
        let authorities = table.authorities()?.unwrap_or_default();
        let external_account = ExternalAccount::read(&mut table)?;
        let http_listen = table.get("http_listen", values::listen_address)?;
        let dns_listen = table.list("dns_listen", dns_address)?.unwrap_or_default();
        let dns_command = DnsCommand::read(&mut table)?;
        table.finish()?;
        let Some(directory) = directory else {
            return Err(table.error(
                "directory",
                "this is missing; write \"letsencrypt\", or the URL of an ACME directory",
            ));
        };
        if accepts_terms != Some(true) {
            return Err(table.error("accept_terms", "an account needs your consent; read the authority's terms of service, then set this to true"));
        } else if dns_command.is_some() && !dns_listen.is_empty() {
            return Err(table.error("dns_listen", "dns_command is set too; keep one of them"));
        }
        let has_dns = dns_command.is_some() || !dns_listen.is_empty();
        let http_listen = http_listen.or_else(|| (!has_dns).then(|| host::any_address(80)));
        Ok(Self {
            directory,
            authorities,
            email,
            external_account,
            http_listen,
            dns_listen,
            dns_command,
            names,
        })
    }

    /// What to order, sorted. Let's Encrypt refuses a name that a wildcard beside it covers.
    pub fn names(&self, config: &Config) -> Vec<String> {
        let all =
            self.names.clone().map_or_else(|| Self::names_of_roles(config), BTreeSet::from_iter);
        let is_covered = |name: &str| {
            name.split_once('.')
                .is_some_and(|(label, parent)| label != "*" && all.contains(&format!("*.{parent}")))
        };
        all.iter().filter(|name| !is_covered(name)).cloned().collect()
    }

    pub fn names_of_roles(config: &Config) -> BTreeSet<String> {
        let mounts =
            config.http.mounts.iter().filter(|mount| mount.has_tls && mount.files.is_none());
        let url = config.coordinator.as_ref().and_then(|role| role.url.as_ref());
        let hosts = mounts.filter_map(|mount| mount.route.host.clone());
        hosts
            .chain(url.map(|url| url.address.host.trim_end_matches('.').to_owned()))
            .filter(|name| name != "localhost" && name.parse::<IpAddr>().is_err())
            .collect()
    }

    /// Where `name` is proved by HTTP, if it is.
    pub fn http_for(&self, name: &str) -> Option<SocketAddr> {
        self.http_listen.filter(|_| !name.starts_with('*'))
    }
}

impl ExternalAccount {
    fn read(table: &mut Table<'_>) -> Result<Option<Self>> {
        let key = |text: &str| {
            let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
            let key = URL_SAFE_NO_PAD.decode(text).ok().filter(|key| key.len() >= 16);
            key.map(Zeroizing::new)
                .ok_or("this is not the authority's HMAC key in base64; copy it whole".to_owned())
        };
        match (
            table.get("eab_key_id", values::secret)?,
            table.secret("eab_key", "eab_key_file", key)?,
        ) {
            (None, None) => Ok(None),
            (Some(id), Some(key)) => Ok(Some(Self { id, key })),
            (None, _) => Err(table.error("eab_key_id", "this is missing; eab_key needs it")),
            (_, None) => Err(table.error("eab_key", "this is missing; eab_key_id needs it")),
        }
    }
}

impl DnsCommand {
    fn read(table: &mut Table<'_>) -> Result<Option<Self>> {
        let words = table.list("dns_command", |word| Ok(word.to_owned()))?;
        let timeout =
            table.get("dns_timeout", |text| values::span(text, Duration::from_secs(1)..=DAY))?;
        let wait = table.get("dns_wait", |text| values::span(text, Duration::ZERO..=DAY))?;
        let Some(words) = words else {
            let stray = timeout.map(|_| "dns_timeout").or(wait.map(|_| "dns_wait"));
            return stray.map_or(Ok(None), |key| {
                Err(table.error(key, "this is only for dns_command; remove the line"))
            });
        };
        let name = words.first().map_or("", String::as_str);
        let is_path = name.contains('/');
        let program = if is_path { table.source.resolve(name) } else { name.into() };
        let is_plausible =
            if is_path { program.is_file() } else { !name.is_empty() && !name.contains(' ') };
        if !is_plausible {
            return Err(table.error("dns_command", format_args!("{name:?} is not a program; no shell is used, so write a list such as [\"./dns-hook\", \"--zone\", \"example.org\"]")));
        }
        let (timeout, wait) = (timeout.unwrap_or(DNS_TIMEOUT), wait.unwrap_or(DNS_WAIT));
        Ok(Some(Self { program, arguments: words[1..].to_vec(), timeout, wait }))
    }
}

fn directory(text: &str) -> Parsed<String> {
    match Url::parse(text) {
        Ok(url) if url.has_tls => Ok(text.to_owned()),
        _ => values::choice(text, &DIRECTORIES)
            .map(String::from)
            .map_err(|error| format!("{error}, or an https:// URL")),
    }
}

fn email(text: &str) -> Parsed<String> {
    let address = text.strip_prefix("mailto:").unwrap_or(text);
    let is_plain = |c: char| c.is_ascii_graphic() && !"@,?<>".contains(c);
    match address.split_once('@') {
        Some((user, domain))
            if !user.is_empty() && user.chars().all(is_plain) && host_name(domain).is_ok() =>
        {
            Ok(address.to_owned())
        }
        _ => Err(format!("{text:?} is not one address, such as \"admin@example.org\"")),
    }
}

fn host_name(text: &str) -> Parsed<String> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    if name.parse::<IpAddr>().is_ok() {
        Err(format!("{text:?} is an address, and only host names are ordered"))
    } else if name.len() <= 253 && name.strip_prefix("*.").unwrap_or(&name).split('.').all(is_label)
    {
        Ok(name)
    } else {
        Err(format!(
            "{text:?} is not a name in ASCII, such as \"vpn.example.org\" or \"*.example.org\""
        ))
    }
}

/// A resolver drops an answer that comes from another address than the one it asked.
fn dns_address(text: &str) -> Parsed<SocketAddr> {
    let address = values::resolver(text)
        .ok()
        .filter(|address| !address.ip().is_unspecified() && address.port() != 0);
    address.ok_or(format!(
        "{text:?} is not one address of this host, such as \"192.0.2.1\" or \"192.0.2.1:53\""
    ))
}
