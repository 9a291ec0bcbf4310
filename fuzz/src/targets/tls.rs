//! Our end of a TLS connection. Its peer is rustls until the handshake is over; then the fuzzer
//! has the peer's key, and so reaches what is inside records.

use std::sync::{Arc, LazyLock};

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use penstock_tls::{Acceptor, Connector, Identity, Tls, Trust};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::cipher_suite::*;
use rustls::*;

use crate::script;

const HOST: &str = "a.test";

const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const DATA: u8 = 23;
/// A lower action is the type of a record to seal.
const UNSEALED: u8 = 128;

struct Ends {
    acceptor: Acceptor,
    connector: Connector,
    /// For TLS 1.2, and for 1.3.
    peers: [(Arc<ClientConfig>, Arc<ServerConfig>); 2],
}

static ENDS: LazyLock<Ends> = LazyLock::new(|| {
    let made = rcgen::generate_simple_self_signed([HOST.to_owned()]).unwrap();
    let (certificate, key) = (made.cert.der(), made.signing_key.serialize_der());
    let peers = [TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, TLS13_AES_128_GCM_SHA256].map(|suite| {
        let usual = CryptoProvider::clone(&penstock_tls::provider());
        let provider = Arc::new(CryptoProvider { cipher_suites: vec![suite], ..usual });
        let mut roots = RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[suite.version()])
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[suite.version()])
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.clone()], key.clone().try_into().unwrap())
            .unwrap();
        (client.enable_secret_extraction, server.enable_secret_extraction) = (true, true);
        (Arc::new(client), Arc::new(server))
    });
    let certificates = vec![certificate.clone()];
    let trust = Trust { certificates, is_exclusive: true, ..Trust::default() };
    let identity = Identity { chain: vec![certificate.to_vec()], key };
    let acceptor = Acceptor::new(&[(None, identity)]).unwrap();
    Ends { acceptor, connector: Connector::new(trust, HOST).unwrap(), peers }
});

struct Ours {
    tls: Tls,
    cut: usize,
    out: Vec<u8>,
    received: Vec<u8>,
}

impl Ours {
    fn open(&mut self, mut bytes: Vec<u8>) -> Option<()> {
        for piece in bytes.chunks_mut(self.cut) {
            let Ok(len) = self.tls.open(piece, &mut self.received, &mut self.out) else {
                assert!(self.tls.is_closed());
                return None;
            };
            self.received.extend(&piece[..len]);
        }
        Some(())
    }

    /// The peer's first flight is damaged by `mask`.
    fn shake_hands(&mut self, mut peer: Connection, mut mask: &[u8]) -> Option<ExtractedSecrets> {
        loop {
            let mut flight = &std::mem::take(&mut self.out)[..];
            while !flight.is_empty() && peer.read_tls(&mut flight).ok()? > 0 {
                peer.process_new_packets().ok()?;
            }
            let mut flight = Vec::new();
            while peer.wants_write() {
                peer.write_tls(&mut flight).ok()?;
            }
            if flight.is_empty() {
                return peer.dangerous_extract_secrets().ok();
            }
            script::damage(&mut flight, std::mem::take(&mut mask));
            self.open(flight)?;
        }
    }
}

/// RFC 8446, section 5.2, or RFC 5288.
fn seal(
    (sequence, secrets): &mut (u64, ConnectionTrafficSecrets),
    is_tls13: bool,
    kind: u8,
    text: &[u8],
) -> Vec<u8> {
    let ConnectionTrafficSecrets::Aes128Gcm { key, iv } = secrets else { unreachable!() };
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, key.as_ref()).unwrap());
    let nonce = crypto::cipher::Nonce::new(iv, *sequence).0;
    let header = |kind, len: usize| [kind, 3, 3, (len >> 8) as u8, len as u8];
    let (head, aad, mut body) = if is_tls13 {
        let head = header(DATA, text.len() + 17).to_vec();
        (head.clone(), head, [text, &[kind]].concat())
    } else {
        let aad = [&sequence.to_be_bytes()[..], &header(kind, text.len())].concat();
        ([&header(kind, text.len() + 24), &nonce[4..]].concat(), aad, text.to_vec())
    };
    key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(aad), &mut body)
        .unwrap();
    *sequence += 1;
    [head, body].concat()
}

pub fn run(input: &[u8]) -> bool {
    let mut steps = script::steps(input);
    let Some((mode, mask)) = steps.next() else { return false };
    let (is_tls13, mut out) = (mode & 1 != 0, Vec::new());
    let (client, server) = ENDS.peers[usize::from(is_tls13)].clone();
    let (tls, peer) = if mode & 2 == 0 {
        (
            Tls::accept(&ENDS.acceptor),
            ClientConnection::new(client, HOST.try_into().unwrap()).unwrap().into(),
        )
    } else {
        (Tls::connect(&ENDS.connector, &mut out), ServerConnection::new(server).unwrap().into())
    };
    let mut ours = Ours { tls, cut: 1 + usize::from(mode / 4).pow(2), out, received: Vec::new() };
    let Some(mut secrets) = ours.shake_hands(peer, mask) else { return false };
    let (mut records, mut sent) = (Vec::new(), Vec::new());
    for (kind, bytes) in steps {
        if kind >= UNSEALED {
            records.extend(bytes);
            continue;
        }
        records.extend(seal(&mut secrets.tx, is_tls13, kind, bytes));
        // In TLS 1.3 zeros are padding, and the type comes before them.
        match bytes.iter().rposition(|byte| *byte != 0) {
            _ if kind == DATA => sent.extend(bytes),
            Some(at) if is_tls13 && kind == 0 && bytes[at] == DATA => sent.extend(&bytes[..at]),
            _ => {}
        }
    }
    ours.open(records);
    assert!(sent.starts_with(&ours.received), "forged");
    !ours.received.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let tls12 = [(HANDSHAKE, &[0; 4][..]), (DATA, b""), (ALERT, &[1, 90]), (ALERT, &[1, 0])];
    let tls13 = [
        (0, &b"b\x17\0"[..]),
        (HANDSHAKE, &[4, 0, 0, 2, 9]),
        (HANDSHAKE, &[9]),
        (HANDSHAKE, &[24, 0, 0, 1, 1]),
    ];
    let seed = |mode: u8| {
        let rest = if mode % 2 == 1 { tls13 } else { tls12 };
        script::of(
            &[&[(mode, &[0; 8][..]), (DATA, b"a")], &rest[..], &[(UNSEALED, &[DATA, 3, 3, 0])]]
                .concat(),
        )
    };
    [8, 9, 10, 11, 255].map(seed).into()
}
