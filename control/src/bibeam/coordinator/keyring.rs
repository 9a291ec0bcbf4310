//! The coordinator's signing key, and the earlier ones under which invites and tokens still hold.

use anyhow::{Result, ensure};
use penstock_bibeam::{SigningKey, VerifyingKey};

use crate::bibeam::{new_key, stored_key};
use crate::config;
use crate::store::{Draft, SETTINGS, Store};

const SIGNING_KEY: &str = "bibeam.signing_key";
const EARLIER_KEYS: &str = "setting/bibeam.earlier_keys";
/// Each costs a signature check for every bad token.
const MAX_EARLIER_KEYS: usize = 8;

#[derive(Clone, PartialEq)]
pub struct Keyring {
    pub key: SigningKey,
    /// The public half of `key`, then the others that are trusted.
    pub trusted: Vec<VerifyingKey>,
}

impl Keyring {
    pub fn open(role: &config::Coordinator, store: &Store) -> Result<Self> {
        let key = role.signing_key.clone().map_or_else(|| stored_key(store, SIGNING_KEY), Ok)?;
        let earlier: Vec<VerifyingKey> = Draft::new(store).get(EARLIER_KEYS)?.unwrap_or_default();
        let trusted =
            [key.public()].into_iter().chain(earlier).chain(role.trusted_keys.iter().copied());
        Ok(Self { trusted: trusted.collect(), key })
    }

    /// Makes a new key, and returns those that are trusted then.
    pub fn rotate(
        role: &config::Coordinator,
        store: &Store,
        forgets: bool,
    ) -> Result<Vec<VerifyingKey>> {
        ensure!(
            role.signing_key.is_none(),
            "the config file names the signing key; change it there, and put the old one in trusted_keys"
        );
        let (mut draft, name) = (Draft::new(store), format!("{SETTINGS}{SIGNING_KEY}"));
        let old = draft.get::<String>(&name)?.map(|text| text.parse::<SigningKey>()).transpose()?;
        let earlier: Vec<VerifyingKey> = draft.get(EARLIER_KEYS)?.unwrap_or_default();
        let earlier = Vec::from_iter(
            old.map(|old| old.public()).into_iter().chain(earlier).filter(|_| !forgets),
        );
        ensure!(
            earlier.len() <= MAX_EARLIER_KEYS,
            "{MAX_EARLIER_KEYS} earlier keys are kept already; add --forget"
        );
        draft.put(name, &new_key().to_base64());
        draft.put(EARLIER_KEYS.into(), &earlier);
        draft.commit()?;
        Ok(Self::open(role, store)?.trusted)
    }
}
