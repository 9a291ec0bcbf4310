//! `penstock bench wireguard`.

mod changes;
mod cipher;
mod crowd;
mod idle;
mod packets;
mod streams;
pub(crate) mod tunnel;

use penstock_lab::{Implementation, Program};

use crate::bench::Bench;
use crate::measure::Entrant;
use crate::report::Role;
use crate::{Part, Suite};

pub const SUITE: Suite = Suite {
    protocol: "wireguard",
    parts: &[
        Part::new("cipher", "ChaCha20-Poly1305 alone, with AVX-512 beside aws-lc", cipher::compare),
        Part::new("tunnel", "TCP that ends on the server", streams::tunnel),
        Part::new("exit", "TCP that the server masquerades to a third host", streams::exit),
        Part::new("stock", "the same, with wireguard-go as every server's client", streams::stock),
        Part::new("packets", "small packets from many peers, sent singly", packets::compare),
        Part::new("latency", "round trips, idle and beside a full stream", streams::latency),
        Part::new("paced", "the latency of many peers' packets at a fixed rate", packets::paced),
        Part::new("scale", "small packets from 1, 100, 10,000 and 100,000 peers", packets::scale),
        Part::new("shards", "small packets on several shards beside one", packets::shards),
        Part::new("idle", "memory and CPU time for peers that send nothing", idle::measure),
        Part::new("upgrade", "the pause of a live upgrade", changes::upgrade),
        Part::new(
            "spread",
            "the time that a new peer or policy takes to reach a fleet",
            changes::spread,
        ),
    ],
    overview: &["cipher", "exit", "packets", "latency"],
};

/// Ours, then each peer that is wanted and installed.
pub fn programs(bench: &Bench) -> Vec<Program> {
    let is_wanted = |peer: &Implementation| match &bench.options.against {
        Some(names) => names.iter().any(|name| name == peer.name()),
        None => *peer == Implementation::WireguardGo || !bench.is_overview,
    };
    let peers = Implementation::PEERS.into_iter().filter(is_wanted);
    let peers = peers.filter_map(|peer| bench.installed(Program::find(peer)));
    std::iter::once(bench.ours.clone()).chain(peers).collect()
}

/// One for each program, and the ceiling last. Ratios are to the first peer.
pub fn entrants(programs: &[Program]) -> Vec<Entrant> {
    let entrant = |(position, Program { implementation, version, .. }): (usize, &Program)| {
        let entrant = |role| Entrant::new(role, implementation.name(), version);
        match position {
            0 => entrant(Role::Ours),
            1 => entrant(Role::Peer).baseline(),
            _ => entrant(Role::Peer),
        }
    };
    programs.iter().enumerate().map(entrant).chain([Entrant::ceiling()]).collect()
}
