//! Our rows as etcd holds them, and the parts of its answers that we read.

use anyhow::{Result, bail};
use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::config::Etcd;

/// The first byte of an encrypted value, which no JSON has. Its nonce and ciphertext follow.
const SEALED: u8 = 1;

/// A revision or a lease. The gateway writes it as text, and leaves it out if it is zero.
pub type Number = i64;

fn number<'de, D: Deserializer<'de>>(from: D) -> Result<Number, D::Error> {
    String::deserialize(from)?.parse().map_err(D::Error::custom)
}

fn bytes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(from)?).map_err(D::Error::custom)
}

#[derive(Deserialize)]
pub struct Header {
    #[serde(default, deserialize_with = "number")]
    pub revision: Number,
}

#[derive(Deserialize)]
pub struct Pair {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(default, deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    pub mod_revision: Number,
    #[serde(default, deserialize_with = "number")]
    pub lease: Number,
}

#[derive(Deserialize)]
pub struct Range {
    pub header: Header,
    #[serde(default)]
    pub kvs: Vec<Pair>,
    #[serde(default)]
    pub more: bool,
}

#[derive(Deserialize)]
pub struct Outcome {
    pub header: Header,
    #[serde(default)]
    pub succeeded: bool,
}

#[derive(Deserialize)]
pub struct Lease {
    #[serde(rename = "ID", default, deserialize_with = "number")]
    pub id: Number,
    /// Zero once it has expired.
    #[serde(rename = "TTL", default, deserialize_with = "number")]
    pub seconds: Number,
}

#[derive(Deserialize)]
pub struct News {
    #[serde(default)]
    pub events: Vec<Event>,
    #[serde(default)]
    pub canceled: bool,
    #[serde(default, deserialize_with = "number")]
    pub compact_revision: Number,
}

#[derive(Deserialize)]
pub struct Event {
    /// Absent for a put.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub kv: Pair,
}

pub struct Codec {
    prefix: String,
    /// GCM-SIV, since every member draws nonces at random under it for ever.
    key: Option<LessSafeKey>,
}

impl Codec {
    pub fn new(settings: &Etcd) -> Self {
        let cipher = |key: &[u8; 32]| UnboundKey::new(&AES_256_GCM_SIV, key).expect("32 bytes");
        let key = settings.key.as_deref().map(cipher).map(LessSafeKey::new);
        Self { prefix: settings.prefix.clone(), key }
    }

    pub fn key(&self, key: &str) -> String {
        STANDARD.encode(format!("{}{key}", self.prefix))
    }

    /// The first key after `pair`'s.
    pub fn key_after(pair: &Pair) -> String {
        STANDARD.encode([&pair.key[..], &[0]].concat())
    }

    /// The first key after all of ours: `0` follows the slash.
    pub fn end(&self) -> String {
        STANDARD.encode(format!("{}0", self.prefix.trim_end_matches('/')))
    }

    /// It is bound to its key, so that one row cannot be put in another's place.
    pub fn value(&self, key: &str, value: &str) -> String {
        let Some(cipher) = &self.key else { return STANDARD.encode(value) };
        let (nonce, mut text) = (rand::random::<[u8; NONCE_LEN]>(), value.as_bytes().to_vec());
        cipher
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(key),
                &mut text,
            )
            .expect("a row is far below the cipher's length limit");
        STANDARD.encode([&[SEALED][..], &nonce, &text].concat())
    }

    pub fn read_key(&self, pair: &Pair) -> String {
        String::from_utf8_lossy(pair.key.get(self.prefix.len()..).unwrap_or_default()).into_owned()
    }

    pub fn read_value(&self, key: &str, mut value: Vec<u8>) -> Result<String> {
        let sealed = value.split_first_mut().filter(|(first, _)| **first == SEALED);
        match (sealed.and_then(|(_, rest)| rest.split_first_chunk_mut()), &self.key) {
            (None, None) => Ok(String::from_utf8_lossy(&value).into_owned()),
            (Some(_), None) => {
                bail!("this fleet's rows are encrypted; give its secret in store.secret_file")
            }
            (None, Some(_)) => bail!(
                "this fleet's rows are not encrypted; remove store.secret, or export them and import them under another prefix"
            ),
            (Some((nonce, text)), Some(cipher)) => {
                match cipher.open_in_place(
                    Nonce::assume_unique_for_key(*nonce),
                    Aad::from(key),
                    text,
                ) {
                    Ok(text) => Ok(String::from_utf8_lossy(text).into_owned()),
                    Err(_) => bail!("store.secret is not this fleet's, or a row has been altered"),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Source};

    /// etcd holds this for format 1. Every later release must read it.
    #[test]
    fn a_sealed_row_opens_under_its_own_key_only() {
        let text = b"[store]\netcd = 'http://a:2379'\nsecret = '0123456789abcdef0123456789abcdef'";
        let config = Config::parse(&Source::decode("text".as_ref(), text).unwrap()).unwrap();
        let codec = Codec::new(&config.etcd.unwrap());
        let row = STANDARD.decode("Ac1+5/E+Zw4VuLToJff4XF1cc2/j3+pMCRO8XwW3").unwrap();
        assert_eq!(codec.key("etcd/format"), "cGVuc3RvY2svZXRjZC9mb3JtYXQ=");
        assert_eq!(codec.read_value("etcd/format", row.clone()).unwrap(), "1");
        assert!(codec.read_value("etcd/head", row).is_err());
    }
}
