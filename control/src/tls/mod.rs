//! TLS for every role: the certificate that we show, and those that we trust.

mod authority;
mod ordered;
mod server;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
pub(crate) use authority::Authority;
pub use penstock_tls::{Certificate, Pin, Trust};
use rustls::pki_types::pem::PemObject;
pub(crate) use server::{Server, read_pair};
use tokio_rustls::TlsConnector;

use crate::config::Source;

/// Just these authorities or, if there are none, the system's.
pub fn only(certificates: Vec<Certificate>) -> Trust {
    Trust { is_exclusive: !certificates.is_empty(), certificates, ..Trust::default() }
}

pub fn connector(trust: Trust) -> TlsConnector {
    Arc::new(penstock_tls::client_config(trust)).into()
}

/// Whether a certificate for `pattern` serves `name`. `*.` stands for one label.
pub fn covers(pattern: &str, name: &str) -> bool {
    let parents = pattern.strip_prefix("*.").zip(name.split_once('.'));
    pattern.eq_ignore_ascii_case(name)
        || parents.is_some_and(|(parent, (_, own))| parent.eq_ignore_ascii_case(own))
}

pub fn read_certificates(path: &Path) -> Result<Vec<Certificate>> {
    let text = read_pem(path)?;
    let found: Result<Vec<_>, _> = Certificate::pem_slice_iter(text.as_bytes()).collect();
    let certificates = found.unwrap_or_default();
    ensure!(!certificates.is_empty(), "{} holds no whole certificate in PEM form", path.display());
    Ok(certificates)
}

fn read_pem(path: &Path) -> Result<String> {
    let source = Source::read(path)?;
    Ok(source.text.lines().map(|line| line.trim().to_owned() + "\n").collect())
}
