//! The records in the state directory's own file.

use std::fs::DirBuilder;
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use redb::{Database, DatabaseError, ReadableTable, TableDefinition, TableError, WriteTransaction};

use super::file::File;
use super::{Draft, FORMAT, PEERS, Records, SETTINGS, Values};

const NAME: &str = "store.redb";
pub(super) const FORMAT_KEY: &str = "setting/format";

type Table = TableDefinition<'static, &'static str, &'static str>;

/// Each has the keys that begin so, without that beginning.
const TABLES: [(&str, Table); 3] = [
    (SETTINGS, Table::new("settings")),
    (PEERS, Table::new("wireguard.peers")),
    ("", Table::new("records")),
];
/// Bytes used, by public key; for peers of the config file too.
pub(super) const USAGE: TableDefinition<&[u8; 32], u64> = TableDefinition::new("wireguard.usage");

fn locate(key: &str) -> (Table, &str) {
    let place = |(start, table): &(&str, Table)| Some((*table, key.strip_prefix(start)?));
    TABLES.iter().find_map(place).expect("the last table takes any key")
}

pub struct Embedded(pub(super) File);

impl Embedded {
    pub fn exists_in(state_dir: &Path) -> bool {
        state_dir.join(NAME).exists()
    }

    /// `None` while another process has it open.
    pub fn open(state_dir: &Path) -> Result<Option<Self>> {
        let path = state_dir.join(NAME);
        if !path.exists() {
            Self::create(state_dir).with_context(|| {
                format!("{} cannot be made; check the disk and your rights there, or set another `state_dir`", path.display())
            })?;
        }
        let own = match File::open(&path) {
            Err(DatabaseError::DatabaseAlreadyOpen) => return Ok(None),
            result => Self(result.with_context(|| {
                format!(
                    "{} cannot be opened; run as its owner or, if it is damaged, restore a backup",
                    path.display()
                )
            })?),
        };
        let format = Draft::new(&own).get::<u32>(FORMAT_KEY)?.unwrap_or(0);
        ensure!(
            format == FORMAT,
            "{} has format {format}, and this release reads {FORMAT}; run a newer Penstock",
            path.display()
        );
        Ok(Some(own))
    }

    /// The file gets its name only when it is complete, and is never readable by others.
    fn create(state_dir: &Path) -> Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
        let draft = tempfile::Builder::new().prefix("store.new").tempfile_in(state_dir)?;
        drop(Database::create(draft.path())?);
        Self(File::open(draft.path())?).write(|transaction| {
            transaction.open_table(locate(PEERS).0)?;
            transaction.open_table(USAGE)?;
            let (table, key) = locate(FORMAT_KEY);
            transaction.open_table(table)?.insert(key, FORMAT.to_string().as_str())?;
            Ok(())
        })?;
        match draft.persist_noclobber(state_dir.join(NAME)) {
            // Otherwise another command was quicker.
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => {
                Err(failure.error.into())
            }
            _ => Ok(std::fs::File::open(state_dir)?.sync_all()?),
        }
    }

    pub(super) fn write(&self, change: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        self.0.write(change).context("the store could not be written; check the disk")
    }
}

impl Records for Embedded {
    fn get(&self, key: &str) -> Result<Option<String>> {
        let (table, key) = locate(key);
        self.0.read(|transaction| match transaction.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(table?.get(key)?.map(|value| value.value().to_owned())),
        })
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        let mut rows = Vec::new();
        self.0.read(|transaction| {
            for (start, table) in TABLES {
                let rest = prefix.strip_prefix(start).or(start.starts_with(prefix).then_some(""));
                let (rest, table) = match (rest, transaction.open_table(table)) {
                    (None, _) | (_, Err(TableError::TableDoesNotExist(_))) => continue,
                    (Some(rest), table) => (rest, table?),
                };
                for row in table.range(rest..)? {
                    let (key, value) = row?;
                    if !key.value().starts_with(rest) {
                        break;
                    }
                    rows.push((format!("{start}{}", key.value()), value.value().to_owned()));
                }
            }
            Ok(())
        })?;
        rows.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(rows)
    }

    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool> {
        let mut holds = true;
        self.write(|transaction| {
            let mut tables = Vec::new();
            for (start, table) in TABLES {
                tables.push((start, transaction.open_table(table)?));
            }
            let place = |key: &str| {
                TABLES.iter().position(|(start, _)| key.starts_with(start)).unwrap_or(0)
            };
            for (key, value) in expected {
                let (start, table) = &tables[place(key)];
                let found = table.get(&key[start.len()..])?;
                holds &= found.as_ref().map(|found| found.value()) == value.as_deref();
            }
            for (key, value) in writes.iter().filter(|_| holds) {
                let (start, table) = &mut tables[place(key)];
                match value {
                    Some(value) => table.insert(&key[start.len()..], value.as_str())?,
                    None => table.remove(&key[start.len()..])?,
                };
            }
            Ok(())
        })?;
        Ok(holds)
    }
}
