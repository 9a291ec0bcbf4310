//! TCP through each tunnel. CPU time and memory are those of both ends.

use anyhow::Result;

use super::ours::{self, Mode};
use super::rathole::Rathole;
use super::tunnel::Tunnel;
use crate::bench::Bench;
use crate::load::probe::Probe;
use crate::load::stream::{self, Ends};
use crate::measure::{Entrant, Run};
use crate::network::Direct;

const TRANSPORTS: [(&str, bool); 2] = [("TLS", true), ("plain", false)];

struct Tunnels {
    each: Vec<Tunnel>,
    direct: Direct,
}

impl Tunnels {
    fn start(bench: &Bench, modes: &[Mode], has_tls: bool) -> Result<Self> {
        let ours = bench.variations(modes).map(|&mode| ours::start(bench, mode, has_tls));
        let peer = bench.installed(Rathole::find()).map(|rathole| rathole.start(has_tls));
        Ok(Self { each: ours.chain(peer).collect::<Result<_>>()?, direct: Direct::new()? })
    }

    /// `measure` is given new connections, and the tunnel unless they go through none.
    fn compare(
        &self,
        bench: &Bench,
        (name, connections): (String, usize),
        measure: impl Fn(Vec<Ends>, Option<&Tunnel>) -> Result<Run>,
    ) -> Result<()> {
        let entrants = self.each.iter().map(|tunnel| tunnel.entrant.clone());
        let entrants = Vec::from_iter(entrants.chain([Entrant::ceiling()]));
        bench.compare(name, &entrants, |at| match self.each.get(at) {
            Some(tunnel) => tunnel.with_connections(connections, |all| measure(all, Some(tunnel))),
            None => measure(self.direct.connect(connections)?, None),
        })
    }
}

pub fn throughput(bench: &Bench) -> Result<()> {
    for (transport, has_tls) in bench.variations(TRANSPORTS) {
        let (tunnels, count) = (Tunnels::start(bench, &Mode::ALL, has_tls)?, bench.connections());
        for direction in bench.variations(bench.directions()) {
            tunnels.compare(
                bench,
                (stream::name(transport, direction, count), count),
                |all, tunnel| {
                    let daemons =
                        Vec::from_iter(tunnel.into_iter().flat_map(|tunnel| &tunnel.daemons));
                    stream::measure(all, direction, &daemons, bench.duration)
                },
            )?;
        }
    }
    Ok(())
}

pub fn latency(bench: &Bench) -> Result<()> {
    let probe = Probe::new(bench);
    TRANSPORTS.into_iter().try_for_each(|(transport, has_tls)| {
        let (tunnels, name) = (
            Tunnels::start(bench, &[Mode::Unencrypted], has_tls)?,
            format!("{transport}, {probe}"),
        );
        tunnels.compare(bench, (name, 1), |mut all, _| probe.between(all.remove(0)))
    })
}
