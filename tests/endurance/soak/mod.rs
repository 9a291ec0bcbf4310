//! Every role at once, with checked traffic, churn and junk, through one disturbance after another.

mod disturbance;
mod echo;
mod flows;
mod junk;
mod ledger;
mod resources;
mod stage;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use disturbance::Disturbance;
use flows::Flow;
use ledger::Ledger;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use resources::Resources;
use stage::Stage;

/// The longest wait that the manual names is 75 s, for a beacon to let an id move.
const RECOVERY: Duration = Duration::from_secs(120);
const REST_SECS: std::ops::Range<u64> = 2..8;

/// What all threads of a soak share.
pub struct Run {
    start: Instant,
    /// So that no thread outlasts a run that has hung.
    deadline: Instant,
    seed: u64,
    is_over: AtomicBool,
    is_disturbed: AtomicBool,
    faults: Mutex<Vec<String>>,
}

impl Run {
    fn goes_on(&self) -> bool {
        !self.is_over.load(Relaxed) && Instant::now() < self.deadline
    }

    fn rng(&self, purpose: &str) -> StdRng {
        StdRng::from_seed(blake3::derive_key(purpose, &self.seed.to_be_bytes()))
    }

    fn note(&self, text: impl Display) {
        let secs = self.start.elapsed().as_secs();
        println!("{:3}:{:02}  {text}", secs / 60, secs % 60);
    }

    fn fail(&self, fault: impl Display) {
        self.note(format_args!("FAULT: {fault}"));
        self.faults.lock().unwrap().push(fault.to_string());
    }
}

/// Ends the other threads, even in a panic.
struct Finish<'a>(&'a Run);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

/// Tries until it works, or a role has had all the time that it may take to recover.
fn patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + RECOVERY;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(250)),
            outcome => return outcome,
        }
    }
}

/// How often each kind of disturbance came, and the longest that its roles took to recover.
type Tally = BTreeMap<String, (usize, Duration)>;

pub fn run(length: Duration) -> bool {
    let seed = std::env::var("PENSTOCK_SEED")
        .map_or_else(|_| rand::random(), |seed| seed.parse().expect("a number"));
    println!("PENSTOCK_SEED={seed}");
    let stage = Stage::build().unwrap();
    let (start, no) = (Instant::now(), AtomicBool::default);
    let deadline = start + length + 5 * RECOVERY;
    let run = Run {
        start,
        deadline,
        seed,
        is_over: no(),
        is_disturbed: true.into(),
        faults: Mutex::default(),
    };
    let (flows, ledger) = (flows::all(&stage), Mutex::new(Ledger::new(&stage)));
    let (mut tally, mut resources, mut junk) = (Tally::new(), Resources::default(), [0; 2]);
    std::thread::scope(|scope| {
        let _finish = Finish(&run);
        flows.iter().for_each(|flow| _ = scope.spawn(|| flow.carry(&run)));
        scope.spawn(|| ledger::churn(&ledger, &run));
        scope.spawn(|| junk = junk::send(&stage, &run));
        scope.spawn(|| resources.watch(&stage, &run));
        if let Err(error) = disturb(&stage, &flows, &ledger, length, &mut tally, &run) {
            run.fail(format_args!("{error:#}"));
        }
    });

    println!("\n{:<44} {:>6} {:>18}", "Disturbance", "Times", "Slowest recovery");
    for (name, (times, slowest)) in tally {
        println!("{name:<44} {times:>6} {:>16.1} s", slowest.as_secs_f64());
    }
    flows::report(&flows);
    ledger.lock().unwrap().report(&run);
    println!("\nJunk: {} datagrams and {} connections", junk[0], junk[1]);
    resources.report(length, &run);
    stage.logs().filter(|line| line.contains("panicked")).for_each(|line| run.fail(line));

    let faults = run.faults.into_inner().unwrap();
    if !faults.is_empty() {
        let kept =
            tempfile::Builder::new().prefix("penstock-soak-").suffix(".log").tempfile().unwrap();
        std::fs::write(&kept, String::from_iter(stage.logs().map(|line| line + "\n"))).unwrap();
        println!("\nThe logs are in {}", kept.keep().unwrap().1.display());
    }
    faults.iter().for_each(|fault| println!("FAULT: {fault}"));
    println!("\n{} with PENSTOCK_SEED={seed}", if faults.is_empty() { "Passed" } else { "FAILED" });
    faults.is_empty()
}

fn disturb(
    stage: &Stage,
    flows: &[Flow],
    ledger: &Mutex<Ledger>,
    length: Duration,
    tally: &mut Tally,
    run: &Run,
) -> Result<()> {
    let (mut rng, mut deck) = (run.rng("disturbances"), disturbance::Deck::default());
    recover(stage, flows)?;
    while run.start.elapsed() < length {
        let pids = stage.pids()?;
        run.is_disturbed.store(false, Relaxed);
        sleep(Duration::from_secs(rng.random_range(REST_SECS)));
        ensure!(stage.pids()? == pids, "a process ended by itself");

        let Disturbance { server, kind } =
            deck.draw(run.start.elapsed().div_duration_f64(length), &mut rng);
        let server = &stage.servers[server];
        let name = format!("{}: {}", server.name, kind.name());
        run.is_disturbed.store(true, Relaxed);
        run.note(&name);
        kind.inflict(server, ledger, &mut rng)?;
        let ended = Instant::now();
        let last = recover(stage, flows)?;
        let (took, (times, slowest)) = (ended.elapsed(), tally.entry(name).or_default());
        (*times, *slowest) = (*times + 1, took.max(*slowest));
        if took > Duration::from_secs(5) {
            run.note(format_args!(
                "    {last} was the last to recover, after {} s",
                took.as_secs()
            ));
        }
        ledger.lock().unwrap().audit(run)?;
    }
    Ok(())
}

/// Waits until every flow has carried something new, and returns the one that took the longest.
fn recover(stage: &Stage, flows: &[Flow]) -> Result<&'static str> {
    let (since, mut last) = (Instant::now(), "readiness");
    patiently(|| {
        flows
            .iter()
            .try_for_each(|flow| flow.has_carried_since(since).inspect_err(|_| last = flow.name))
    })?;
    patiently(|| stage.servers.iter().try_for_each(|server| server.check_ready()))?;
    Ok(last)
}
