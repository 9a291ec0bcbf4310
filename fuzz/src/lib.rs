//! A fuzz target for each group of parsers. README.md says how to run them.
#![forbid(unsafe_code)]

mod script;
mod targets;

use std::path::PathBuf;
use std::{env, fs, process};

pub use targets::TARGETS;

pub struct Target {
    pub name: &'static str,
    /// Panics at a fault. True if the input had an effect beyond being refused.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs, from which the fuzzer starts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// The one that `PENSTOCK_FUZZ` names, with its seeds written to any `PENSTOCK_CORPUS`. If it
    /// names none, the process lists them and ends.
    pub fn from_environment() -> &'static Self {
        let name = env::var("PENSTOCK_FUZZ").unwrap_or_default();
        let Some(target) = TARGETS.iter().find(|target| target.name == name) else {
            TARGETS.iter().for_each(|target| println!("{}", target.name));
            process::exit(i32::from(!name.is_empty()));
        };
        if let Some(corpus) = env::var_os("PENSTOCK_CORPUS").map(PathBuf::from) {
            for (number, seed) in (target.seeds)().into_iter().enumerate() {
                fs::write(corpus.join(format!("seed-{number}")), seed).expect("a writable corpus");
            }
        }
        target
    }
}
