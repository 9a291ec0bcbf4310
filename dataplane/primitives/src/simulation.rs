//! What the crates' simulators share. Only tests and fuzz targets call it.

use std::time::Duration;

pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Calls `run` with each seed below `count`, or below `PENSTOCK_SEEDS`, or only with
/// `PENSTOCK_SEED`. A run that panics names its seed.
pub fn for_each_seed(count: u64, mut run: impl FnMut(u64)) {
    let (first, count) = match number("PENSTOCK_SEED") {
        Some(seed) => (seed, 1),
        None => (0, number("PENSTOCK_SEEDS").unwrap_or(count)),
    };
    assert!(count > 0, "with PENSTOCK_SEEDS=0 nothing would be tested");
    for seed in first..=first + (count - 1) {
        let _running = Running(seed);
        run(seed);
    }
}

fn number(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name}={text} is not a whole number")))
}

struct Running(u64);

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("PENSTOCK_SEED={} replays this", self.0);
        }
    }
}
