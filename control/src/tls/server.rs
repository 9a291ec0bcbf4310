//! The certificate that listeners show. It is replaced while they run.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, RwLock};

use anyhow::{Context, Result, anyhow};
use penstock_tls::Identity;
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::ordered::Ordered;
use super::{Authority, covers};
use crate::acme::Issued;
use crate::config::{Config, TlsFiles};
use crate::host;
use crate::store::Store;

/// Our own certificates are made again this often, well within their life.
const RENEW_AFTER_SECS: u64 = 7 * 86_400;

pub struct Server {
    origin: Origin,
    /// What the present certificate was made from, or the last that was refused.
    stamp: Stamp,
    identity: Identity,
    /// With ACME, the names that are ordered. A client that asks for none of those that the
    /// certificate has, or for an address, is shown `identity`.
    acme_names: Vec<String>,
    ordered: Option<Ordered>,
    current: Arc<Current>,
}

enum Origin {
    Files(TlsFiles),
    /// With the names that it must cover besides this host's addresses.
    Own(Box<Authority>, Vec<String>),
}

#[derive(PartialEq)]
enum Stamp {
    Files([FileStamp; 2]),
    Own(BTreeSet<String>, u64),
}

/// `None` if there is no such file.
pub type FileStamp = Option<(u64, u64, i64, i64)>;

#[derive(Debug)]
struct Current(RwLock<Keys>);

#[derive(Debug)]
struct Keys {
    usual: Arc<CertifiedKey>,
    issued: Option<(Vec<String>, Arc<CertifiedKey>)>,
}

impl ResolvesServerCert for Current {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let keys = self.0.read().ok()?;
        let is_asked = |name: &String| hello.server_name().is_some_and(|asked| covers(name, asked));
        let issued = keys.issued.as_ref().filter(|(names, _)| names.iter().any(is_asked));
        Some(issued.map_or(&keys.usual, |(_, key)| key).clone())
    }
}

impl Keys {
    fn new(usual: &Identity, issued: Option<&Issued>) -> Result<Self> {
        let load = |issued: &Issued| {
            anyhow::Ok((issued.names.clone(), Arc::new(issued.identity.certified_key()?)))
        };
        Ok(Self { usual: Arc::new(usual.certified_key()?), issued: issued.map(load).transpose()? })
    }
}

impl Server {
    pub fn open(config: &Config, store: &Store, names: Vec<String>) -> Result<Self> {
        let origin = match &config.tls {
            Some(files) => Origin::Files(files.clone()),
            None => {
                let authority = Authority::open(store)?;
                authority.publish(&config.state_dir)?;
                Origin::Own(Box::new(authority), names)
            }
        };
        Self::new(origin, Some(config))
    }

    pub fn with_files(files: TlsFiles) -> Result<Self> {
        Self::new(Origin::Files(files), None)
    }

    fn new(origin: Origin, config: Option<&Config>) -> Result<Self> {
        let config = config.filter(|config| config.acme.is_some());
        let acme_names = config.map(acme_names).unwrap_or_default();
        let stamp = origin.stamp(&acme_names);
        let identity = origin.load(&stamp)?;
        let current = Arc::new(Current(RwLock::new(Keys::new(&identity, None)?)));
        let ordered = config.map(Ordered::new);
        let mut server = Self { origin, stamp, identity, acme_names, ordered, current };
        server.refresh();
        Ok(server)
    }

    /// Takes up a change to `[tls.acme]`, with no need to start the listener again.
    pub fn follow(&mut self, config: &Config) {
        self.acme_names = acme_names(config);
        let old = self.ordered.take();
        self.ordered = config.acme.as_ref().map(|_| old.unwrap_or_else(|| Ordered::new(config)));
        if !self.refresh() {
            self.show();
        }
    }

    /// Adds names to a certificate of our own authority's.
    pub fn cover(&mut self, more: &BTreeSet<String>) {
        if let Origin::Own(_, names) = &mut self.origin {
            *names = Vec::from_iter(&BTreeSet::from_iter(names.drain(..)) | more);
            self.refresh();
        }
    }

    /// Keeps the certificate that ACME gave the server which this one replaces, if its file is gone.
    pub fn succeed(&mut self, old: &Self) {
        if self.ordered.is_some() && self.issued().is_none() && old.issued().is_some() {
            self.ordered.clone_from(&old.ordered);
            self.show();
        }
    }

    /// The certificate and key for a route's host, for the data plane.
    pub fn identity(&self, host: Option<&str>) -> Identity {
        let is_covered = |issued: &&Issued| {
            host.is_some_and(|host| issued.names.iter().any(|name| covers(name, host)))
        };
        self.issued().filter(is_covered).map_or(&self.identity, |issued| &issued.identity).clone()
    }

    /// The names for which ACME has given a certificate.
    pub fn issued_names(&self) -> &[String] {
        self.issued().map_or(&[], |issued| &issued.names)
    }

    fn issued(&self) -> Option<&Issued> {
        self.ordered.as_ref()?.issued()
    }

    pub fn acceptor(&self) -> Result<TlsAcceptor> {
        let mut config = ServerConfig::builder_with_provider(penstock_tls::provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.current.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // A ticket would link a client's connections.
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }

    /// Returns whether a certificate changed. A renewal writes two files, so a pair that does
    /// not fit leaves the old one in use.
    pub fn refresh(&mut self) -> bool {
        let has_changed = self.ordered.as_mut().is_some_and(Ordered::refresh)
            | self.reload().unwrap_or_else(|error| {
                tracing::warn!("keeping the old TLS certificate: {error:#}");
                false
            });
        if has_changed {
            self.show();
        }
        has_changed
    }

    fn reload(&mut self) -> Result<bool> {
        let stamp = self.origin.stamp(&self.acme_names);
        if stamp == self.stamp {
            return Ok(false);
        }
        self.stamp = stamp;
        let identity = self.origin.load(&self.stamp)?;
        if identity == self.identity {
            return Ok(false);
        }
        self.identity = identity;
        if self.ordered.is_none() {
            tracing::info!("renewed the TLS certificate");
        }
        Ok(true)
    }

    fn show(&self) {
        match Keys::new(&self.identity, self.issued()) {
            Ok(keys) => *self.current.0.write().expect("no holder panics") = keys,
            Err(error) => tracing::warn!("keeping the old TLS certificate: {error:#}"),
        }
    }
}

fn acme_names(config: &Config) -> Vec<String> {
    config.acme.as_ref().map(|acme| acme.names(config)).unwrap_or_default()
}

pub fn file_stamp(path: &Path) -> FileStamp {
    let file = path.metadata().ok()?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

impl Origin {
    fn stamp(&self, acme_names: &[String]) -> Stamp {
        match self {
            Self::Files(files) => {
                Stamp::Files([file_stamp(&files.certificate), file_stamp(&files.key)])
            }
            Self::Own(_, names) => {
                let addresses = host::certifiable_addresses().into_iter().map(|ip| ip.to_string());
                let names = names.iter().chain(acme_names).cloned();
                let names = names.chain(addresses).chain(["localhost".into()]);
                Stamp::Own(names.collect(), penstock_ring::now().unix.as_secs() / RENEW_AFTER_SECS)
            }
        }
    }

    fn load(&self, stamp: &Stamp) -> Result<Identity> {
        match (self, stamp) {
            (Self::Own(authority, _), Stamp::Own(names, _)) => {
                authority.issue(names.iter().cloned().collect())
            }
            (Self::Files(files), _) => read_pair(files),
            _ => unreachable!("a stamp is of its origin's kind"),
        }
    }
}

pub fn read_pair(files: &TlsFiles) -> Result<Identity> {
    let chain = super::read_certificates(&files.certificate)?;
    let (certificate_path, key_path) = (files.certificate.display(), files.key.display());
    let key = PrivateKeyDer::from_pem_slice(super::read_pem(&files.key)?.as_bytes()).ok();
    let key = key.with_context(|| {
        format!("{key_path} holds no private key in PEM form without a password")
    })?;
    let chain = chain.iter().map(|certificate| certificate.to_vec()).collect();
    let identity = Identity { chain, key: key.secret_der().to_vec() };
    identity.certified_key().map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            anyhow!("{key_path} is not the key of the first certificate in {certificate_path}")
        }
        error => anyhow!("{certificate_path} and {key_path} cannot be used: {error}"),
    })?;
    Ok(identity)
}
