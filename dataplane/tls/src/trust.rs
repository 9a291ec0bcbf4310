//! Whom a client believes.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

static SYSTEM_ROOTS: LazyLock<RootCertStore> =
    LazyLock::new(|| roots(rustls_native_certs::load_native_certs().certs));

pub type Certificate = CertificateDer<'static>;

/// The SHA-256 of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pin(pub [u8; 32]);

impl Pin {
    pub fn of(certificate: &[u8]) -> Self {
        Self(digest(&SHA256, certificate).as_ref().try_into().expect("32 bytes"))
    }
}

/// These, and then the system's authorities.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trust {
    /// An authority that the server itself presents.
    pub pin: Option<Pin>,
    /// Authorities, or a server's own self-signed certificate.
    #[serde(serialize_with = "serialize_der", deserialize_with = "deserialize_der")]
    pub certificates: Vec<Certificate>,
    /// Leaves out the system's authorities.
    pub is_exclusive: bool,
    /// Believes any certificate, so anyone on the path can pose as the server.
    pub skips_verification: bool,
}

impl Trust {
    /// Reads the system's authorities now, if a handshake could need them.
    pub fn preload(&self) {
        if !self.is_exclusive && !self.skips_verification {
            LazyLock::force(&SYSTEM_ROOTS);
        }
    }
}

fn serialize_der<S: Serializer>(certificates: &[Certificate], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(certificates.iter().map(|certificate| &certificate[..]))
}

fn deserialize_der<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Certificate>, D::Error> {
    Ok(Vec::<Vec<u8>>::deserialize(from)?.into_iter().map(Into::into).collect())
}

fn roots<'a>(certificates: impl IntoIterator<Item = CertificateDer<'a>>) -> RootCertStore {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    store
}

#[derive(Debug)]
pub(crate) struct Verifier {
    trust: Trust,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(trust: Trust) -> Self {
        Self { trust, algorithms: crate::provider().signature_verification_algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Trust { pin, certificates, is_exclusive, skips_verification } = &self.trust;
        if *skips_verification {
            return Ok(ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(leaf)?;
        let leads_to = |roots: &RootCertStore| {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                chain,
                now,
                self.algorithms.all,
            )
        };
        if !certificates.iter().any(|known| known == leaf) {
            let pinned = chain.iter().filter(|link| Some(Pin::of(link)) == *pin).cloned();
            match leads_to(&roots(pinned.chain(certificates.iter().cloned()))) {
                Err(Error::InvalidCertificate(CertificateError::UnknownIssuer))
                    if !is_exclusive =>
                {
                    leads_to(&SYSTEM_ROOTS)?
                }
                verdict => verdict?,
            }
        }
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
