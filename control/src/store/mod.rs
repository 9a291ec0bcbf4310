//! What must outlast the process. Every write is on disk when its method returns.

mod engine;
mod file;
mod records;

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use engine::{Engine, Keeper, Turn};
use ipnet::IpNet;
use penstock_wireguard::{PresharedKey, PrivateKey, PublicKey};
pub use records::{Draft, Records, Values};
use redb::{Database, DatabaseError, ReadableTable, TableDefinition, WriteTransaction};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Raised, with a migration in `open`, whenever an older release could misread the store.
const FORMAT: u32 = 1;
const FILE: &str = "store.redb";

/// Single values by name, in JSON.
const SETTINGS: TableDefinition<&str, &str> = TableDefinition::new("settings");
/// A [`StoredPeer`] in JSON, by name.
const PEERS: TableDefinition<&str, &str> = TableDefinition::new("wireguard.peers");
/// Bytes used, by public key; for peers of the config file too.
const USAGE: TableDefinition<&[u8; 32], u64> = TableDefinition::new("wireguard.usage");

const PRIVATE_KEY: &str = "wireguard.private_key";
const NEXT_HOST: &str = "wireguard.next_host";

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
pub struct Store(Arc<file::File>);

impl Store {
    pub fn exists_in(state_dir: &Path) -> bool {
        state_dir.join(FILE).exists()
    }

    /// `None` while another process has it open.
    pub fn open(state_dir: &Path) -> Result<Option<Self>> {
        let path = state_dir.join(FILE);
        if !path.exists() {
            Self::create(state_dir).with_context(|| {
                format!("{} cannot be made; check the disk and your rights there, or set another `state_dir`", path.display())
            })?;
        }
        let store = match file::File::open(&path) {
            Err(DatabaseError::DatabaseAlreadyOpen) => return Ok(None),
            result => Self(Arc::new(result.with_context(|| {
                format!(
                    "{} cannot be opened; run as its owner or, if it is damaged, restore a backup",
                    path.display()
                )
            })?)),
        };
        let format = store.setting::<u32>("format")?.unwrap_or(0);
        ensure!(
            format == FORMAT,
            "{} has format {format}, and this release reads {FORMAT}; run a newer Penstock",
            path.display()
        );
        Ok(Some(store))
    }

    /// The file gets its name only when it is complete, and is never readable by others.
    fn create(state_dir: &Path) -> Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
        let draft = tempfile::Builder::new().prefix("store.new").tempfile_in(state_dir)?;
        drop(Database::create(draft.path())?);
        Self(file::File::open(draft.path())?.into()).write(|transaction| {
            transaction.open_table(PEERS)?;
            transaction.open_table(USAGE)?;
            put_setting(transaction, "format", &FORMAT)
        })?;
        match draft.persist_noclobber(state_dir.join(FILE)) {
            // Otherwise another command was quicker.
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => {
                Err(failure.error.into())
            }
            _ => Ok(File::open(state_dir)?.sync_all()?),
        }
    }

    /// Made on first use.
    pub fn private_key(&self) -> Result<PrivateKey> {
        let make = || Ok(PrivateKey::from(rand::random::<[u8; 32]>()).to_base64());
        Ok(self.secret(PRIVATE_KEY, make)?.parse()?)
    }

    /// A secret that is made on first use, and never changes.
    pub fn secret(&self, name: &str, make: impl FnOnce() -> Result<String>) -> Result<String> {
        if let Some(secret) = self.setting(name)? {
            return Ok(secret);
        }
        let secret = make()?;
        self.write(|transaction| put_setting(transaction, name, &secret))?;
        Ok(secret)
    }

    /// Where the search for a free address goes on. `None` until a peer has been added.
    pub fn next_host(&self) -> Result<Option<u32>> {
        self.setting(NEXT_HOST)
    }

    pub fn peers(&self) -> Result<Vec<(String, StoredPeer)>> {
        self.0.read(|transaction| {
            let table = transaction.open_table(PEERS)?;
            let rows = table.iter()?.map(|row| {
                let (name, peer) = row?;
                Ok((name.value().to_owned(), serde_json::from_str(peer.value())?))
            });
            rows.collect()
        })
    }

    pub fn usage(&self) -> Result<BTreeMap<PublicKey, u64>> {
        self.0.read(|transaction| {
            let table = transaction.open_table(USAGE)?;
            let rows = table
                .iter()?
                .map(|row| row.map(|(key, bytes)| ((*key.value()).into(), bytes.value())));
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    pub fn put_peer(&self, name: &str, peer: &StoredPeer, next_host: u32) -> Result<()> {
        self.write(|transaction| {
            transaction.open_table(PEERS)?.insert(name, serde_json::to_string(peer)?.as_str())?;
            put_setting(transaction, NEXT_HOST, &next_host)
        })
    }

    pub fn remove_peer(&self, name: &str, key: &PublicKey) -> Result<()> {
        self.write(|transaction| {
            transaction.open_table(PEERS)?.remove(name)?;
            transaction.open_table(USAGE)?.remove(key.as_bytes())?;
            Ok(())
        })
    }

    pub fn put_usage(&self, usage: impl Iterator<Item = (PublicKey, u64)>) -> Result<()> {
        self.write(|transaction| {
            let mut table = transaction.open_table(USAGE)?;
            for (key, bytes) in usage {
                table.insert(key.as_bytes(), bytes)?;
            }
            Ok(())
        })
    }

    fn setting<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.0.read(|transaction| {
            let table = match transaction.open_table(SETTINGS) {
                Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
                table => table?,
            };
            Ok(table.get(name)?.map(|value| serde_json::from_str(value.value())).transpose()?)
        })
    }

    fn write(&self, change: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        self.0.write(change).context("the store could not be written; check the disk")
    }
}

fn put_setting(transaction: &WriteTransaction, name: &str, value: &impl Serialize) -> Result<()> {
    transaction.open_table(SETTINGS)?.insert(name, serde_json::to_string(value)?.as_str())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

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
        assert_eq!((mode(&state_dir), mode(&state_dir.join(FILE))), (0o700, 0o600));
        assert!(Store::open(&state_dir).unwrap().is_none());

        store.write(|transaction| put_setting(transaction, "format", &2)).unwrap();
        drop(store);
        assert!(Store::open(&state_dir).err().unwrap().to_string().contains("has format 2"));
    }
}
