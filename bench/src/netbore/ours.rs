//! Our edge and our agent.

use std::path::PathBuf;
use std::rc::Rc;

use anyhow::Result;
use penstock_lab::etcd::Etcd;
use penstock_lab::{Daemon, Host, Program};

use super::rig::{Chain, DOMAIN, NAME, ORIGIN, Rig};
use crate::bench::Bench;
use crate::network::{self, SERVER_ADDRESS};

const PORT: u16 = 8443;
const OTHER_PORT: u16 = 8444;
/// With one, tokens are HS256, which spares idle agents the wait for RSA signatures.
const SECRET: &str = "only-for-the-benchmark-and-long-enough";
/// The limits on one address are out of the way, since all viewers or agents have the same.
const UNLIMITED: u32 = 1_000_000;

pub fn control_url() -> String {
    format!("https://{SERVER_ADDRESS}:{PORT}")
}

pub fn ca_file(edge: &Host) -> PathBuf {
    edge.path("state/ca.pem")
}

pub fn start_edge(host: &Host, program: &Program) -> Result<Daemon> {
    start_member(host, program, ("state", PORT), "")
}

fn start_member(
    host: &Host,
    program: &Program,
    (state_dir, port): (&str, u16),
    store: &str,
) -> Result<Daemon> {
    let config = format!(
        "pin = false\nstate_dir = '{state_dir}'\n{store}
         [admin]\nlisten = 'off'\n[http]\nconnections_per_ip = {UNLIMITED}
         [netbore]\nlisten = 'https://{SERVER_ADDRESS}:{port}'\ndomain = '{DOMAIN}'
         anonymous = true\nsecret = '{SECRET}'
         creates_per_minute = {UNLIMITED}\nmax_tunnels_per_owner = {UNLIMITED}"
    );
    network::up(host, program, &config)
}

fn start_agent(rig: &Rig, program: &Program) -> Result<Daemon> {
    let mut command = rig.agent.command(&program.path);
    command.args(["expose", ORIGIN, "--quiet", "--name", NAME, "--control", &control_url()]);
    let mut agent = rig.agent.spawn(command.arg("--ca-file").arg(ca_file(&rig.edge)))?;
    agent.wait_until("the agent had its address", |agent| agent.stdout().contains(DOMAIN))?;
    Ok(agent)
}

pub fn start(rig: &Rig, bench: &Bench) -> Result<Chain> {
    let hops = [start_edge(&rig.edge, &bench.ours)?, start_agent(rig, &bench.ours)?];
    Ok(Chain { entrant: bench.entrant(""), port: PORT, hops: hops.map(Rc::new).into() })
}

/// Two edges of a fleet on the edge's host: through the one without the agent, and straight.
pub fn start_fleet(rig: &Rig, bench: &Bench, etcd: &Etcd) -> Result<[Chain; 2]> {
    let (program, store) = (&bench.ours, etcd.table());
    let right = Rc::new(start_member(&rig.edge, program, ("state", PORT), &store)?);
    let agent = Rc::new(start_agent(rig, program)?);
    let wrong = Rc::new(start_member(&rig.edge, program, ("other", OTHER_PORT), &store)?);
    let hops = vec![wrong, right, agent];
    let straight =
        Chain { entrant: bench.entrant("").baseline(), port: PORT, hops: hops[1..].into() };
    Ok([Chain { entrant: bench.entrant("other edge"), port: OTHER_PORT, hops }, straight])
}
