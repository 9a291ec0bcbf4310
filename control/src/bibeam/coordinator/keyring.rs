//! The coordinator's signing key, and the earlier ones under which invites and tokens still hold.

use anyhow::{Result, ensure};
use penstock_bibeam::{SigningKey, VerifyingKey};

use crate::bibeam::{new_key, stored_key};
use crate::config;
use crate::store::{Draft, SETTINGS, Store, get_or_make};

const SIGNING_KEY: &str = "bibeam.signing_key";
const EARLIER_KEYS: &str = "setting/bibeam.earlier_keys";
/// Empty, by each public key that has signed here.
const USED_KEYS: &str = "bibeam/used-key/";
/// Each costs a signature check for every bad token.
const MAX_EARLIER_KEYS: usize = 8;

#[derive(Clone, PartialEq)]
pub struct Keyring {
    pub key: SigningKey,
    /// The public half of `key`, then the others that are trusted.
    pub trusted: Vec<VerifyingKey>,
    /// Those of them that were once `key`. The rest are other coordinators'.
    pub earlier: Vec<VerifyingKey>,
}

impl Keyring {
    pub fn open(role: &config::Coordinator, store: &Store) -> Result<Self> {
        let key = role.signing_key.clone().map_or_else(|| stored_key(store, SIGNING_KEY), Ok)?;
        let mut draft = Draft::new(store);
        let mut earlier: Vec<VerifyingKey> = draft.get(EARLIER_KEYS)?.unwrap_or_default();
        let trusted = [&[key.public()], &earlier[..], &role.trusted_keys].concat();
        for other in role.trusted_keys.iter().filter(|other| **other != key.public()) {
            earlier.extend(draft.get::<()>(&format!("{USED_KEYS}{other}"))?.map(|()| *other));
        }
        get_or_make(store, &format!("{USED_KEYS}{}", key.public()), || Ok(()))?;
        Ok(Self { key, trusted, earlier })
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Source};

    #[test]
    fn a_trusted_key_is_an_earlier_one_only_if_it_has_signed_here() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap().unwrap();
        let source = Source::decode("".as_ref(), b"state_dir = 's'\n[bibeam.coordinator]").unwrap();
        let mut role = Config::parse(&source).unwrap().coordinator.unwrap();
        let old = Keyring::open(&role, &store).unwrap().key.public();
        (role.signing_key, role.trusted_keys) = (Some(new_key()), vec![new_key().public(), old]);
        let keyring = Keyring::open(&role, &store).unwrap();
        assert_eq!((keyring.trusted.len(), keyring.earlier), (3, vec![old]));
    }
}
