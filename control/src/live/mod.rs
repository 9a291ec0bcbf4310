//! Rates, for `penstock top` and the status page. A [`Meter`] turns two readings into a [`Sample`].

mod busiest;
mod meter;
mod roles;
#[cfg(test)]
mod tests;

pub(crate) use busiest::Watch;
pub use busiest::{Busiest, MIN_WINDOW, PeerRates};
use jiff::Timestamp;
pub use meter::Meter;
use serde::Serialize;

/// `None` if the data plane was away or was replaced, so that its counters cannot be compared.
pub type PerSecond = Option<f64>;

/// It is served without authentication, so it holds no key, path, address or error of another's.
#[derive(Serialize)]
pub struct Sample {
    pub time: Timestamp,
    /// That the rates cover.
    pub seconds: f64,
    pub version: String,
    pub uptime_seconds: u64,
    /// Why it is not ready.
    pub problems: Vec<&'static str>,
    /// `None` if no role carries packets.
    pub total: Option<Rates>,
    pub roles: Vec<RoleSample>,
    pub shards: Vec<ShardSample>,
    /// Those that have ever happened, the fastest first.
    pub drops: Vec<DropSample>,
    /// `None` if it is no exit, control has only just started, or the names may not be shown.
    pub busiest: Option<Busiest>,
}

#[derive(Serialize)]
pub struct Rates {
    pub received_bytes_per_second: PerSecond,
    pub sent_bytes_per_second: PerSecond,
    pub packets_per_second: PerSecond,
    pub handshakes_per_second: PerSecond,
    pub drops_per_second: PerSecond,
}

#[derive(Serialize)]
pub struct RoleSample {
    /// As in the metrics.
    pub name: String,
    /// Whatever is at the other end: peers, sessions, nodes or tunnels.
    pub peers: Option<usize>,
    /// What it holds, in words.
    pub summary: String,
    /// `None` if it carries no packets.
    pub rates: Option<Rates>,
}

#[derive(Serialize)]
pub struct ShardSample {
    pub core: Option<usize>,
    pub rates: Rates,
    /// Packets for each call into the ring.
    pub batch: Option<f64>,
}

#[derive(Serialize)]
pub struct DropSample {
    pub role: String,
    pub reason: String,
    pub per_second: PerSecond,
    pub total: u64,
}
