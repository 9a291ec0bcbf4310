//! `penstock top`: a screen on a terminal, and a stream of samples elsewhere.

mod screen;
mod view;

use std::io::{IsTerminal, stdin, stdout};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use penstock_control::api::Appliance;
use penstock_control::live::{MIN_WINDOW, Meter, Sample};
use serde_json::json;

use crate::output;

const MAX_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
pub struct Arguments {
    /// The time between samples, from 0.5s to 1h
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Print this many samples and stop, even on a terminal
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

/// A bare number is seconds, as for `watch`.
fn interval(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse().or_else(|_| format!("{text}s").parse::<SignedDuration>());
    let time = time.ok().and_then(|time| Duration::try_from(time).ok());
    time.filter(|time| (MIN_WINDOW..=MAX_INTERVAL).contains(time))
        .ok_or("give a time from 0.5s to 1h, such as 2s")
}

/// It connects anew for each sample, and so follows control through a restart or an upgrade.
struct Sampler {
    appliance: Appliance,
    meter: Meter,
    interval: Duration,
}

impl Sampler {
    fn start(appliance: Appliance, interval: Duration) -> Result<Self> {
        let meter = Meter::new(appliance.status()?, Instant::now());
        // Control measures the peers from one request to the next.
        let _ = appliance.busiest();
        Ok(Self { appliance, meter, interval })
    }

    fn sample_after(&mut self, pause: Duration) -> Result<Sample> {
        std::thread::sleep(pause);
        let (status, now) = (self.appliance.status()?, Instant::now());
        // A control of an earlier release does not know this request.
        Ok(self.meter.sample(status, self.appliance.busiest().ok(), now))
    }
}

pub fn run(
    Arguments { interval, count }: Arguments,
    config: Option<&Path>,
    json: bool,
) -> Result<()> {
    let mut sampler = Sampler::start(Appliance::find(config)?, interval)?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if !json && count.is_none() && stdin().is_terminal() && stdout().is_terminal() && !is_dumb {
        return screen::show(sampler);
    }
    let mut last = Ok(());
    for _ in 0..count.unwrap_or(u64::MAX) {
        let sample = sampler.sample_after(interval);
        output::print(match (&sample, json) {
            (Ok(sample), true) => serde_json::to_string(sample)? + "\n",
            (Ok(sample), false) => view::text(sample) + "\n",
            (Err(error), true) => {
                format!("{}\n", json!({"time": Timestamp::now(), "error": format!("{error:#}")}))
            }
            (Err(error), false) => format!("{:.0}  {error:#}\n\n", Timestamp::now()),
        })?;
        last = sample.map(drop);
    }
    last
}
