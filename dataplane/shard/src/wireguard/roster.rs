//! The main thread's list of peers: who owns each, and what a change means for the shards.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use penstock_link::{Activity, Endpoint, MAX_PEERS, Peer};
use penstock_wireguard::{PeerId, PublicKey};

use super::orders::{Order, PeerUpdate};
use crate::cohort::Cohorts;

pub struct Roster {
    entries: BTreeMap<PublicKey, Entry>,
    slots: Vec<Slots>,
    cohorts: Cohorts,
    snapshot: u32,
    /// At an upgrade, the shard that each peer has in the old process, and its activity there.
    pub inherited: HashMap<PublicKey, (u8, Activity)>,
}

struct Entry {
    id: PeerId,
    routes: Box<[IpNet]>,
    endpoint: Option<Endpoint>,
    /// The snapshot during or after which it was last set.
    snapshot: u32,
}

/// One shard's slots.
#[derive(Clone, Default)]
struct Slots {
    end: u32,
    free: Vec<u32>,
}

impl Roster {
    pub fn new(shards: usize) -> Self {
        Self {
            entries: BTreeMap::new(),
            slots: vec![Slots::default(); shards],
            cohorts: Cohorts::default(),
            snapshot: 0,
            inherited: HashMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn id_of(&self, key: &PublicKey) -> Option<PeerId> {
        self.entries.get(key).map(|entry| entry.id)
    }

    pub fn set(&mut self, mut peer: Peer, history: Activity) -> Result<Order> {
        let seat = self.inherited.remove(&peer.public_key);
        let history = seat.map_or(history, |(_, activity)| activity);
        let id = match self.id_of(&peer.public_key) {
            Some(id) => id,
            None => self.allocate(seat.map(|(shard, _)| shard))?,
        };
        let routes = peer.allowed_ips.as_slice().into();
        let entry = Entry { id, routes, endpoint: peer.endpoint, snapshot: self.snapshot };
        let meters = peer.membership.as_ref().map(|terms| self.cohorts.meters(terms.cohort));
        let update = match self.entries.insert(peer.public_key, entry) {
            None => {
                PeerUpdate { id, peer, old_routes: Box::default(), history: Some(history), meters }
            }
            Some(old) => {
                peer.endpoint.take_if(|endpoint| old.endpoint == Some(*endpoint));
                PeerUpdate { id, peer, old_routes: old.routes, history: None, meters }
            }
        };
        Ok(Order::SetPeer(Box::new(update)))
    }

    pub fn remove(&mut self, key: &PublicKey) -> Option<Order> {
        let Entry { id, routes, .. } = self.entries.remove(key)?;
        self.slots[usize::from(id.shard)].free.push(id.slot);
        Some(Order::RemovePeer { id, key: *key, routes })
    }

    pub fn begin_snapshot(&mut self) {
        self.snapshot = self.snapshot.wrapping_add(1);
    }

    pub fn end_snapshot(&mut self) -> Vec<Order> {
        let stale = self.entries.iter().filter(|(_, entry)| entry.snapshot != self.snapshot);
        let stale: Vec<_> = stale.map(|(key, _)| *key).collect();
        stale.iter().filter_map(|key| self.remove(key)).collect()
    }

    /// A slot on the `wanted` shard, or else on the one with the fewest peers.
    fn allocate(&mut self, wanted: Option<u8>) -> Result<PeerId> {
        // A snapshot can add a full set of peers before it removes the old one.
        ensure!(self.entries.len() < 2 * MAX_PEERS, "there are too many peers");
        let load = |(shard, slots): &(usize, &mut Slots)| {
            (wanted != Some(*shard as u8), slots.end as usize - slots.free.len())
        };
        let (shard, slots) = self.slots.iter_mut().enumerate().min_by_key(load).expect("a shard");
        let slot = slots.free.pop().unwrap_or_else(|| {
            slots.end += 1;
            slots.end - 1
        });
        Ok(PeerId { shard: shard as u8, slot })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(roster: &mut Roster, key: u8, port: u16) -> PeerUpdate {
        let endpoint = Some(std::net::SocketAddr::from(([192, 0, 2, 1], port)).into());
        let peer = Peer { endpoint, ..Peer::new([key; 32].into()) };
        let Ok(Order::SetPeer(update)) = roster.set(peer, Activity::default()) else { panic!() };
        *update
    }

    #[test]
    fn peers_spread_evenly_and_a_freed_slot_is_used_again() {
        let mut roster = Roster::new(2);
        let ids = [1, 2, 3, 4].map(|key| set(&mut roster, key, 1).id);
        assert_eq!(ids.map(|id| (id.shard, id.slot)), [(0, 0), (1, 0), (0, 1), (1, 1)]);
        roster.remove(&[2; 32].into());
        assert_eq!(set(&mut roster, 5, 1).id, ids[1]);
    }

    #[test]
    fn a_snapshot_keeps_the_peers_it_names_where_they_have_roamed_and_removes_the_rest() {
        let mut roster = Roster::new(2);
        let [kept, gone] = [1, 2].map(|key| set(&mut roster, key, 1).id);
        roster.begin_snapshot();
        let update = set(&mut roster, 1, 1);
        assert_eq!((update.id, update.peer.endpoint, update.history), (kept, None, None));
        assert!(matches!(roster.end_snapshot()[..], [Order::RemovePeer { id, .. }] if id == gone));
        assert!(set(&mut roster, 1, 2).peer.endpoint.is_some());
    }
}
