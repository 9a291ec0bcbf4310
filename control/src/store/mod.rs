//! What must outlast the process. Every write is on disk when its method returns.
//!
//! It is all in the state directory, unless the config names an etcd cluster. Then only what is one
//! machine's own stays there.

pub mod archive;
mod embedded;
mod engine;
pub mod etcd;
mod feed;
mod file;
mod records;
#[cfg(test)]
mod suite;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use embedded::{Embedded, USAGE};
pub use engine::{Engine, Keeper, Turn};
pub use etcd::Fleet;
pub use feed::Feed;
use feed::Feeds;
use ipnet::IpNet;
use penstock_wireguard::{PresharedKey, PrivateKey, PublicKey};
pub use records::{Conflict, Draft, Records, Values, get_or_make};
use redb::ReadableTable;
use serde::{Deserialize, Serialize};

use crate::config::Config;

/// Raised, with a migration, whenever an older release could misread the store.
const FORMAT: u32 = 1;

/// Single values, by name.
pub const SETTINGS: &str = "setting/";
/// A [`StoredPeer`], by name.
pub const PEERS: &str = "wireguard/peer/";
pub const NEXT_HOST: &str = "setting/wireguard.next_host";
const PRIVATE_KEY: &str = "wireguard.private_key";
/// A try fails only because another member's has succeeded.
const MAX_TRIES: usize = 64;
/// Keys that begin so are never in etcd.
const OWN: [&str; 4] =
    [embedded::FORMAT_KEY, "setting/bibeam.identity_key", "bibeam/node/", "pilot-node/"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredPeer {
    pub public_key: PublicKey,
    pub preshared_key: PresharedKey,
    pub addresses: Vec<IpNet>,
    pub bytes_per_second: Option<u64>,
    pub quota_bytes: Option<u64>,
    pub expires_unix: Option<Duration>,
}

#[derive(Clone)]
pub struct Store {
    embedded: Arc<Embedded>,
    fleet: Option<Fleet>,
    feeds: Arc<Feeds>,
}

fn is_own(key: &str) -> bool {
    OWN.iter().any(|start| key.starts_with(start))
}

impl Store {
    pub fn exists_in(state_dir: &Path) -> bool {
        Embedded::exists_in(state_dir)
    }

    /// `None` while another process has it open. Call [`Store::join`] before using what a fleet shares.
    pub fn open(state_dir: &Path) -> Result<Option<Self>> {
        let own =
            |embedded| Self { embedded: Arc::new(embedded), fleet: None, feeds: Arc::default() };
        Ok(Embedded::open(state_dir)?.map(own))
    }

    /// Connects to the config's etcd, if it has one.
    pub fn join(self, config: &Config) -> Result<Self> {
        Ok(self.within(Fleet::connect(config)?))
    }

    pub fn within(self, fleet: Option<Fleet>) -> Self {
        Self { feeds: fleet.as_ref().map_or(self.feeds, Fleet::feeds), fleet, ..self }
    }

    pub fn fleet(&self) -> Option<&Fleet> {
        self.fleet.as_ref()
    }

    /// What a role that has a leader keeps its state in.
    pub fn during(&self, term: Option<&etcd::Term>) -> Box<dyn Records> {
        match term {
            Some(term) => Box::new(term.clone()),
            None => Box::new(self.clone()),
        }
    }

    pub fn follow(&self, prefix: &str) -> Feed {
        self.feeds.open(prefix)
    }

    /// Makes a change that begins from every member's last, and again while another's comes first.
    pub fn change<T>(&self, mut change: impl FnMut() -> Result<T>) -> Result<T> {
        let Some(fleet) = &self.fleet else { return change() };
        let mut attempt = || fleet.sync().and_then(|()| change());
        for _ in 1..MAX_TRIES {
            match attempt() {
                Err(error) if error.is::<Conflict>() => {}
                outcome => return outcome,
            }
        }
        attempt()
    }

    /// Made on first use.
    pub fn private_key(&self) -> Result<PrivateKey> {
        let make = || Ok(PrivateKey::from(rand::random::<[u8; 32]>()).to_base64());
        Ok(self.secret(PRIVATE_KEY, make)?.parse()?)
    }

    /// A secret that is made on first use, by whichever member is first.
    pub fn secret(&self, name: &str, make: impl FnOnce() -> Result<String>) -> Result<String> {
        get_or_make(self, &format!("{SETTINGS}{name}"), make)
    }

    /// Where the search for a free address goes on. `None` until a peer has been added.
    pub fn next_host(&self) -> Result<Option<u32>> {
        Draft::new(self).get(NEXT_HOST)
    }

    pub fn peer(&self, name: &str) -> Result<Option<StoredPeer>> {
        Draft::new(self).get(&format!("{PEERS}{name}"))
    }

    pub fn peers(&self) -> Result<Vec<(String, StoredPeer)>> {
        Draft::new(self).scan(PEERS)
    }

    /// Every addition moves `next_host`, so one that has not seen another is a [`Conflict`].
    pub fn add_peer(&self, name: &str, peer: &StoredPeer, [old, new]: [u32; 2]) -> Result<()> {
        let mut draft = Draft::new(self);
        ensure!(draft.get(NEXT_HOST)?.unwrap_or(1) == old, Conflict);
        draft.put(NEXT_HOST.into(), &new);
        Self::replace_peer(draft, name, [None, Some(peer)])
    }

    /// `None` removes it.
    pub fn change_peer(
        &self,
        name: &str,
        old: &StoredPeer,
        new: Option<&StoredPeer>,
    ) -> Result<()> {
        Self::replace_peer(Draft::new(self), name, [Some(old), new])
    }

    fn replace_peer(
        mut draft: Draft<'_>,
        name: &str,
        [old, new]: [Option<&StoredPeer>; 2],
    ) -> Result<()> {
        let key = format!("{PEERS}{name}");
        ensure!(draft.get::<StoredPeer>(&key)?.as_ref() == old, Conflict);
        match new {
            Some(peer) => draft.put(key, peer),
            None => draft.delete(key),
        }
        draft.commit()
    }

    /// On this machine.
    pub fn usage(&self) -> Result<BTreeMap<PublicKey, u64>> {
        self.embedded.0.read(|transaction| {
            let table = transaction.open_table(USAGE)?;
            let rows = table
                .iter()?
                .map(|row| row.map(|(key, bytes)| ((*key.value()).into(), bytes.value())));
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    /// Zero takes no row.
    pub fn put_usage(&self, usage: impl Iterator<Item = (PublicKey, u64)>) -> Result<()> {
        self.embedded.write(|transaction| {
            let mut table = transaction.open_table(USAGE)?;
            for (key, bytes) in usage {
                match bytes {
                    0 => table.remove(key.as_bytes())?,
                    _ => table.insert(key.as_bytes(), bytes)?,
                };
            }
            Ok(())
        })
    }

    fn holder(&self, key: &str) -> &dyn Records {
        match &self.fleet {
            Some(fleet) if !is_own(key) => fleet,
            _ => &*self.embedded,
        }
    }
}

impl Records for Store {
    fn get(&self, key: &str) -> Result<Option<String>> {
        self.holder(key).get(key)
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        let mut rows = self.holder(prefix).scan(prefix)?;
        if self.fleet.is_some() && !is_own(prefix) {
            for own in OWN.iter().filter(|own| own.starts_with(prefix)) {
                rows.extend(self.embedded.scan(own)?);
            }
            rows.sort_by(|one, other| one.0.cmp(&other.0));
        }
        Ok(rows)
    }

    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool> {
        let mut keys = expected.keys().chain(writes.keys());
        let is_here = keys.clone().all(|key| is_own(key));
        if let Some(fleet) = self.fleet.as_ref().filter(|_| !is_here) {
            ensure!(!keys.any(|key| is_own(key)), "a transaction cannot span both stores");
            return fleet.commit(expected, writes);
        }
        let is_done = self.embedded.commit(expected, writes)?;
        self.feeds.tell(writes.keys().filter(|_| is_done));
        Ok(is_done)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use redb::{Database, TableDefinition};

    use super::*;

    /// These rows are what format 1 holds. Every later release must read them.
    #[test]
    fn format_one_rows_are_read_whole() {
        let directory = tempfile::tempdir().unwrap();
        let key = |byte| PublicKey::from([byte; 32]).to_base64();
        let peer = format!(
            r#"{{"public_key":"{}","preshared_key":"{}","addresses":["10.77.0.2/32"],
                "bytes_per_second":5,"quota_bytes":null,"expires_unix":{{"secs":7,"nanos":0}}}}"#,
            key(1),
            key(2)
        );
        let private_key = format!("\"{}\"", key(64));
        let database = Database::create(directory.path().join("store.redb")).unwrap();
        let transaction = database.begin_write().unwrap();
        for (table, name, value) in [
            ("settings", "format", "1"),
            ("settings", "wireguard.private_key", &private_key),
            ("settings", "wireguard.next_host", "3"),
            ("wireguard.peers", "phone", &peer),
        ] {
            transaction
                .open_table(TableDefinition::<&str, &str>::new(table))
                .unwrap()
                .insert(name, value)
                .unwrap();
        }
        let usage = TableDefinition::<&[u8; 32], u64>::new("wireguard.usage");
        transaction.open_table(usage).unwrap().insert(&[1; 32], 99).unwrap();
        transaction.commit().unwrap();
        drop(database);

        let store = Store::open(directory.path()).unwrap().unwrap();
        let expected = StoredPeer {
            public_key: [1; 32].into(),
            preshared_key: [2; 32].into(),
            addresses: vec!["10.77.0.2/32".parse().unwrap()],
            bytes_per_second: Some(5),
            quota_bytes: None,
            expires_unix: Some(Duration::from_secs(7)),
        };
        assert_eq!(store.peers().unwrap(), [("phone".to_owned(), expected)]);
        assert_eq!(
            (store.private_key().unwrap(), store.next_host().unwrap()),
            ([64; 32].into(), Some(3))
        );
        assert_eq!(store.usage().unwrap(), [([1; 32].into(), 99)].into());
    }

    #[test]
    fn a_store_is_private_has_one_user_and_refuses_a_newer_format() {
        let directory = tempfile::tempdir().unwrap();
        let state_dir = directory.path().join("state");
        let store = Store::open(&state_dir).unwrap().unwrap();
        let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!((mode(&state_dir), mode(&state_dir.join("store.redb"))), (0o700, 0o600));
        assert!(Store::open(&state_dir).unwrap().is_none());

        store
            .commit(&Values::new(), &[(embedded::FORMAT_KEY.into(), Some("2".into()))].into())
            .unwrap();
        drop(store);
        assert!(Store::open(&state_dir).err().unwrap().to_string().contains("has format 2"));
    }
}
