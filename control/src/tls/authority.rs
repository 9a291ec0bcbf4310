//! Our own certificate authority, for when no certificate is given.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use penstock_tls::Identity;
use penstock_tuning::durable;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::pem::PemObject;
use time::OffsetDateTime;

use super::Certificate;
use crate::store::Store;

const DAY: Duration = Duration::from_secs(86_400);
const LEAF_DAYS: u32 = 90;
/// Invites name the certificate, so it has to outlast them all.
const AUTHORITY_DAYS: u32 = 30 * 365;

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pub certificate: Certificate,
    pem: String,
}

impl Authority {
    /// Made on first use.
    pub fn open(store: &Store) -> Result<Self> {
        let key = store.secret("tls.ca_key", || Ok(KeyPair::generate()?.serialize_pem()))?;
        let key = KeyPair::from_pem(&key)?;
        // Two authorities with one name confuse a client that trusts both.
        let name = format!("Penstock CA {}", &blake3::hash(key.public_key_raw()).to_hex()[..8]);
        let mut params = params(Vec::new(), &name, AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let pem = store.secret("tls.ca_certificate", || Ok(params.self_signed(&key)?.pem()))?;
        let certificate = Certificate::from_pem_slice(pem.as_bytes())?;
        Ok(Self { issuer: Issuer::new(params, key), certificate, pem })
    }

    /// Writes `ca.pem`, for clients that are told whom to trust by a file.
    pub fn publish(&self, state_dir: &Path) -> Result<()> {
        durable::write(&state_dir.join("ca.pem"), self.pem.as_bytes())
            .with_context(|| format!("ca.pem cannot be written in {}", state_dir.display()))
    }

    /// The chain includes the authority, so that a client that has only its pin can find it.
    pub fn issue(&self, names: Vec<String>) -> Result<Identity> {
        let (mut params, key) = (params(names, "Penstock", LEAF_DAYS)?, KeyPair::generate()?);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.use_authority_key_identifier_extension = true;
        let leaf = params.signed_by(&key, &self.issuer)?.der().to_vec();
        Ok(Identity { chain: vec![leaf, self.certificate.to_vec()], key: key.serialize_der() })
    }
}

fn params(names: Vec<String>, common_name: &str, days: u32) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = OffsetDateTime::now_utc() - DAY;
    params.not_after = params.not_before + DAY * days;
    Ok(params)
}
