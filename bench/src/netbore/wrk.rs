//! The viewers: one run of wrk.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use penstock_lab::PATIENCE;
use serde::Deserialize;

use super::Load;
use super::rig::{Chain, DOMAIN, NAME, ORIGIN, Rig};
use crate::load::Latency;
use crate::network::SERVER_ADDRESS;

const SCRIPT: &str = include_str!("wrk.lua");
/// On a slow machine, a cold chain's handshakes can take the first second.
const VERIFY_TIME: Duration = Duration::from_secs(2);

pub struct Wrk {
    pub path: PathBuf,
    pub load: Load,
    pub connections: usize,
}

/// The last line that the script prints.
#[derive(Deserialize)]
pub struct Tally {
    /// Those whose whole response arrived.
    pub requests: u64,
    pub microseconds: u64,
    bytes: u64,
    /// Of sockets, and statuses from 400.
    errors: u64,
    /// Responses that were not the origin's, where that is verified.
    wrong: u64,
    /// In microseconds and in order, each with the number of requests that took it.
    times: Vec<(u64, u64)>,
}

/// Of wrk, and the origin's workers. Most cores are left to the chain.
pub fn threads() -> usize {
    if crate::cores() < 8 { 1 } else { 2 }
}

impl Wrk {
    /// Compares every response with what the origin has. It also warms the chain up.
    pub fn verify(&self, rig: &Rig, chain: &Chain) -> Result<()> {
        self.run(rig, Some(chain), VERIFY_TIME, true).map(drop)
    }

    /// With no chain, it asks the origin from the origin's own host, without TLS.
    pub fn measure(&self, rig: &Rig, chain: Option<&Chain>, time: Duration) -> Result<Tally> {
        self.run(rig, chain, time, false)
    }

    fn run(
        &self,
        rig: &Rig,
        chain: Option<&Chain>,
        time: Duration,
        verifies: bool,
    ) -> Result<Tally> {
        let (viewer, address, site) = match chain {
            Some(Chain { port, .. }) => {
                (&rig.viewer, SERVER_ADDRESS, format!("https://{NAME}.{DOMAIN}:{port}"))
            }
            None => (&rig.agent, "127.0.0.1", format!("http://{ORIGIN}")),
        };
        std::fs::write(viewer.path("wrk.lua"), SCRIPT)?;
        let &Self { load, connections, .. } = self;
        let arguments = format!(
            "-s wrk.lua -t {} -c {connections} -d {} --timeout {} {site}/{}",
            threads().min(connections),
            time.as_secs(),
            PATIENCE.as_secs(),
            load.name()
        );
        let mut command = viewer.command(&self.path);
        command.args(arguments.split(' ')).envs(verifies.then_some(("VERIFY", "1")));
        command.env("ADDRESS", address).env("CONNECTIONS", connections.to_string());
        let output = viewer.run(&mut command)?;
        let (summary, last) = output.trim_end().rsplit_once('\n').unwrap_or_default();
        let run = serde_json::from_str::<Tally>(last).map_err(anyhow::Error::from);
        run.and_then(|run| run.check(load)).with_context(|| format!("wrk said:\n{summary}"))
    }
}

impl Tally {
    fn check(self, load: Load) -> Result<Self> {
        let Self { requests, bytes, errors, wrong, .. } = self;
        ensure!(errors == 0, "{errors} requests or connections failed");
        ensure!(wrong == 0, "{wrong} of {requests} responses were not the origin's");
        ensure!(requests > 0, "no request was answered");
        ensure!(
            load == Load::Upload || bytes >= requests * load.body_len() as u64,
            "{requests} responses had only {bytes} bytes"
        );
        let timed: u64 = self.times.iter().map(|(_, count)| count).sum();
        ensure!(timed == requests, "{requests} requests have {timed} times; use wrk 4.1 or 4.2");
        Ok(self)
    }

    pub fn latency(&self) -> Latency {
        let mut latency = Latency::default();
        self.times
            .iter()
            .for_each(|&(time, count)| latency.record(Duration::from_micros(time), count));
        latency
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run() -> Tally {
        let times = vec![(10, 50), (15, 0), (20, 49), (900, 1)];
        Tally { requests: 100, microseconds: 1, bytes: 120_000, errors: 0, wrong: 0, times }
    }

    #[test]
    fn a_run_with_a_failed_wrong_short_or_untimed_response_is_refused() {
        assert!(run().check(Load::Small).is_ok());
        for bad in [
            Tally { errors: 1, ..run() },
            Tally { wrong: 1, ..run() },
            Tally { bytes: 100_000, ..run() },
            Tally { requests: 101, ..run() },
            Tally { requests: 0, times: Vec::new(), ..run() },
        ] {
            assert!(bad.check(Load::Small).is_err());
        }
    }
}
