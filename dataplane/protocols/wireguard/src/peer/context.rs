use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::FixedState;
use penstock_primitives::{Placement, Wheel};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::cookie::Checker;
use crate::ids::Index;
use crate::limits::MAX_JITTER;
use crate::noise::{KeyPair, Timestamp};

pub(crate) struct Identity {
    pub keys: Arc<KeyPair>,
    pub checker: Checker,
}

/// What the peers of one device share.
pub(crate) struct Context {
    pub placement: Placement,
    pub identity: Option<Identity>,
    pub mtu: usize,
    pub wheel: Wheel,
    /// For indices, jitter and nonces; never for keys.
    pub rng: StdRng,
    pub last_timestamp: Timestamp,
    pub staged_bytes: usize,
    /// Initiations made since this was last set to zero.
    pub initiations: usize,
    /// The slots of peers whose activity has not been collected.
    pub changed: VecDeque<u32>,
    /// The slot of the peer behind each index. We choose the keys, so a plain hash is safe.
    indices: HashMap<Index, u32, FixedState>,
}

impl Context {
    pub fn new(placement: Placement, mtu: usize, seed: [u8; 32]) -> Self {
        Self {
            placement,
            identity: None,
            mtu,
            wheel: Wheel::default(),
            rng: StdRng::from_seed(seed),
            last_timestamp: Timestamp::default(),
            staged_bytes: 0,
            initiations: 0,
            changed: VecDeque::new(),
            indices: HashMap::default(),
        }
    }

    pub fn claim(&mut self, slot: u32) -> Index {
        loop {
            let index = Index(self.placement.own_id(self.rng.random()));
            if let Entry::Vacant(entry) = self.indices.entry(index) {
                entry.insert(slot);
                return index;
            }
        }
    }

    /// False if it is taken.
    pub fn reclaim(&mut self, index: Index, slot: u32) -> bool {
        *self.indices.entry(index).or_insert(slot) == slot
    }

    pub fn release(&mut self, index: Index) {
        self.indices.remove(&index);
    }

    pub fn slot_of(&self, index: Index) -> Option<u32> {
        self.indices.get(&index).copied()
    }

    pub fn jitter(&mut self) -> Duration {
        self.rng.random_range(Duration::ZERO..=MAX_JITTER)
    }

    #[cfg(test)]
    pub fn indices_in_use(&self) -> usize {
        self.indices.len()
    }
}
