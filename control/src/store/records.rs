//! Text by key, with conditional transactions: all that is asked of either store.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// `None` is a key that is absent.
pub type Values = BTreeMap<String, Option<String>>;

pub trait Records: Send {
    fn get(&self, key: &str) -> Result<Option<String>>;

    /// In the order of their keys.
    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>>;

    /// Makes all of `writes` durable if every key in `expected` has that value. If one does not,
    /// makes none of them, and returns false.
    fn commit(&self, expected: &Values, writes: &Values) -> Result<bool>;

    /// Whether it can be out of reach for a while, and then be back.
    fn is_remote(&self) -> bool {
        false
    }
}

/// What a transaction fails with if it may succeed when it is made again.
#[derive(Debug, thiserror::Error)]
#[error("another process changed the same records; try again")]
pub struct Conflict;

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

    /// What was last committed. The draft does not depend on it.
    pub fn peek<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.records.get(key)?.as_deref().map(decode).transpose()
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
        ensure!(is_done, Conflict);
        Ok(())
    }
}

/// Of two that make it at once, both get the first's.
pub fn get_or_make<T: Serialize + DeserializeOwned>(
    records: &dyn Records,
    key: &str,
    make: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let mut draft = Draft::new(records);
    if let Some(value) = draft.get(key)? {
        return Ok(value);
    }
    let value = make()?;
    draft.put(key.to_owned(), &value);
    match draft.commit() {
        Err(error) if error.is::<Conflict>() => Draft::new(records).get(key)?.ok_or(error),
        outcome => outcome.map(|()| value),
    }
}

/// The error leaves out the row, which may hold an address.
fn decode<T: DeserializeOwned>(value: &str) -> Result<T> {
    serde_json::from_str(value).ok().context("the store has a damaged row; restore a backup")
}
