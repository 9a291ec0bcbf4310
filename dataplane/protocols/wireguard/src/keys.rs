use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use subtle::ConstantTimeEq;
use zeroize::ZeroizeOnDrop;

use crate::noise::KeyPair;

/// Never quotes the text, which may be a secret with one wrong character.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a WireGuard key, which is 44 characters of base64 ending in `=`")]
pub struct InvalidKey;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PublicKey([u8; 32]);

#[derive(Clone, ZeroizeOnDrop)]
pub struct PrivateKey([u8; 32]);

/// All zeros, the default, means that there is none.
#[derive(Clone, Default, ZeroizeOnDrop)]
pub struct PresharedKey([u8; 32]);

/// Base64 in text, as `wg` writes keys; raw bytes in binary formats.
macro_rules! encodings {
    ($($key:ty),*) => {$(
        impl $key {
            pub fn as_bytes(&self) -> &[u8; 32] {
                &self.0
            }

            pub fn to_base64(&self) -> String {
                STANDARD.encode(self.0)
            }

            pub fn to_hex(&self) -> String {
                hex::encode(self.0)
            }

            pub fn from_hex(text: &str) -> Result<Self, InvalidKey> {
                <[u8; 32] as hex::FromHex>::from_hex(text).map(Self::from).or(Err(InvalidKey))
            }
        }

        impl FromStr for $key {
            type Err = InvalidKey;

            fn from_str(text: &str) -> Result<Self, InvalidKey> {
                let bytes = STANDARD.decode(text.trim()).or(Err(InvalidKey))?;
                <[u8; 32]>::try_from(bytes).map(Self::from).or(Err(InvalidKey))
            }
        }

        impl Serialize for $key {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    self.to_base64().serialize(serializer)
                } else {
                    self.0.serialize(serializer)
                }
            }
        }

        impl<'de> Deserialize<'de> for $key {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
                } else {
                    <[u8; 32]>::deserialize(deserializer).map(Self::from)
                }
            }
        }
    )*};
}
encodings!(PublicKey, PrivateKey, PresharedKey);

macro_rules! secrets {
    ($($key:ty),*) => {$(
        impl fmt::Debug for $key {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("(hidden)")
            }
        }

        impl PartialEq for $key {
            fn eq(&self, other: &Self) -> bool {
                self.0.ct_eq(&other.0).into()
            }
        }
    )*};
}
secrets!(PrivateKey, PresharedKey);

impl From<[u8; 32]> for PublicKey {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_base64())
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<[u8; 32]> for PrivateKey {
    /// Clamps the scalar as `wg genkey` does (RFC 7748, section 5).
    fn from(mut bytes: [u8; 32]) -> Self {
        bytes[0] &= 248;
        bytes[31] = bytes[31] & 127 | 64;
        Self(bytes)
    }
}

impl PrivateKey {
    pub fn public_key(&self) -> PublicKey {
        KeyPair::new(self.clone()).public
    }
}

impl From<[u8; 32]> for PresharedKey {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}
