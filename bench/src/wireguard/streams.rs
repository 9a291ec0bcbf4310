//! TCP through one peer's tunnel. CPU time and memory are the server's.

use anyhow::{Context, Result};
use penstock_lab::{Implementation, Program};

use super::tunnel::{Network, Scenario};
use crate::bench::Bench;
use crate::load::probe::Probe;
use crate::load::stream::{self, Ends, Streams};
use crate::measure::{Entrant, WARM_UP};
use crate::network::{self, Direct};
use crate::report::Metric;

/// A label, and a line of our exit's config.
type Variant = (&'static str, &'static str);
const NO_AVX512: Variant = ("no AVX-512", "avx512 = false");
const POLLING: Variant = ("polling", "busy_poll = true");

/// Each entrant's network. The ceiling, which is last, has none.
struct Networks {
    entrants: Vec<Entrant>,
    each: Vec<Network>,
    direct: Direct,
}

impl Networks {
    /// Without a `client`, each program is its own.
    fn build(
        bench: &Bench,
        scenario: Scenario,
        client: Option<&Program>,
        variant: Option<Variant>,
    ) -> Result<Self> {
        let programs = super::programs(bench);
        let mut entrants = super::entrants(&programs);
        let mut setups = Vec::from_iter(programs.iter().map(|program| (program, "")));
        if let Some((label, setting)) = variant.filter(|_| !bench.is_overview) {
            entrants.insert(1, bench.entrant(label));
            setups.insert(1, (&bench.ours, setting));
        }
        let build = |((server, setting), entrant): (_, &Entrant)| {
            Network::build(scenario, [client.unwrap_or(server), server], [setting, ""])
                .with_context(|| format!("{} could not be set up", entrant.program))
        };
        let each = setups.into_iter().zip(&entrants).map(build).collect::<Result<_>>()?;
        Ok(Self { entrants, each, direct: Direct::new()? })
    }

    fn connect(&self, position: usize, count: usize) -> Result<Vec<Ends>> {
        match self.each.get(position) {
            Some(network) => network.connect(count),
            None => self.direct.connect(count),
        }
    }
}

pub fn tunnel(bench: &Bench) -> Result<()> {
    compare(bench, "tunnel", Networks::build(bench, Scenario::Tunnel, None, None)?)
}

pub fn exit(bench: &Bench) -> Result<()> {
    let variant = super::cipher::has_avx512().then_some(NO_AVX512);
    compare(bench, "exit", Networks::build(bench, Scenario::Exit, None, variant)?)
}

pub fn stock(bench: &Bench) -> Result<()> {
    let Some(client) = bench.installed(Program::find(Implementation::WireguardGo)) else {
        return Ok(());
    };
    compare(
        bench,
        "exit, stock client",
        Networks::build(bench, Scenario::Exit, Some(&client), None)?,
    )
}

fn compare(bench: &Bench, name: &str, networks: Networks) -> Result<()> {
    let count = bench.connections();
    for direction in bench.directions() {
        bench.compare(stream::name(name, direction, count), &networks.entrants, |at| {
            let ends = networks.connect(at, count)?;
            let server = Vec::from_iter(networks.each.get(at).map(|each| &each.server_daemon));
            let measure = || stream::measure(ends, direction, &server, bench.duration);
            if at > 0 || !networks.each[at].is_exit() {
                return measure();
            }
            let before = allocations(&networks.each[at], &bench.ours)?;
            let run = measure()?;
            let after = allocations(&networks.each[at], &bench.ours)?;
            Ok(run.with(Metric::Allocations, (after - before) as f64))
        })?;
    }
    Ok(())
}

fn allocations(network: &Network, ours: &Program) -> Result<u64> {
    let status = network::status(&network.server, ours)?;
    let shards = status["shards"].as_array().into_iter().flatten();
    let count = shards.map(|shard| shard["allocations"].as_u64()).sum::<Option<_>>();
    count.context("the status has no allocations")
}

pub fn latency(bench: &Bench) -> Result<()> {
    let networks = Networks::build(bench, Scenario::Exit, None, Some(POLLING))?;
    let probe = Probe::new(bench);
    for load in bench.variations(bench.directions().into_iter().map(Some).chain([None])) {
        let beside = load.map_or("idle".into(), |direction| format!("beside a full {direction}"));
        bench.compare(format!("exit, {probe}, {beside}"), &networks.entrants, |at| {
            let start = |direction| Streams::between(networks.connect(at, 1)?, direction);
            let streams = load.map(start).transpose()?;
            std::thread::sleep(WARM_UP / 2);
            let run = probe.between(networks.connect(at, 1)?.remove(0))?;
            streams.map(Streams::finish).transpose().map(|_| run)
        })?;
    }
    Ok(())
}
