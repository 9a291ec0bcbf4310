//! `[store]`: where what a fleet shares is kept.

use std::net::IpAddr;

use anyhow::Result;
use zeroize::Zeroizing;

use super::table::Table;
use super::{TlsFiles, values};
use crate::tls::{self, Trust};
use crate::web::Url;

/// Anyone who has a copy of etcd's files can try guesses at it for as long as they like.
const MIN_SECRET_LEN: usize = 32;

#[derive(Clone, PartialEq)]
pub struct Etcd {
    pub endpoints: Vec<Url>,
    /// Ends with a slash.
    pub prefix: String,
    pub login: Option<(String, Zeroizing<String>)>,
    pub trust: Trust,
    pub certificate: Option<TlsFiles>,
    /// Every value is encrypted under it.
    pub key: Option<Zeroizing<[u8; 32]>>,
    /// Where the other members reach this one. `None` is its address on the way to etcd.
    pub address: Option<IpAddr>,
}

impl std::fmt::Debug for Etcd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.endpoints.fmt(f)
    }
}

impl Etcd {
    pub(super) fn read(mut table: Table<'_>) -> Result<Option<Self>> {
        let endpoint = |text: &str| {
            let url = Url::parse(text).ok().filter(|url| url.target() == "/");
            url.ok_or(
                "this is not an address of etcd, such as \"https://10.0.0.1:2379\"".to_owned(),
            )
        };
        let prefix = |text: &str| match text.trim_end_matches('/') {
            "" => Err("this is empty; name the fleet, or remove the line".to_owned()),
            name => Ok(format!("{name}/")),
        };

        let key = |text: &str| match values::secret(text)? {
            text if text.len() < MIN_SECRET_LEN => Err(format!(
                "this has under {MIN_SECRET_LEN} characters; make one with `openssl rand -hex 32`"
            )),
            text => Ok(blake3::derive_key("penstock store secret 1", text.as_bytes()).into()),
        };

        let password = |text: &str| values::secret(text).map(Zeroizing::new);

        let endpoints = table.list("etcd", endpoint)?;
        let user = table.get("user", |text| Ok(text.to_owned()))?;
        let login = match (user, table.secret("password", "password_file", password)?) {
            (Some(_), None) => {
                return Err(table.error("password", "this is missing; user needs it"));
            }
            (None, Some(_)) => {
                return Err(table.error("user", "this is missing; password needs it"));
            }
            (user, password) => user.zip(password),
        };
        let trust = tls::only(table.authorities()?.unwrap_or_default());
        let own = Self {
            endpoints: endpoints.clone().unwrap_or_default(),
            prefix: table.get("prefix", prefix)?.unwrap_or("penstock/".into()),
            login,
            trust,
            key: table.secret("secret", "secret_file", key)?,
            address: table.get("address", values::address)?,
            certificate: super::tls::read_last_files(&mut table)?,
        };
        match endpoints {
            None if !table.is_present() => Ok(None),
            Some(endpoints) if !endpoints.is_empty() => Ok(Some(own)),
            _ => {
                Err(table
                    .error("etcd", "this is missing; list etcd's addresses, or remove the table"))
            }
        }
    }
}
