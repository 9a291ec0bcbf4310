//! Text by key, with conditional transactions. It asks no more of a database than etcd offers.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use redb::{ReadOnlyTable, ReadableTable, TableDefinition, TableError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Store;

const RECORDS: TableDefinition<&str, &str> = TableDefinition::new("records");

/// `None` is a key that is absent.
pub type Values = BTreeMap<String, Option<String>>;

pub trait Records: Send {
    fn get(&self, key: &str) -> Result<Option<String>>;

    /// In the order of their keys.
    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>>;

    /// Makes all of `writes` durable if every key in `expected` has that value. If one does not,
    /// makes none of them, and returns false.
    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool>;
}

impl Store {
    /// The table is made by the first commit.
    fn records<T: Default>(
        &self,
        read: impl FnOnce(ReadOnlyTable<&'static str, &'static str>) -> Result<T>,
    ) -> Result<T> {
        self.0.read(|transaction| match transaction.open_table(RECORDS) {
            Err(TableError::TableDoesNotExist(_)) => Ok(T::default()),
            table => read(table?),
        })
    }
}

impl Records for Store {
    fn get(&self, key: &str) -> Result<Option<String>> {
        self.records(|table| Ok(table.get(key)?.map(|value| value.value().to_owned())))
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        self.records(|table| {
            let mut rows = Vec::new();
            for row in table.range(prefix..)? {
                let (key, value) = row?;
                if !key.value().starts_with(prefix) {
                    break;
                }
                rows.push((key.value().to_owned(), value.value().to_owned()));
            }
            Ok(rows)
        })
    }

    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool> {
        let mut holds = true;
        self.write(|transaction| {
            let mut table = transaction.open_table(RECORDS)?;
            for (key, value) in expected {
                holds &= table.get(key.as_str())?.as_ref().map(|found| found.value())
                    == value.as_deref();
            }
            for (key, value) in writes.iter().filter(|_| holds) {
                match value {
                    Some(value) => table.insert(key.as_str(), value.as_str())?,
                    None => table.remove(key.as_str())?,
                };
            }
            Ok(())
        })?;
        Ok(holds)
    }
}

/// A transaction over JSON values. It sees its own writes, and commits only if nothing that it
/// has read with [`Draft::get`] has changed since.
pub struct Draft<'a> {
    records: &'a dyn Records,
    expected: Values,
    writes: Values,
}

impl<'a> Draft<'a> {
    pub fn new(records: &'a dyn Records) -> Self {
        Self { records, expected: Values::new(), writes: Values::new() }
    }

    pub fn get<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        if !self.writes.contains_key(key) && !self.expected.contains_key(key) {
            self.expected.insert(key.to_owned(), self.records.get(key)?);
        }
        let value = self.writes.get(key).unwrap_or_else(|| &self.expected[key]);
        value.as_deref().map(decode).transpose()
    }

    /// What was committed before this draft, by the rest of each key.
    pub fn scan<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<(String, T)>> {
        let rows = self.records.scan(prefix)?.into_iter();
        rows.map(|(key, value)| Ok((key[prefix.len()..].to_owned(), decode(&value)?))).collect()
    }

    pub fn put(&mut self, key: String, value: &impl Serialize) {
        self.writes.insert(key, Some(serde_json::to_string(value).expect("rows are plain JSON")));
    }

    pub fn delete(&mut self, key: String) {
        self.writes.insert(key, None);
    }

    pub fn commit(self) -> Result<()> {
        let is_done =
            self.writes.is_empty() || self.records.commit(&self.expected, &self.writes)?;
        ensure!(is_done, "another process changed the same records; try again");
        Ok(())
    }
}

/// The error leaves out the row, which may hold an address.
fn decode<T: DeserializeOwned>(value: &str) -> Result<T> {
    serde_json::from_str(value).ok().context("the store has a damaged row; restore a backup")
}
