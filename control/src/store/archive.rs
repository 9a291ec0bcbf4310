//! The whole store as text, for a backup or a move between the two kinds.
//!
//! Each line is JSON: a header, the rows, and a last line without which the text has been cut short.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use penstock_wireguard::PublicKey;
use serde::{Deserialize, Serialize};

use super::embedded::FORMAT_KEY;
use super::{Conflict, FORMAT, Records, Store, Values, etcd, is_own};
use crate::config::Source;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    PenstockStore { format: u32 },
    Row { key: String, value: String },
    Usage { key: PublicKey, bytes: u64 },
    End { lines: usize },
}

fn rows(store: &Store) -> Result<impl Iterator<Item = (String, String)>> {
    Ok(store.scan("")?.into_iter().filter(|(key, _)| key != FORMAT_KEY && etcd::is_lasting(key)))
}

pub fn export(store: &Store) -> Result<String> {
    store.fleet().map(|fleet| fleet.sync()).transpose()?;
    let mut lines = vec![Line::PenstockStore { format: FORMAT }];
    lines.extend(rows(store)?.map(|(key, value)| Line::Row { key, value }));
    lines.extend(store.usage()?.into_iter().map(|(key, bytes)| Line::Usage { key, bytes }));
    lines.push(Line::End { lines: lines.len() });
    lines.iter().map(|line| Ok(serde_json::to_string(line)? + "\n")).collect()
}

/// Returns how many rows it had. Nothing is written unless the text is whole.
pub fn import(store: &Store, source: &Source, replaces: bool) -> Result<usize> {
    let (mut writes, usage) = read(source)?;
    let (count, present) = (writes.len(), Vec::from_iter(rows(store)?.map(|(key, _)| key)));
    ensure!(
        replaces || present.is_empty(),
        "the store has {} rows already; --replace deletes them, with every key among them",
        present.len()
    );
    if let Some(members @ 1..) = store.fleet().map(|fleet| fleet.members()) {
        bail!("{members} members are running on this store; stop them all first");
    }
    present.into_iter().for_each(|key| _ = writes.entry(key).or_default());
    let is_here = |key: &String| store.fleet().is_none() || is_own(key);
    let own = Values::from_iter(writes.extract_if(.., |key, _| is_here(key)));
    for part in [writes, own].iter().filter(|part| !part.is_empty()) {
        ensure!(store.commit(&Values::new(), part)?, Conflict);
    }
    store.put_usage(store.usage()?.into_keys().map(|key| (key, 0)).chain(usage))?;
    Ok(count)
}

/// No error repeats a line, which may hold a key.
pub fn read(source: &Source) -> Result<(Values, BTreeMap<PublicKey, u64>)> {
    const ALIEN: &str = "this is not a line that `penstock store export` wrote";
    let (mut rows, mut usage, mut is_whole) = (Values::new(), BTreeMap::new(), false);
    let texts = (1..).zip(source.text.lines()).filter(|(_, text)| !text.trim().is_empty());
    for (position, (number, text)) in texts.enumerate() {
        match (position, serde_json::from_str(text).ok().filter(|_| !is_whole)) {
            (0, Some(Line::PenstockStore { format: FORMAT })) => {}
            (0, Some(Line::PenstockStore { format })) => {
                let fault = format!(
                    "it has format {format}, and this release reads {FORMAT}; run a newer Penstock"
                );
                return Err(source.error_on(number, fault));
            }
            (1.., Some(Line::Row { key, value }))
                if key != FORMAT_KEY && etcd::is_lasting(&key) =>
            {
                rows.insert(key, Some(value));
            }
            (1.., Some(Line::Usage { key, bytes })) => _ = usage.insert(key, bytes),
            (1.., Some(Line::End { lines })) if lines == position => is_whole = true,
            (1.., Some(Line::End { .. })) => {
                return Err(source.error_on(number, "lines before this are missing"));
            }
            _ => return Err(source.error_on(number, ALIEN)),
        }
    }
    ensure!(is_whole, "{} has been cut short; export it again", source.path.display());
    Ok((rows, usage))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read it.
    #[test]
    fn format_one_is_read_whole() {
        let text = br#"{"penstock_store":{"format":1}}
            {"row":{"key":"setting/wireguard.next_host","value":"3"}}
            {"usage":{"key":"AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=","bytes":99}}
            {"end":{"lines":3}}"#;
        let (rows, usage) = read(&Source::decode("text".as_ref(), text).unwrap()).unwrap();
        assert_eq!(rows, [("setting/wireguard.next_host".into(), Some("3".into()))].into());
        assert_eq!(usage, [([1; 32].into(), 99)].into());
    }
}
