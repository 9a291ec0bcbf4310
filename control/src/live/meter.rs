//! From counters to rates.

use std::collections::BTreeMap;
use std::time::Instant;

use jiff::Timestamp;

use super::{Busiest, DropSample, PerSecond, Rates, RoleSample, Sample, ShardSample, roles};
use crate::api::{RoleStatus, Status};

/// Remembers one reading.
pub struct Meter {
    status: Status,
    read_at: Instant,
}

/// What one role counted on one shard, at both ends of the window.
struct Pair<'a> {
    shard: usize,
    role: &'a str,
    old: Option<&'a RoleStatus>,
    new: &'a RoleStatus,
}

impl Pair<'_> {
    /// A counter that has gone back, as when a reload replaces a role, has not grown.
    fn growth(&self, read: impl Fn(&RoleStatus) -> u64) -> u64 {
        self.old.map_or(0, |old| read(self.new).saturating_sub(read(old)))
    }
}

/// Its length in seconds, if one data plane counted all through it.
#[derive(Clone, Copy)]
struct Window(Option<f64>);

impl Meter {
    pub fn new(status: Status, now: Instant) -> Self {
        Self { status, read_at: now }
    }

    /// The rates since the previous reading.
    pub fn sample(&mut self, status: Status, busiest: Option<Busiest>, now: Instant) -> Sample {
        let Self { status: old, read_at } = std::mem::replace(self, Self::new(status, now));
        let (new, seconds) = (&self.status, (now - read_at).as_secs_f64());
        let is_unbroken = old.data_plane_pid == new.data_plane_pid
            && old.shards.len() == new.shards.len()
            && !new.shards.is_empty();
        let window = Window((is_unbroken && seconds > 0.0).then_some(seconds));
        let pairs = pairs(&old, new);

        let shards = new.shards.iter().enumerate().map(|(number, shard)| {
            let rates = window.rates(pairs.iter().filter(|pair| pair.shard == number));
            let calls = old.shards.get(number).and_then(|old| {
                window.rate(shard.submissions.checked_sub(old.submissions).filter(|n| *n > 0)?)
            });
            let batch = rates.packets_per_second.zip(calls).map(|(packets, calls)| packets / calls);
            ShardSample { core: shard.core, rates, batch }
        });
        let roles = roles::describe(new).into_iter().map(|role| {
            let own = pairs.iter().filter(|pair| pair.role == role.name);
            let rates = own.clone().next().map(|_| window.rates(own));
            RoleSample { rates, ..role }
        });
        Sample {
            time: Timestamp::now(),
            seconds,
            version: new.version.clone(),
            uptime_seconds: new.uptime_seconds,
            problems: new.problems(),
            total: new.has_data_plane().then(|| window.rates(pairs.iter())),
            roles: roles.collect(),
            shards: shards.collect(),
            drops: window.drops(&pairs),
            busiest: busiest.filter(|busiest| new.wireguard.is_some() && busiest.seconds > 0.0),
        }
    }
}

fn pairs<'a>(old: &'a Status, new: &'a Status) -> Vec<Pair<'a>> {
    let pairs = new.shards.iter().enumerate().flat_map(|(shard, counters)| {
        counters.roles.iter().map(move |(role, new)| {
            let old = old.shards.get(shard).and_then(|counters| counters.roles.get(role));
            Pair { shard, role, old, new }
        })
    });
    pairs.collect()
}

impl Window {
    fn rate(self, growth: u64) -> PerSecond {
        self.0.map(|seconds| growth as f64 / seconds)
    }

    fn rates<'a>(self, pairs: impl Iterator<Item = &'a Pair<'a>> + Clone) -> Rates {
        let rate = |read: fn(&RoleStatus) -> u64| {
            self.rate(pairs.clone().map(|pair| pair.growth(read)).sum())
        };
        Rates {
            received_bytes_per_second: rate(|role| role.received_bytes),
            sent_bytes_per_second: rate(|role| role.sent_bytes),
            packets_per_second: rate(|role| role.received_packets + role.sent_packets),
            handshakes_per_second: rate(|role| role.handshakes),
            drops_per_second: rate(|role| role.drops.values().sum()),
        }
    }

    fn drops(self, pairs: &[Pair]) -> Vec<DropSample> {
        let mut sums = BTreeMap::<_, (u64, u64)>::new();
        for pair in pairs {
            for (reason, count) in pair.new.drops.iter().filter(|(_, count)| **count > 0) {
                let (growth, total) = sums.entry((pair.role, reason)).or_default();
                if self.0.is_some() {
                    *growth += pair.growth(|role| role.drops.get(reason).copied().unwrap_or(0));
                }
                *total += count;
            }
        }
        let mut sums = Vec::from_iter(sums);
        sums.sort_by_key(|(_, counts)| std::cmp::Reverse(*counts));
        let drops = sums.into_iter().map(|((role, reason), (growth, total))| DropSample {
            role: role.to_owned(),
            reason: reason.clone(),
            per_second: self.rate(growth),
            total,
        });
        drops.collect()
    }
}
