//! The Noise IKpsk2 exchange, from snow, on aws-lc's X25519 and cipher.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::agreement::{self, UnparsedPublicKey, X25519};
use blake2::{Blake2s256, Digest};
use penstock_aead::{Key, Message, TAG_LEN};
use penstock_primitives::Path;
use serde::{Deserialize, Serialize};
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::CryptoResolver;
use snow::types::{Cipher, Dh, Hash, Random};
use snow::{Builder, Error, HandshakeState};
use zeroize::Zeroizing;

use crate::ids::Index;
use crate::wire::{self, INITIATION_NOISE, RESPONSE_NOISE};
use crate::{PresharedKey, PrivateKey, PublicKey};

const CONSTRUCTION: &str = "Noise_IKpsk2_25519_ChaChaPoly_BLAKE2s";
const IDENTIFIER: &[u8] = b"WireGuard v1 zx2c4 Jason@zx2c4.com";
const PSK_POSITION: usize = 2;

/// A TAI64N time: big-endian, so that bytes compare as times do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp([u8; 12]);

impl Timestamp {
    /// The timestamp of `unix`, or the one after `self` if the clock has not passed it.
    pub fn next(self, unix: Duration) -> Self {
        const EPOCH: u64 = (1 << 62) + 10;
        // Rounded to about 17 ms, so that it says little about this host's clock.
        let nanos = unix.subsec_nanos() & !0xff_ffff;
        let clock = u128::from(EPOCH + unix.as_secs()) << 32 | u128::from(nanos);
        let previous = self.0.iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte));
        Self(*clock.max(previous + 1).to_be_bytes().last_chunk().expect("twelve of sixteen"))
    }
}

pub(crate) struct TransportKeys {
    pub sending: Key,
    pub receiving: Key,
}

/// Our initiation, waiting for its response.
pub(crate) struct Attempt {
    pub index: Index,
    state: HandshakeState,
}

impl Attempt {
    /// Fills `message` up to its MACs. `None` if `peer` is not a usable point.
    pub fn start(
        identity: &Arc<KeyPair>,
        ephemeral: PrivateKey,
        peer: &PublicKey,
        index: Index,
        timestamp: Timestamp,
        message: &mut [u8; wire::INITIATION_LEN],
    ) -> Option<Self> {
        let builder = builder(identity, ephemeral).remote_public_key(peer.as_bytes()).ok()?;
        let mut state = builder.build_initiator().ok()?;
        wire::write_header(message, wire::INITIATION, &[index]);
        state.write_message(&timestamp.0, &mut message[INITIATION_NOISE]).ok()?;
        Some(Self { index, state })
    }

    /// A response that fails leaves the attempt open for the real one.
    pub fn finish(&mut self, response: &[u8], preshared: &PresharedKey) -> Option<TransportKeys> {
        self.state.set_psk(PSK_POSITION, preshared.as_bytes()).ok()?;
        self.state.read_message(&response[RESPONSE_NOISE], &mut []).ok()?;
        let (sending, receiving) = split(&mut self.state);
        Some(TransportKeys { sending, receiving })
    }
}

/// An initiation that has been decrypted, on its way to the shard that owns its peer.
pub struct Initiation {
    pub(crate) peer: PublicKey,
    /// The key it was written to, which may have been replaced since.
    pub(crate) recipient: PublicKey,
    pub(crate) sender: Index,
    pub(crate) timestamp: Timestamp,
    pub(crate) path: Path,
    state: HandshakeState,
}

impl Initiation {
    pub(crate) fn open(
        identity: &Arc<KeyPair>,
        ephemeral: PrivateKey,
        message: &[u8],
        path: Path,
    ) -> Option<Self> {
        let mut state = builder(identity, ephemeral).build_responder().ok()?;
        let mut timestamp = Timestamp::default();
        state.read_message(&message[INITIATION_NOISE], &mut timestamp.0).ok()?;
        let peer = <[u8; 32]>::try_from(state.get_remote_static()?).ok()?.into();
        let (recipient, sender) = (identity.public, wire::sender(message));
        Some(Self { peer, recipient, sender, timestamp, path, state })
    }

    /// Fills `message` up to its MACs.
    pub(crate) fn respond(
        &mut self,
        preshared: &PresharedKey,
        index: Index,
        message: &mut [u8; wire::RESPONSE_LEN],
    ) -> Option<TransportKeys> {
        self.state.set_psk(PSK_POSITION, preshared.as_bytes()).ok()?;
        wire::write_header(message, wire::RESPONSE, &[index, self.sender]);
        self.state.write_message(&[], &mut message[RESPONSE_NOISE]).ok()?;
        let (receiving, sending) = split(&mut self.state);
        Some(TransportKeys { sending, receiving })
    }
}

fn builder(identity: &Arc<KeyPair>, ephemeral: PrivateKey) -> Builder<'_> {
    let primitives = Primitives { identity: identity.clone(), ephemeral };
    Builder::with_resolver(CONSTRUCTION.parse().expect("a Noise name"), Box::new(primitives))
        .prologue(IDENTIFIER)
        .and_then(|builder| builder.local_private_key(identity.private.as_bytes()))
        .expect("each is set once")
}

/// The initiator's sending key, then the responder's.
fn split(state: &mut HandshakeState) -> (Key, Key) {
    let keys = Zeroizing::new(state.dangerously_get_raw_split());
    (Key::new(&keys.0), Key::new(&keys.1))
}

pub(crate) struct KeyPair {
    pub private: PrivateKey,
    pub public: PublicKey,
    expanded: agreement::PrivateKey,
}

impl KeyPair {
    pub fn new(private: PrivateKey) -> Self {
        let expanded = agreement::PrivateKey::from_private_key(&X25519, private.as_bytes())
            .expect("any 32 bytes are a scalar");
        let public = expanded.compute_public_key().expect("a scalar has a point");
        let public = <[u8; 32]>::try_from(public.as_ref()).expect("a point has 32 bytes").into();
        Self { private, public, expanded }
    }
}

/// What snow computes with. The ephemeral key is all the randomness a handshake needs.
struct Primitives {
    identity: Arc<KeyPair>,
    ephemeral: PrivateKey,
}

impl CryptoResolver for Primitives {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(Ephemeral(Some(self.ephemeral.clone()))))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn Dh>> {
        Some(Box::new(Curve(self.identity.clone())))
    }

    fn resolve_hash(&self, _: &HashChoice) -> Option<Box<dyn Hash>> {
        Some(Box::new(Blake(Blake2s256::new())))
    }

    fn resolve_cipher(&self, _: &CipherChoice) -> Option<Box<dyn Cipher>> {
        Some(Box::new(ChaCha(Zeroizing::default())))
    }
}

struct Ephemeral(Option<PrivateKey>);

impl Random for Ephemeral {
    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Error> {
        out.copy_from_slice(self.0.take().ok_or(Error::Rng)?.as_bytes());
        Ok(())
    }
}

/// Starts as the static pair, which spares each handshake deriving its public half again.
struct Curve(Arc<KeyPair>);

impl Dh for Curve {
    fn name(&self) -> &'static str {
        "25519"
    }

    fn pub_len(&self) -> usize {
        32
    }

    fn priv_len(&self) -> usize {
        32
    }

    fn set(&mut self, private: &[u8]) {
        let private = PrivateKey::from(<[u8; 32]>::try_from(private).expect("a whole key"));
        if private != self.0.private {
            self.0 = Arc::new(KeyPair::new(private));
        }
    }

    fn generate(&mut self, rng: &mut dyn Random) -> Result<(), Error> {
        let mut private = Zeroizing::new([0; 32]);
        rng.try_fill_bytes(&mut *private)?;
        self.set(&*private);
        Ok(())
    }

    fn pubkey(&self) -> &[u8] {
        self.0.public.as_bytes()
    }

    fn privkey(&self) -> &[u8] {
        self.0.private.as_bytes()
    }

    /// aws-lc refuses a point of low order, whose shared secret would be zero.
    fn dh(&self, public: &[u8], out: &mut [u8]) -> Result<(), Error> {
        let public = UnparsedPublicKey::new(&X25519, &public[..32]);
        agreement::agree(&self.0.expanded, public, Error::Dh, |secret| {
            out[..32].copy_from_slice(secret);
            Ok(())
        })
    }
}

struct Blake(Blake2s256);

impl Hash for Blake {
    fn name(&self) -> &'static str {
        "BLAKE2s"
    }

    fn block_len(&self) -> usize {
        64
    }

    fn hash_len(&self) -> usize {
        32
    }

    fn reset(&mut self) {
        self.0 = Blake2s256::new();
    }

    fn input(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn result(&mut self, out: &mut [u8]) {
        out[..32].copy_from_slice(&std::mem::take(&mut self.0).finalize());
    }
}

struct ChaCha(Zeroizing<[u8; 32]>);

impl Cipher for ChaCha {
    fn name(&self) -> &'static str {
        "ChaChaPoly"
    }

    fn set(&mut self, key: &[u8; 32]) {
        *self.0 = *key;
    }

    fn encrypt(&self, counter: u64, associated: &[u8], plain: &[u8], out: &mut [u8]) -> usize {
        let body = &mut out[..plain.len() + TAG_LEN];
        body[..plain.len()].copy_from_slice(plain);
        Key::new(&self.0).seal_with(Message { counter, body }, associated);
        plain.len() + TAG_LEN
    }

    fn decrypt(
        &self,
        counter: u64,
        associated: &[u8],
        sealed: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let mut body = sealed.to_vec();
        if !Key::new(&self.0).open_with(Message { counter, body: &mut body }, associated) {
            return Err(Error::Decrypt);
        }
        let plain = &body[..sealed.len() - TAG_LEN];
        out.get_mut(..plain.len()).ok_or(Error::Decrypt)?.copy_from_slice(plain);
        Ok(plain.len())
    }
}
