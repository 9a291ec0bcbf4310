//! The extension's key exchange, the proof with which a leg joins, and the sealing of packets.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::{agreement, hmac};
use penstock_aead::{NONCE_LEN, SuiteKey};
use penstock_primitives::append;
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::Direction;
use crate::wire::{HEADER_LEN, HMAC, Header, SessionId, TAG_LEN};

const SEAL_OVERHEAD: usize = NONCE_LEN + penstock_aead::TAG_LEN;
/// A feature: packets are encrypted and tagged.
const SEALED: u8 = 1;

/// Compares in constant time.
#[derive(Clone, Default, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Key([u8; 32]);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        verify_slices_are_equal(&self.0, &other.0).is_ok()
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(hidden)")
    }
}

impl Key {
    /// Without a secret, both ends have the default key, which proves nothing.
    pub fn of_secret(secret: &[u8]) -> Self {
        Self::default().derive("secret", &[secret])
    }

    /// What our client shows in place of the secret. It lets nobody in who lacks the key.
    pub fn token(&self) -> String {
        self.derive("token", &[]).0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    fn derive(&self, purpose: &str, parts: &[&[u8]]) -> Self {
        let mut context = hmac::Context::with_key(&self.for_hmac());
        [crate::EXTENSION.as_bytes(), &[0], purpose.as_bytes(), &[0]]
            .iter()
            .chain(parts)
            .for_each(|part| context.update(part));
        Self(context.sign().as_ref().try_into().expect("32 bytes"))
    }

    fn for_hmac(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &self.0)
    }

    fn prove(&self, purpose: &str, session: SessionId, body: &[u8]) -> Vec<u8> {
        [body, &self.derive(purpose, &[&session.0, body]).0].concat()
    }

    fn check<'a, const N: usize>(
        &self,
        purpose: &str,
        session: SessionId,
        payload: &'a [u8],
    ) -> Option<&'a [u8; N]> {
        let body = payload.first_chunk()?;
        verify_slices_are_equal(&self.prove(purpose, session, body), payload).ok().map(|()| body)
    }
}

/// One side's half of an exchange.
pub struct Exchange {
    private: agreement::PrivateKey,
    /// The features, then the public key.
    body: [u8; 33],
}

impl Exchange {
    pub fn new(random: [u8; 32], wants_sealing: bool) -> Self {
        let private =
            agreement::PrivateKey::from_private_key(&agreement::X25519, &random).expect("32 bytes");
        let mut body = [if wants_sealing { SEALED } else { 0 }; 33];
        body[1..]
            .copy_from_slice(private.compute_public_key().expect("any secret has one").as_ref());
        Self { private, body }
    }

    pub fn hello(&self, key: &Key, session: SessionId) -> Vec<u8> {
        key.prove("hello", session, &self.body)
    }

    /// The server's answer to a hello.
    pub fn welcome(&self, key: &Key, session: SessionId, hello: &[u8]) -> Option<(Keys, Vec<u8>)> {
        let theirs = key.check("hello", session, hello)?;
        let master = self.agree(key, session, theirs, [theirs, &self.body])?;
        let welcome = master.prove("welcome", session, &self.body);
        Some((
            Keys::new(master, (theirs[0] | self.body[0]) & SEALED != 0, Direction::Downstream),
            welcome,
        ))
    }

    /// The client's last step.
    pub fn finish(&self, key: &Key, session: SessionId, welcome: &[u8]) -> Option<Keys> {
        let theirs = welcome.first_chunk()?;
        let master = self.agree(key, session, theirs, [&self.body, theirs])?;
        master.check::<33>("welcome", session, welcome)?;
        Some(Keys::new(master, (theirs[0] | self.body[0]) & SEALED != 0, Direction::Upstream))
    }

    fn agree(
        &self,
        key: &Key,
        session: SessionId,
        theirs: &[u8; 33],
        [client, server]: [&[u8; 33]; 2],
    ) -> Option<Key> {
        let public = agreement::UnparsedPublicKey::new(&agreement::X25519, &theirs[1..]);
        agreement::agree(&self.private, public, (), |shared| {
            Ok(key.derive("master", &[&session.0, client, server, shared]))
        })
        .ok()
    }
}

/// A leg's claim to a place in a session. Its number is higher than that of any before it there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Join {
    pub direction: Direction,
    pub place: u8,
    pub number: u64,
}

pub struct Keys {
    master: Key,
    pub cipher: Option<Box<Cipher>>,
}

/// [`Keys`] on their way to another process. The first must then seal nothing more.
#[derive(Serialize, Deserialize)]
pub struct ExportedKeys {
    master: Key,
    /// The last nonce, if packets are sealed.
    counter: Option<u64>,
}

impl Keys {
    pub fn export(self) -> ExportedKeys {
        ExportedKeys { master: self.master, counter: self.cipher.map(|cipher| cipher.counter) }
    }

    pub fn import(ExportedKeys { master, counter }: ExportedKeys, sending: Direction) -> Self {
        let mut keys = Self::new(master, counter.is_some(), sending);
        keys.cipher.iter_mut().zip(counter).for_each(|(cipher, last)| cipher.counter = last);
        keys
    }

    fn new(master: Key, is_sealed: bool, sending: Direction) -> Self {
        let half = |direction: u8| {
            let cipher = Zeroizing::new(master.derive("cipher", &[&[direction]]).0);
            (SuiteKey::aes_256_gcm(&cipher), master.derive("tag", &[&[direction]]).for_hmac())
        };
        let cipher = is_sealed.then(|| {
            Box::new(Cipher {
                sending: half(sending as u8),
                receiving: half(1 - sending as u8),
                counter: 0,
            })
        });
        Self { master, cipher }
    }

    /// `purpose` is "join" from the client, and "joined" back.
    pub fn prove(&self, purpose: &str, session: SessionId, join: Join) -> Vec<u8> {
        self.master.prove(
            purpose,
            session,
            &[&[join.direction as u8, join.place][..], &join.number.to_be_bytes()].concat(),
        )
    }

    pub fn check(&self, purpose: &str, session: SessionId, payload: &[u8]) -> Option<Join> {
        let [direction, place, number @ ..] =
            *self.master.check::<10>(purpose, session, payload)?;
        let direction =
            *[Direction::Upstream, Direction::Downstream].get(usize::from(direction))?;
        Some(Join { direction, place, number: u64::from_be_bytes(number) })
    }
}

/// A payload is a nonce, AES-256-GCM's ciphertext and its tag; an empty one stays empty. An
/// HMAC-SHA256 of the header and that follows.
pub struct Cipher {
    sending: (SuiteKey, hmac::Key),
    receiving: (SuiteKey, hmac::Key),
    counter: u64,
}

impl Cipher {
    pub fn message_len(payload_len: usize) -> usize {
        HEADER_LEN + payload_len + if payload_len > 0 { SEAL_OVERHEAD } else { 0 } + TAG_LEN
    }

    pub fn seal(&mut self, header: Header, payload: [&[u8]; 2], out: &mut Vec<u8>) {
        let (start, len) = (out.len(), payload[0].len() + payload[1].len());
        let header = Header { flags: header.flags | HMAC, ..header };
        out.extend(header.encode(Self::message_len(len) - HEADER_LEN - TAG_LEN));
        if len > 0 {
            self.counter += 1;
            let nonce: [u8; NONCE_LEN] =
                *u128::from(self.counter).to_be_bytes().last_chunk().expect("12 of 16");
            [&nonce, payload[0], payload[1], &[0; penstock_aead::TAG_LEN]]
                .into_iter()
                .for_each(|part| append(out, part));
            self.sending.0.seal(nonce, &[], &mut out[start + HEADER_LEN + NONCE_LEN..]);
        }
        let tag = hmac::sign(&self.sending.1, &out[start..]);
        out.extend(tag.as_ref());
    }

    /// The payload of a message whose header has been read, if it is authentic.
    pub fn open<'a>(
        &self,
        header: &Header,
        payload_len: usize,
        message: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (tagged, rest) = message
            .split_at_mut_checked(HEADER_LEN + payload_len)
            .filter(|_| header.flags & HMAC != 0)?;
        hmac::verify(&self.receiving.1, tagged, rest.get(..TAG_LEN)?).ok()?;
        if payload_len == 0 {
            return Some(&[]);
        }
        let (nonce, body) = tagged[HEADER_LEN..].split_first_chunk_mut()?;
        self.receiving.0.open(*nonce, &[], body).map(|text| &*text)
    }
}
