//! ChaCha20-Poly1305 over batches of packets, and the ciphers of single messages, in place.
//!
//! The unit of work is a batch under one key, because the AVX-512 backend works on several
//! packets at once. [`choose`] turns it on where it can run; aws-lc does the work otherwise.

#[cfg(any(target_arch = "x86_64", test))]
mod batch;
mod choice;
mod cipher;
mod engine;
mod room;
mod self_test;
mod suites;
mod timing;

pub use choice::{Backend, Choice, Reason, choose};
pub use suites::{NONCE_LEN, Suite, SuiteKey};
pub use timing::nanoseconds_per_packet;
use zeroize::Zeroizing;

pub const KEY_LEN: usize = 32;
pub const TAG_LEN: usize = 16;
/// The most packets in one call to [`Key::open`]: one bit of [`Verdicts`] each.
pub const MAX_BATCH: usize = 64;

/// One packet of a batch.
pub struct Message<'a> {
    /// Becomes the nonce: four zero bytes, then this in little-endian order.
    pub counter: u64,
    /// The text, followed by [`TAG_LEN`] bytes for the tag.
    pub body: &'a mut [u8],
}

/// Which packets of a batch were authentic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdicts(u64);

impl Verdicts {
    pub fn is_authentic(self, position: usize) -> bool {
        position < MAX_BATCH && self.0 >> position & 1 == 1
    }
}

/// Wiped on drop.
pub struct Key(Zeroizing<[u8; KEY_LEN]>);

impl Key {
    pub fn new(bytes: &[u8; KEY_LEN]) -> Self {
        Self(Zeroizing::new(*bytes))
    }

    /// Only for handing the key to the process that takes this one's place.
    pub fn expose(&self) -> &[u8; KEY_LEN] {
        &self.0
    }

    /// Encrypts each text and writes its tag. The caller never repeats a counter under one key.
    ///
    /// # Panics
    /// If a body has no room for a tag.
    pub fn seal<'a>(&self, batch: impl IntoIterator<Item = Message<'a>>) {
        choice::engine().seal(&self.0, batch.into_iter());
    }

    /// Decrypts each authentic text. The bodies of the others hold no plaintext afterwards.
    /// Packets past [`MAX_BATCH`] are left alone and count as not authentic.
    pub fn open<'a>(&self, batch: impl IntoIterator<Item = Message<'a>>) -> Verdicts {
        choice::engine().open(&self.0, batch.into_iter())
    }

    /// Seals one message and binds `associated` data to it.
    pub fn seal_with(&self, mut message: Message<'_>, associated: &[u8]) {
        cipher::with(&self.0, |cipher| cipher.seal(&mut message, associated));
    }

    /// Opens one message that was bound to `associated` data, and says whether it was authentic.
    #[must_use]
    pub fn open_with(&self, mut message: Message<'_>, associated: &[u8]) -> bool {
        cipher::with(&self.0, |cipher| cipher.open(&mut message, associated))
    }
}

#[cfg(test)]
mod tests {
    use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn batch(bodies: &mut [Vec<u8>]) -> impl Iterator<Item = Message<'_>> {
        bodies.iter_mut().zip(0..).map(|(body, counter)| Message { counter, body })
    }

    #[test]
    fn every_length_agrees_with_rustcrypto() {
        let mut rng = StdRng::seed_from_u64(1);
        for len in 0..=1500 {
            let (secret, counter): ([u8; 32], u64) = rng.random();
            let plain: Vec<u8> = (0..len).map(|_| rng.random()).collect();

            let mut expected = plain.clone();
            let nonce: [u8; 12] =
                (u128::from(counter) << 32).to_le_bytes()[..12].try_into().unwrap();
            let tag = ChaCha20Poly1305::new(&secret.into())
                .encrypt_inout_detached(&nonce.into(), &[], expected.as_mut_slice().into())
                .unwrap();
            expected.extend_from_slice(&tag);

            let key = Key::new(&secret);
            let mut body = [&plain[..], &[0; TAG_LEN]].concat();
            key.seal([Message { counter, body: &mut body }]);
            assert_eq!(body, expected, "length {len}");
            assert!(key.open([Message { counter, body: &mut body }]).is_authentic(0));
            assert_eq!(body[..len], plain);
        }
    }

    #[test]
    fn a_bad_tag_fails_only_its_own_packet_and_releases_nothing() {
        let key = Key::new(&[7; 32]);
        for bad in 0..MAX_BATCH {
            let mut bodies = vec![vec![0xab; 100 + TAG_LEN]; MAX_BATCH];
            key.seal(batch(&mut bodies));
            bodies[bad][105] ^= 1;
            let verdicts = key.open(batch(&mut bodies));
            for (position, body) in bodies.iter().enumerate() {
                assert_eq!(verdicts.is_authentic(position), position != bad);
                assert_eq!(body[..100] == [0xab; 100], position != bad);
            }
        }
    }

    #[test]
    fn a_body_shorter_than_a_tag_is_not_authentic() {
        assert!(!Key::new(&[7; 32]).open(batch(&mut [vec![0; 15]])).is_authentic(0));
    }
}
