//! Where each node is. Every shard has a copy, so an entry is kept small.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use foldhash::fast::RandomState;
use penstock_primitives::{Bucket, Instant, Path};
use serde::{Deserialize, Serialize};

use super::Refusal;
use super::limits::{ENTRY_LIFE, MAX_NODES, STICKY, STICKY_PORT};
use crate::NodeId;

pub(super) struct Entry {
    address: Ipv6Addr,
    port: u16,
    /// A position in the table's list of our own addresses; beyond it for none.
    local: u16,
    /// In whole seconds: its last discover, and its last message of any kind.
    refreshed: u32,
    heard: u32,
    pub relayed: Bucket,
    pub punches: Bucket,
}

/// An entry on its way to another process.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sighting {
    pub(super) node: NodeId,
    path: Path,
    refreshed: u32,
    heard: u32,
}

#[derive(Default)]
pub(super) struct Table {
    entries: HashMap<NodeId, Entry, RandomState>,
    locals: Vec<IpAddr>,
}

/// More than a host has, unless it answers for a whole range.
const MAX_LOCALS: usize = 256;

fn seconds(now: Instant) -> u32 {
    now.since(Instant::default()).as_secs() as u32
}

fn age(since: u32, now: Instant) -> Duration {
    Duration::from_secs(seconds(now).saturating_sub(since).into())
}

fn mapped(path: Path) -> Ipv6Addr {
    match path.remote.ip() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl Entry {
    fn is_live(&self, now: Instant) -> bool {
        age(self.refreshed, now) < ENTRY_LIFE
    }

    fn is_at(&self, path: Path) -> bool {
        (self.address, self.port) == (mapped(path), path.remote.port())
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn nodes(&self, now: Instant) -> impl Iterator<Item = NodeId> {
        self.entries.iter().filter(move |(_, entry)| entry.is_live(now)).map(|(node, _)| *node)
    }

    #[inline]
    pub fn path_to(&self, node: NodeId, now: Instant) -> Option<Path> {
        let entry = self.entries.get(&node).filter(|entry| entry.is_live(now))?;
        let local = self.locals.get(usize::from(entry.local)).copied();
        Some(Path { local, ..Path::to((entry.address.to_canonical(), entry.port).into()) })
    }

    /// The entry of a node that has just sent something along `path`.
    #[inline]
    pub fn sender(
        &mut self,
        node: NodeId,
        path: Path,
        now: Instant,
    ) -> Result<&mut Entry, Refusal> {
        let entry =
            self.entries.get_mut(&node).filter(|entry| entry.is_live(now) && entry.is_at(path));
        let entry = entry.ok_or(Refusal::WrongSender)?;
        entry.heard = seconds(now);
        Ok(entry)
    }

    pub fn may_claim(&self, node: NodeId, path: Path, now: Instant) -> Result<(), Refusal> {
        let Some(entry) = self.entries.get(&node) else {
            return (self.entries.len() < MAX_NODES).then_some(()).ok_or(Refusal::TableFull);
        };
        let patience = if entry.address == mapped(path) { STICKY_PORT } else { STICKY };
        (entry.is_at(path) || age(entry.heard, now) >= patience)
            .then_some(())
            .ok_or(Refusal::IdInUse)
    }

    pub fn set(&mut self, node: NodeId, path: Path, now: Instant) {
        let known = self.locals.iter().position(|own| Some(*own) == path.local);
        let local =
            known.unwrap_or_else(|| match path.local.filter(|_| self.locals.len() < MAX_LOCALS) {
                Some(own) => {
                    self.locals.push(own);
                    self.locals.len() - 1
                }
                None => MAX_LOCALS,
            });
        let (relayed, punches) =
            self.entries.get(&node).map(|old| (old.relayed, old.punches)).unwrap_or_default();
        let (address, port, at) = (mapped(path), path.remote.port(), seconds(now));
        self.entries.insert(
            node,
            Entry {
                address,
                port,
                local: local as u16,
                refreshed: at,
                heard: at,
                relayed,
                punches,
            },
        );
    }

    pub fn export(&self, now: Instant) -> impl Iterator<Item = Sighting> {
        self.entries.iter().filter_map(move |(&node, &Entry { refreshed, heard, .. })| {
            Some(Sighting { node, path: self.path_to(node, now)?, refreshed, heard })
        })
    }

    pub fn import(&mut self, Sighting { node, path, refreshed, heard }: Sighting, now: Instant) {
        self.set(node, path, now);
        self.entries.entry(node).and_modify(|own| (own.refreshed, own.heard) = (refreshed, heard));
    }

    pub fn sweep(&mut self, now: Instant) {
        self.entries.retain(|_, entry| entry.is_live(now));
    }
}
