//! How long an operator's changes take.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use penstock_lab::{Host, PATIENCE, find_peer};
use serde_json::Value;

use super::crowd::{self, Crowd};
use super::tunnel;
use crate::bench::{Bench, counted};
use crate::fleet::Hub;
use crate::load::Latency;
use crate::measure::Run;
use crate::network::{self, TARGET};
use crate::report::Metric;

const CHANGES_IN_A_ROUND: usize = 20;
const LOOK_EVERY: Duration = Duration::from_millis(1);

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

pub fn spread(bench: &Bench) -> Result<()> {
    let Some(_) = bench.installed(find_peer("etcd")) else { return Ok(()) };
    let (ours, hub) = (&bench.ours, Hub::new()?);
    let (etcd, hosts) = hub.fleet()?;
    let start = |host| tunnel::start_exit(host, ours, [&etcd.table(), ""]);
    let _exits = hosts.iter().map(start).collect::<Result<Vec<_>>>()?;
    spread_peers(bench, &hosts)?;
    spread_policy(bench, &hub, &hosts)
}

/// From before `peer add` starts on one exit until `wg` has shown the peer on both of the others.
fn spread_peers(bench: &Bench, hosts: &[Host]) -> Result<()> {
    let mut peers = 0;
    time_changes(bench, "a new peer reaching three exits", |began| {
        peers += 1;
        network::command(&hosts[0], &bench.ours, &format!("peer add p{peers}"))?;
        for host in &hosts[1..] {
            while host.sh("wg show penstock0 peers")?.lines().count() < peers {
                ensure!(began.elapsed() < PATIENCE, "an exit never had the peer");
                std::thread::sleep(LOOK_EVERY);
            }
        }
        Ok(())
    })
}

/// From before `policy set` starts on one exit until the one port that it opens is reached through another.
fn spread_policy(bench: &Bench, hub: &Hub, hosts: &[Host]) -> Result<()> {
    let (ours, client, beyond) = (&bench.ours, hub.plug("192.0.2.2")?, network::beyond(&hosts[2])?);
    let file = network::command(&hosts[2], ours, "peer add probe")?;
    let _tunnel = network::client(&client, ours, &file)?;
    let (sender, mut port) = (client.enter(|| UdpSocket::bind("0.0.0.0:0"))?, 1024);
    let mut open_next = |began: Instant| {
        port += 1;
        let target = beyond.enter(|| UdpSocket::bind((TARGET, port)))?;
        target.set_read_timeout(Some(LOOK_EVERY))?;
        let policy = format!("[egress]\nallow = '{TARGET}'\nallow_ports = [{port}]");
        std::fs::write(hosts[0].path("policy.toml"), policy)?;
        network::command(&hosts[0], ours, "policy set policy.toml")?;
        while sender.send_to(&[0], (TARGET, port)).and_then(|_| target.recv(&mut [0])).is_err() {
            ensure!(began.elapsed() < PATIENCE, "an exit never had the policy");
        }
        Ok(())
    };
    // It makes the handshake, and closes the other ports.
    open_next(Instant::now())?;
    time_changes(bench, "a new policy reaching another exit", open_next)
}

fn time_changes(
    bench: &Bench,
    name: &str,
    mut change: impl FnMut(Instant) -> Result<()>,
) -> Result<()> {
    bench.compare(name, &[bench.entrant("")], |_| {
        let mut times = Latency::default();
        for _ in 0..CHANGES_IN_A_ROUND {
            let began = Instant::now();
            change(began)?;
            times.record(began.elapsed(), 1);
        }
        times.add_to(Run::default())
    })
}
