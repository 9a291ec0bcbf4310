//! What peers cost an exit while they send nothing.

use anyhow::{Result, ensure};
use penstock_lab::Daemon;

use super::crowd::{self, Crowd};
use super::tunnel;
use crate::bench::{Bench, counted};
use crate::measure::{Run, Sample, Window};
use crate::network;
use crate::report::Metric;

/// So little CPU time needs this many times the length of a run.
const STRETCH: u32 = 4;

pub fn measure(bench: &Bench) -> Result<()> {
    let (ours, peers) = (&bench.ours, bench.idle(10_000, 100_000)?);
    let empty_resident_bytes = {
        let (_client, server) = network::pair()?;
        tunnel::start_exit(&server, ours, [""; 2])?.resident_bytes()
    };
    let cost = |exit: &Daemon| -> Result<Run> {
        let window = Window::over(bench.duration * STRETCH, || Sample::take(&[exit], || 0))?;
        let run = Run::idle(exit, peers, empty_resident_bytes);
        Ok(run.with(Metric::CorePercent, window.percent_of_a_core()))
    };

    let (client, server) = network::pair()?;
    let exit = tunnel::start_exit(&server, ours, ["", &crowd::tables(peers)])?;
    bench.record(counted(peers, "configured peer"), cost(&exit)?)?;

    let key = tunnel::public_key(&server, ours)?;
    let (mut crowd, cpu_before) = (Crowd::new(&client, peers, key)?, exit.cpu_time()?);
    crowd.connect()?;
    // A client that sends keepalives costs this much every two minutes.
    let handshake = (exit.cpu_time()? - cpu_before).as_secs_f64() * 1e6 / peers as f64;
    let run = cost(&exit)?.with(Metric::HandshakeMicroseconds, handshake);
    let count = &network::status(&server, ours)?["wireguard"]["peers"]["connected"];
    ensure!(
        *count == peers,
        "only {count} peers were still connected at the end; use fewer, or shorter runs"
    );
    bench.record(counted(peers, "silent session"), run)
}
