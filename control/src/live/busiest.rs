//! An exit's busiest peers. Control picks them, so that a watcher is never sent the whole list.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use penstock_wireguard::PublicKey;
use serde::{Deserialize, Serialize};

/// Whoever asks again within this time gets the same answer.
pub const MIN_WINDOW: Duration = Duration::from_millis(500);
/// A tall terminal's worth.
pub(super) const MAX_PEERS: usize = 50;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Busiest {
    /// That the rates cover: the time since anyone last asked, or zero if nobody has.
    pub seconds: f64,
    /// How many peers carried anything.
    pub active: usize,
    pub peers: Vec<PeerRates>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PeerRates {
    pub name: String,
    pub received_bytes_per_second: f64,
    pub sent_bytes_per_second: f64,
}

/// A peer's bytes, received and sent.
type Bytes = (PublicKey, [u64; 2]);

/// It holds nothing until it is first asked, and nothing for a peer that never carried a byte.
#[derive(Default)]
pub(crate) struct Watch {
    read_at: Option<Instant>,
    /// In the order of their keys.
    totals: Vec<Bytes>,
    latest: Busiest,
}

impl Watch {
    /// `totals` must come in the order of their keys.
    pub fn read<'a>(
        &mut self,
        totals: impl Iterator<Item = Bytes>,
        names: impl Iterator<Item = (&'a PublicKey, &'a str)>,
        now: Instant,
    ) -> &Busiest {
        let window = self.read_at.map(|then| now - then);
        if window.is_none_or(|window| window >= MIN_WINDOW) {
            let totals = totals.filter(|(_, bytes)| *bytes != [0; 2]).collect();
            let before = std::mem::replace(&mut self.totals, totals);
            self.read_at = Some(now);
            if let Some(window) = window {
                self.latest = rank(growth(&before, &self.totals), names, window.as_secs_f64());
            }
        }
        &self.latest
    }
}

fn growth(before: &[Bytes], after: &[Bytes]) -> Vec<Bytes> {
    let mut before = before.iter().peekable();
    let grown = after.iter().map(|(key, new)| {
        while before.next_if(|(earlier, _)| earlier < key).is_some() {}
        let old = before.next_if(|(same, _)| same == key).map_or([0; 2], |(_, bytes)| *bytes);
        (*key, [0, 1].map(|way| new[way].saturating_sub(old[way])))
    });
    grown.filter(|(_, bytes)| *bytes != [0; 2]).collect()
}

fn rank<'a>(
    mut grown: Vec<Bytes>,
    names: impl Iterator<Item = (&'a PublicKey, &'a str)>,
    seconds: f64,
) -> Busiest {
    let load = |[received, sent]: [u64; 2]| Reverse(received.saturating_add(sent));
    let active = grown.len();
    if active > MAX_PEERS {
        grown.select_nth_unstable_by_key(MAX_PEERS, |(_, bytes)| load(*bytes));
        grown.truncate(MAX_PEERS);
    }
    let chosen = BTreeMap::from_iter(grown);
    let named = names.filter_map(|(key, name)| Some((name, *chosen.get(key)?)));
    let mut named = Vec::from_iter(named.take(chosen.len()));
    named.sort_by_key(|(_, bytes)| load(*bytes));
    let peers = named.into_iter().map(|(name, [received, sent])| PeerRates {
        name: name.to_owned(),
        received_bytes_per_second: received as f64 / seconds,
        sent_bytes_per_second: sent as f64 / seconds,
    });
    Busiest { seconds, active, peers: peers.collect() }
}
