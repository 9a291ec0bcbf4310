//! What an idle agent costs our edge. The agents are real ones, as tasks of this process.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use penstock_netbore::handshake::Limits;
use tokio::task::JoinSet;

use super::ours;
use crate::bench::Bench;
use crate::measure::Run;
use crate::network;

/// Agents that connect at once. Many more would wait so long for their turn that they gave up.
const BATCH: usize = 200;

pub fn fill(bench: &Bench) -> Result<()> {
    let (program, agents) = (&bench.ours, bench.idle(10_000, 30_000)?);
    let (client, server) = network::pair()?;
    // Each agent makes two connections.
    client.sh("echo 1024 65535 > /proc/sys/net/ipv4/ip_local_port_range")?;
    let mut edge = ours::start_edge(&server, program)?;
    let active = || -> Result<u64> {
        let status = network::status(&server, program)?;
        status["netbore"]["active_tunnels"].as_u64().context("the status has no count of tunnels")
    };
    // Its thread stays in the namespace where it was started.
    let runtime = client.enter(|| {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()
    })?;

    ensure!(active()? == 0, "a new edge already has tunnels");
    let (empty_resident_bytes, mut tasks) = (edge.resident_bytes(), JoinSet::new());
    while tasks.len() < agents {
        for _ in 0..BATCH.min(agents - tasks.len()) {
            let (url, ca_file) = (ours::control_url(), ours::ca_file(&server));
            let agent = async move { penstock_expose::hold(&url, &ca_file).await };
            tasks.spawn_on(agent, runtime.handle());
        }
        let (wanted, mut count, mut ended) = (tasks.len() as u64, 0, None);
        let waited = edge.wait_until("the agents to connect", |_| {
            (count, ended) = (active().unwrap_or(count), tasks.try_join_next());
            count == wanted || ended.is_some()
        });
        ended.map_or(waited, |ended| ended?.map(drop)).with_context(|| {
            format!("only {count} agents could connect; use fewer, or raise `ulimit -Hn`")
        })?;
    }

    bench.say("waiting for a heartbeat from each");
    std::thread::sleep(Duration::from_secs(Limits::default().heartbeat_interval_seconds + 1));
    let count = active()?;
    ensure!(count == agents as u64, "only {count} of {agents} agents stayed connected");
    let run = Run::idle(&edge, agents, empty_resident_bytes);
    bench.record(format!("an edge with {agents} idle agents"), run)
}
