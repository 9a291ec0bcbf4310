//! The limits of `docs/limits.md` that no quicker test passes, and usual loads at ten times their
//! size. Every process runs under a memory cap.

mod control;
mod files;
mod growth;
mod pilot;
mod rig;
mod streams;

use std::time::Instant;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// It panics if the limit does not hold, and otherwise says what it saw.
type Trial = (&'static str, fn() -> String);

/// Runs those whose name has `word` in it.
pub fn run(word: &str) -> bool {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let all = [files::TRIALS, streams::TRIALS, control::TRIALS, pilot::TRIALS, growth::TRIALS];
    let (mut passed, mut failed) = (0, 0);
    for (name, trial) in all.concat().into_iter().filter(|(name, _)| name.contains(word)) {
        let (start, outcome) = (Instant::now(), std::panic::catch_unwind(trial));
        *(if outcome.is_ok() { &mut passed } else { &mut failed }) += 1;
        println!(
            "{name:<44} {:>4} s  {}",
            start.elapsed().as_secs(),
            outcome.as_deref().unwrap_or("FAILED")
        );
    }
    println!("\n{passed} passed, {failed} failed");
    passed > 0 && failed == 0
}
