//! One load through each chain. CPU time and memory are those of every process of its hops.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use penstock_lab::etcd::Etcd;
use penstock_lab::find_peer;

use super::rig::{Chain, Rig};
use super::wrk::Wrk;
use super::{Load, ours, proxies};
use crate::bench::{Bench, counted};
use crate::measure::{Entrant, Run, Sample, Window};
use crate::network::SERVER_ADDRESS;
use crate::nginx::Nginx;

/// Of a log, in the report of a failure.
const LOG_LINES: usize = 10;

pub fn compare(bench: &Bench, load: Load) -> Result<()> {
    let Some((wrk, nginx)) = find_programs(bench) else { return Ok(()) };
    let (rig, chains, entrants) = start(bench, &nginx)?;
    race(bench, &rig, (&wrk, load, ""), &chains, &entrants)
}

/// What it costs a viewer to reach the wrong edge of a fleet.
pub fn compare_hop(bench: &Bench) -> Result<()> {
    let programs = find_programs(bench).zip(bench.installed(find_peer("etcd")));
    let Some(((wrk, nginx), _)) = programs else { return Ok(()) };
    let rig = Rig::new(&nginx)?;
    let etcd = Etcd::start(&[(&rig.edge, SERVER_ADDRESS)])?;
    let chains = ours::start_fleet(&rig, bench, &etcd)?;
    let entrants = chains.each_ref().map(|chain| chain.entrant.clone());
    let mut loads = bench.variations([Load::Small, Load::Download]);
    loads.try_for_each(|load| race(bench, &rig, (&wrk, load, "a fleet, "), &chains, &entrants))
}

fn find_programs(bench: &Bench) -> Option<(PathBuf, Nginx)> {
    bench.installed(find_peer("wrk")).zip(bench.installed(Nginx::find()))
}

fn race(
    bench: &Bench,
    rig: &Rig,
    (wrk, load, heading): (&Path, Load, &str),
    chains: &[Chain],
    entrants: &[Entrant],
) -> Result<()> {
    let connections = bench.options.connections.unwrap_or(load.connections());
    let wrk = Wrk { path: wrk.into(), load, connections };
    for chain in chains {
        wrk.verify(rig, chain).with_context(|| failure(rig, chain))?;
    }
    let name = format!("{heading}{}, {}", load.name(), counted(connections, "connection"));
    bench.compare(name, entrants, |at| {
        let run = measure(rig, &wrk, chains.get(at), bench.duration);
        run.with_context(|| chains.get(at).map_or(rig.origin.stderr(), |chain| failure(rig, chain)))
    })
}

/// The last entrant is the ceiling.
pub fn start(bench: &Bench, nginx: &Nginx) -> Result<(Rig, [Chain; 2], [Entrant; 3])> {
    let rig = Rig::new(nginx)?;
    let chains = [ours::start(&rig, bench)?, proxies::start(&rig, nginx, bench.shards())?];
    let [ours, peer] = chains.each_ref().map(|chain| chain.entrant.clone());
    Ok((rig, chains, [ours, peer, Entrant::ceiling()]))
}

/// wrk counts only whole runs, so the CPU time includes its connections' handshakes.
fn measure(rig: &Rig, wrk: &Wrk, chain: Option<&Chain>, duration: Duration) -> Result<Run> {
    let hops = Vec::from_iter(chain.into_iter().flat_map(|chain| &chain.hops).map(Rc::as_ref));
    let (mut window, tally) =
        Window::around(|| Sample::take(&hops, || 0), || wrk.measure(rig, chain, duration))?;
    (window.arrived, window.elapsed) = (tally.requests, Duration::from_micros(tally.microseconds));
    let run = window.rates(wrk.load.unit());
    if wrk.load == Load::Small { tally.latency().add_to(run) } else { Ok(run) }
}

fn failure(rig: &Rig, Chain { entrant, hops, .. }: &Chain) -> String {
    let logs = hops.iter().map(Rc::as_ref).chain([&rig.origin]).map(|daemon| {
        let log = daemon.stderr();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_LINES)..].join("\n")
    });
    format!(
        "the hops of {} and the origin said:\n{}",
        entrant.program,
        Vec::from_iter(logs).join("\n")
    )
}
