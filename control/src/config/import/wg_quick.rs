//! Turns a wg-quick file into our TOML.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;

use anyhow::Result;
use penstock_link::MAX_PEERS;
use penstock_wireguard::{PresharedKey, PrivateKey, PublicKey};

use super::{Imported, Toml, texts};
use crate::config::values::{self, HostPort, Parsed};
use crate::config::{Source, wireguard};

struct Section<'a> {
    is_peer: bool,
    line: usize,
    /// The comment just above or just below the heading, where people and tools put a name.
    comment: Option<&'a str>,
    /// Line, key as written, and value.
    entries: Vec<(usize, &'a str, &'a str)>,
}

pub fn wg_quick(source: &Source) -> Result<Imported> {
    let (peers, interfaces): (Vec<_>, Vec<_>) =
        sections(source)?.into_iter().partition(|section| section.is_peer);
    if let Some(extra) = peers.get(MAX_PEERS) {
        return Err(wireguard::too_many_peers(source, extra.line));
    }
    let mut importer =
        Importer { source, toml: Toml::default(), warnings: Vec::new(), owners: HashMap::new() };
    match &interfaces[..] {
        [interface] => importer.interface(interface)?,
        [] => {
            return Err(source
                .error_on(1, "there is no [Interface] section, so this is not a wg-quick file"));
        }
        [_, second, ..] => {
            return Err(
                source.error_on(second.line, "a second [Interface] section; keep one in a file")
            );
        }
    }
    let mut names = HashSet::new();
    for peer in &peers {
        let name = peer.comment.and_then(name_in).filter(|name| names.insert(name.clone()));
        importer.peer(peer, name)?;
    }
    if !peers.is_empty() {
        importer.warn(
            interfaces[0].line,
            "clients will reach only the internet; to open this host, each other or a LAN to them, list those under `[egress] allow`",
        );
    }
    Ok(Imported { toml: importer.toml.0, warnings: importer.warnings })
}

fn sections(source: &Source) -> Result<Vec<Section<'_>>> {
    let (mut sections, mut above) = (Vec::<Section<'_>>::new(), None);
    for (line, text) in (1..).zip(source.text.lines()) {
        let (text, comment) =
            text.split_once('#').map_or((text, None), |(text, comment)| (text, Some(comment)));
        let heading: String = text.split_whitespace().collect::<String>().to_lowercase();
        match (heading.as_str(), text.split_once('='), sections.last_mut()) {
            ("", _, Some(section)) if section.entries.is_empty() && comment.is_some() => {
                section.comment = comment
            }
            ("", _, _) => above = comment,
            ("[interface]" | "[peer]", _, _) => {
                let comment = comment.or(above.take());
                sections.push(Section {
                    is_peer: heading == "[peer]",
                    line,
                    comment,
                    entries: Vec::new(),
                });
            }
            (_, Some((key, value)), Some(section)) if key.trim().len() < 32 => {
                section.entries.push((line, key.trim(), value.trim()));
                above = None;
            }
            _ => {
                return Err(source.error_on(
                    line,
                    "expected [Interface], [Peer], or `Key = value` under one of them",
                ));
            }
        }
    }
    Ok(sections)
}

/// From `# laptop`, `# Name = laptop` or `### Client laptop`.
fn name_in(comment: &str) -> Option<String> {
    let comment = comment.trim_start_matches(['#', ' ', '\t']);
    let name = match comment.split_once('=') {
        Some((key, name)) if key.trim().to_lowercase().ends_with("name") => name,
        // A setting that was commented out, perhaps a secret one.
        Some(_) => return None,
        None => ["Client:", "Client ", "BEGIN_PEER "]
            .iter()
            .find_map(|p| comment.strip_prefix(p))
            .unwrap_or(comment),
    };
    values::peer_name(name).ok()
}

struct Importer<'a> {
    source: &'a Source,
    toml: Toml,
    warnings: Vec<String>,
    /// The line on which each peer key and range was first given.
    owners: HashMap<String, usize>,
}

impl Importer<'_> {
    fn interface(&mut self, section: &Section<'_>) -> Result<()> {
        const CARRIED: [&str; 4] = ["privatekey", "listenport", "address", "mtu"];
        for &(line, key, _) in &section.entries {
            let reason = match key.to_lowercase().as_str() {
                key if CARRIED.contains(&key) => continue,
                "preup" | "postup" | "predown" | "postdown" => {
                    "Penstock runs no commands, and sets up forwarding and masquerade itself"
                }
                "dns" => "it sets this host's own resolver, which Penstock leaves alone",
                "table" | "fwmark" => "an exit uses the main routing table",
                "saveconfig" => "`penstock peer add` keeps peers in the store instead",
                _ => {
                    return Err(self.unknown(line, key, "Address, ListenPort, PrivateKey and MTU"));
                }
            };
            self.warn(line, format_args!("{key} is left out: {reason}"));
        }
        let private_key = self.last(section, "PrivateKey", values::key::<PrivateKey>)?;
        if private_key.is_none() {
            self.warn(
                section.line,
                "there is no PrivateKey; set private_key_file, or clients will meet a new key",
            );
        }
        let port = self.last(section, "ListenPort", |text| values::number(text, 0..=u16::MAX))?;
        let addresses = self.all(section, "Address", wireguard::gateway)?;
        let mtu = self.last(section, "MTU", values::mtu)?;

        self.toml.heading("[wireguard]");
        let listen = port.filter(|&port| port != 0).map(crate::host::any_address);
        self.toml.put("listen", listen.map(|address| address.to_string()));
        self.toml.put("private_key", private_key.map(|key| key.to_base64()));
        self.toml.put("addresses", texts(&addresses));
        self.toml.put("mtu", mtu.map(i64::from));
        Ok(())
    }

    fn peer(&mut self, section: &Section<'_>, name: Option<String>) -> Result<()> {
        const KEYS: &str = "PublicKey, PresharedKey, AllowedIPs, Endpoint, PersistentKeepalive";
        let is_known = |key: &str| KEYS.split(", ").any(|known| known.eq_ignore_ascii_case(key));
        if let Some(&(line, key, _)) = section.entries.iter().find(|(_, key, _)| !is_known(key)) {
            return Err(self.unknown(line, key, KEYS));
        }
        let public_key = self.last(section, "PublicKey", values::key::<PublicKey>)?;
        let public_key = public_key
            .ok_or_else(|| self.source.error_on(section.line, "this [Peer] has no PublicKey"))?;
        let preshared_key = self.last(section, "PresharedKey", values::key::<PresharedKey>)?;
        let ranges = self.all(section, "AllowedIPs", values::range)?;
        let endpoint = self.last(section, "Endpoint", HostPort::parse_with_port)?;
        let keepalive = self.last(section, "PersistentKeepalive", values::keepalive)?;
        for claim in ranges
            .iter()
            .map(|range| format!("AllowedIPs {range}"))
            .chain([format!("PublicKey {public_key}")])
        {
            if let Some(line) =
                self.owners.insert(claim.clone(), section.line).filter(|&line| line != section.line)
            {
                return Err(self.source.error_on(
                    section.line,
                    format_args!("the peer on line {line} has {claim} too; keep one"),
                ));
            }
        }
        if ranges.iter().any(|range| range.prefix_len() == 0) {
            self.warn(
                section.line,
                "this peer takes every address, as the server does in a client's file; an exit \
                 adds no default route, so run a client's file with wg-quick and `penstock wg`",
            );
        }

        self.toml.heading("[[wireguard.peer]]");
        self.toml.put("name", name);
        self.toml.put("public_key", Some(public_key.to_base64()));
        self.toml.put("preshared_key", preshared_key.map(|key| key.to_base64()));
        self.toml.put("allowed_ips", texts(&ranges));
        self.toml.put("endpoint", endpoint.map(|endpoint| endpoint.to_string()));
        self.toml.put("persistent_keepalive", keepalive.filter(|&secs| secs != 0).map(i64::from));
        Ok(())
    }

    /// Every item of a comma-separated key, which may be repeated.
    fn all<T>(
        &self,
        section: &Section<'_>,
        key: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Vec<T>> {
        let entries =
            section.entries.iter().filter(|(_, written, _)| written.eq_ignore_ascii_case(key));
        let items = entries
            .flat_map(|&(line, _, value)| value.split(',').map(move |item| (line, item.trim())));
        items
            .filter(|(_, item)| !item.is_empty())
            .map(|(line, item)| {
                parse(item)
                    .map_err(|error| self.source.error_on(line, format_args!("{key}: {error}")))
            })
            .collect()
    }

    /// As in `wg`, a later line overrides an earlier one.
    fn last<T>(
        &self,
        section: &Section<'_>,
        key: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>> {
        let entry =
            section.entries.iter().rfind(|(_, written, _)| written.eq_ignore_ascii_case(key));
        entry
            .map(|&(line, _, value)| {
                parse(value)
                    .map_err(|error| self.source.error_on(line, format_args!("{key}: {error}")))
            })
            .transpose()
    }

    fn warn(&mut self, line: usize, message: impl Display) {
        self.warnings.push(self.source.error_on(line, message).to_string());
    }

    fn unknown(&self, line: usize, key: &str, known: &str) -> anyhow::Error {
        self.source
            .error_on(line, format_args!("{key:?} is not a key of this section, which has {known}"))
    }
}
