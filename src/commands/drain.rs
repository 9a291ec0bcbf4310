use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use penstock_control::api::{Appliance, Status};
use penstock_control::config::values;

use crate::output;

/// A cohort's members come back to the coordinator over four seconds.
const QUIET: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Arguments {
    /// How long to wait for the traffic to go
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = values::wait)]
    wait: Duration,
    /// Take work again
    #[arg(long, conflicts_with = "wait")]
    undo: bool,
}

/// By role, what its clients have sent through it. Keepalives do not count.
fn traffic(status: &Status) -> std::collections::BTreeMap<String, u64> {
    let mut totals = std::collections::BTreeMap::new();
    for (name, role) in status.shards.iter().flat_map(|shard| &shard.roles) {
        *totals.entry(name.clone()).or_default() += role.received_bytes;
    }
    totals
}

pub fn run(arguments: Arguments, config: Option<&Path>) -> Result<()> {
    let appliance = Appliance::find(config)?;
    appliance.drain(!arguments.undo)?;
    if arguments.undo {
        return output::print("Taking work again.\n");
    }
    let (began, mut last, mut busy) =
        (Instant::now(), traffic(&appliance.status()?), (Instant::now(), Vec::new()));
    while busy.0.elapsed() < QUIET {
        std::thread::sleep(LOOK_EVERY);
        let now = traffic(&appliance.status()?);
        let roles =
            Vec::from_iter(now.keys().filter(|role| now.get(*role) != last.get(*role)).cloned());
        if !roles.is_empty() {
            busy = (Instant::now(), roles);
            if began.elapsed() >= arguments.wait {
                bail!(
                    "traffic still comes for {}; it goes on being served. Take this machine out of DNS or its routes, then run this again",
                    busy.1.join(", ")
                );
            }
        }
        last = now;
    }
    output::print(
        "Drained. `penstock down` stops it, and `penstock drain --undo` takes work again.\n",
    )
}
