use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::source_of;

/// Counts what each key holds, across threads. Usually that is each source's connections, and
/// under `None` everyone's.
pub struct Seats<K = Option<IpAddr>>(Arc<Mutex<HashMap<K, usize>>>);

/// It counts until it is dropped.
pub struct Seat<K: Hash + Eq = Option<IpAddr>>(Seats<K>, K);

impl Seats {
    pub fn take(&self, address: Option<IpAddr>, most: usize) -> Option<Seat> {
        self.take_for(address.map(source_of), most)
    }
}

impl<K: Hash + Eq + Clone> Seats<K> {
    pub fn count(&self, key: &K) -> usize {
        self.lock().get(key).copied().unwrap_or(0)
    }

    pub fn take_for(&self, key: K, most: usize) -> Option<Seat<K>> {
        let mut counts = self.lock();
        (counts.get(&key).copied().unwrap_or(0) < most).then(|| {
            *counts.entry(key.clone()).or_default() += 1;
            Seat(self.clone(), key)
        })
    }
}

impl<K> Seats<K> {
    fn lock(&self) -> MutexGuard<'_, HashMap<K, usize>> {
        self.0.lock().expect("no holder panics")
    }
}

impl<K> Default for Seats<K> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K> Clone for Seats<K> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K: Hash + Eq> Drop for Seat<K> {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
        match counts.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(&self.1)),
        }
    }
}
