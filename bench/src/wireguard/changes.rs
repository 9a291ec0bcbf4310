//! How long an operator's changes take.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use penstock_lab::{PATIENCE, find_peer};
use serde_json::Value;

use super::crowd::{self, Crowd};
use super::tunnel;
use crate::bench::{Bench, counted};
use crate::fleet::Hub;
use crate::load::Latency;
use crate::measure::Run;
use crate::network;
use crate::report::Metric;

const CHANGES_IN_A_ROUND: usize = 20;

/// The time for which no program took packets, as the old one reports it.
pub fn upgrade(bench: &Bench) -> Result<()> {
    let (ours, most) = (&bench.ours, bench.idle(10_000, 100_000)?);
    for peers in [1, most] {
        let (client, server) = network::pair()?;
        let _exit = tunnel::start_exit(&server, ours, ["", &crowd::tables(peers)])?;
        let key = tunnel::public_key(&server, ours)?;
        Crowd::new(&client, peers, key)?.connect()?;
        let name = format!("an upgrade's pause with {}", counted(peers, "session"));
        let outcome = bench.compare(name, &[bench.entrant("")], |_| {
            let report: Value = network::command(&server, ours, "upgrade --json")?.parse()?;
            let pause = report["pause_microseconds"].as_f64().context("it reported no pause")?;
            let kept = &network::status(&server, ours)?["wireguard"]["peers"]["connected"];
            ensure!(*kept == peers, "only {kept} sessions were kept");
            Ok(Run::default().with(Metric::P50Microseconds, pause))
        });
        network::command(&server, ours, "down").and(outcome)?;
    }
    Ok(())
}

/// From before `peer add` starts on one exit until `wg` has shown the peer on both of the others.
pub fn spread(bench: &Bench) -> Result<()> {
    let Some(_) = bench.installed(find_peer("etcd")) else { return Ok(()) };
    let (ours, hub) = (&bench.ours, Hub::new()?);
    let (etcd, hosts) = hub.fleet()?;
    let start = |host| tunnel::start_exit(host, ours, [&etcd.table(), ""]);
    let _exits = hosts.iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut peers = 0;
    bench.compare("a new peer reaching three exits", &[bench.entrant("")], |_| {
        let mut times = Latency::default();
        for _ in 0..CHANGES_IN_A_ROUND {
            let began = Instant::now();
            peers += 1;
            network::command(&hosts[0], ours, &format!("peer add p{peers}"))?;
            for host in &hosts[1..] {
                while host.sh("wg show penstock0 peers")?.lines().count() < peers {
                    ensure!(began.elapsed() < PATIENCE, "an exit never had the peer");
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
            times.record(began.elapsed(), 1);
        }
        times.add_to(Run::default())
    })
}
