//! Memory and descriptors of each process, which must be flat for as long as it lives.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use super::Run;
use super::stage::Stage;

/// A process is judged if it has lived for this share of the run.
const LONG_LIFE: f64 = 0.15;
/// What the last quarter of a life may have over the second. The first is for warming up.
const MORE_KIB: u64 = 2048;
const MORE_DESCRIPTORS: u64 = 8;

const MORE_THREADS: u64 = 3;
const STACK_KIB: u64 = 2048;

struct Sample {
    at: Duration,
    resident_kib: u64,
    mapped_kib: u64,
    descriptors: u64,
    threads: u64,
}

#[derive(Default)]
pub struct Resources(BTreeMap<(String, u32), Vec<Sample>>);

/// The C library keeps those of threads that have ended, so their number is a high-water mark.
fn stacks(pid: u32) -> Option<u64> {
    let smaps = std::fs::read_to_string(format!("/proc/{pid}/smaps")).ok()?;
    let sizes = smaps.lines().filter_map(|line| {
        line.strip_prefix("Size:")?.split_whitespace().next()?.parse::<u64>().ok()
    });
    Some(sizes.filter(|&kib| kib == STACK_KIB).count() as u64)
}

fn sample(pid: u32, at: Duration) -> Option<Sample> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let field = |key| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
    };
    let (resident_kib, mapped_kib) = (field("RssAnon:")?, field("VmData:")?);
    let mapped_kib = u64::saturating_sub(mapped_kib, stacks(pid)? * STACK_KIB);
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count() as u64;
    Some(Sample { at, resident_kib, mapped_kib, descriptors, threads: field("Threads:")? })
}

fn median(samples: &[Sample], of: fn(&Sample) -> u64) -> u64 {
    let mut values = Vec::from_iter(samples.iter().map(of));
    values.sort_unstable();
    values[values.len() / 2]
}

impl Resources {
    pub fn watch(&mut self, stage: &Stage, run: &Run) {
        while run.goes_on() {
            let servers = stage.servers.iter().flat_map(|server| {
                let names =
                    ["control", "data plane"].map(|process| format!("{} {process}", server.name));
                names.into_iter().zip(*server.known_pids.lock().unwrap())
            });
            let clients =
                stage.programs.iter().map(|(name, daemon)| (name.to_string(), daemon.pid()));
            for (name, pid) in servers.chain(clients) {
                if let Some(sample) = sample(pid, run.start.elapsed()) {
                    self.0.entry((name, pid)).or_default().push(sample);
                }
            }
            sleep(Duration::from_millis(500));
        }
    }

    pub fn report(&self, length: Duration, run: &Run) {
        println!("\nMedians of each quarter of a life");
        println!(
            "{:<16} {:>6} {:>29} {:>33} {:>21} {:>17}",
            "Process", "Lived", "Resident KiB", "Mapped KiB", "Descriptors", "Threads"
        );
        let mut judged = BTreeMap::from_iter(self.0.keys().map(|(name, _)| (name, false)));
        for ((name, _), samples) in &self.0 {
            let life = samples[samples.len() - 1].at - samples[0].at;
            if life < length.mul_f64(LONG_LIFE) {
                continue;
            }
            judged.insert(name, true);
            let quarters = |of| {
                [0, 1, 2, 3]
                    .map(|at| median(&samples[at * samples.len() / 4..][..samples.len() / 4], of))
            };
            let (resident, mapped) =
                (quarters(|sample| sample.resident_kib), quarters(|sample| sample.mapped_kib));
            let descriptors = quarters(|sample| sample.descriptors);
            let threads = quarters(|sample| sample.threads);
            let shown =
                [resident, mapped, descriptors, threads].map(|quarters| format!("{quarters:?}"));
            println!(
                "{name:<16} {:>4} s {:>29} {:>33} {:>21} {:>17}",
                life.as_secs(),
                shown[0],
                shown[1],
                shown[2],
                shown[3]
            );
            let grows = |quarters: [u64; 4], allowance| quarters[3] > quarters[1] + allowance;
            // A leak raises both. The first also rises as a fixed pool is first used.
            if grows(resident, MORE_KIB) && grows(mapped, MORE_KIB) {
                run.fail(format_args!("the memory of {name} is not flat"));
            }
            if grows(descriptors, MORE_DESCRIPTORS) || grows(threads, MORE_THREADS) {
                run.fail(format_args!("the descriptors or threads of {name} are not flat"));
            }
        }
        for (name, _) in judged.into_iter().filter(|(_, is_judged)| !is_judged) {
            run.fail(format_args!("{name} never lived long enough to be judged"));
        }
    }
}
