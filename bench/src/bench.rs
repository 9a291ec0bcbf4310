//! What every part is given: the user's options, and the report to add to.

use std::cell::RefCell;
use std::fmt::Display;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use penstock_control::runtime::{self, StopSignals};
use penstock_lab::{Implementation, Program};

use crate::Direction;
use crate::measure::{Entrant, Plan, Run};
use crate::report::{Report, Role};

/// Rounds, and the length of a run. The overview's keep it to about two minutes.
const OVERVIEW: (usize, Duration) = (3, Duration::from_secs(1));
const FULL: (usize, Duration) = (5, Duration::from_secs(2));

/// Where one is `None`, each part has its own default.
#[derive(Default)]
pub struct Options {
    pub rounds: Option<usize>,
    pub duration: Option<Duration>,
    pub shards: Option<usize>,
    pub direction: Option<Direction>,
    /// Of a small packet's payload, or of a small frame.
    pub size: Option<usize>,
    /// That send small packets.
    pub peers: Option<usize>,
    pub connections: Option<usize>,
    pub idle: Option<usize>,
    /// Packets a second, where the rate is fixed.
    pub rate: Option<u32>,
    /// The names of the other WireGuard programs to run.
    pub against: Option<Vec<String>>,
}

pub struct Bench<'a> {
    pub options: &'a Options,
    pub ours: Program,
    pub rounds: usize,
    pub duration: Duration,
    pub is_overview: bool,
    /// Of the part that is running.
    pub protocol: &'static str,
    progress: &'a dyn Fn(&str),
    report: RefCell<Report>,
}

impl<'a> Bench<'a> {
    pub fn new(
        options: &'a Options,
        is_overview: bool,
        progress: &'a dyn Fn(&str),
    ) -> Result<Self> {
        runtime::raise_file_limit();
        static SIGNALS: std::sync::Once = std::sync::Once::new();
        SIGNALS.call_once(|| drop(std::thread::spawn(|| runtime::block_on(stop_on_signal()))));
        let (rounds, duration) = if is_overview { OVERVIEW } else { FULL };
        let shards = options.shards.unwrap_or_else(penstock_control::config::default_shards);
        let ours = Implementation::Penstock { shards: Some(shards) };
        Ok(Self {
            options,
            ours: Program::at(ours, &std::env::current_exe()?)?,
            rounds: options.rounds.unwrap_or(rounds),
            duration: options.duration.unwrap_or(duration),
            is_overview,
            protocol: "",
            progress,
            report: Report::new(crate::machine(), shards).into(),
        })
    }

    pub fn finish(self) -> Report {
        self.report.into_inner()
    }

    pub fn shards(&self) -> usize {
        self.report.borrow().shards
    }

    pub fn say(&self, step: impl Display) {
        (self.progress)(&format!("  {step}"));
    }

    pub fn fail(&self, reason: String) {
        self.say(format_args!("failed: {reason}"));
        self.report.borrow_mut().failures.push(reason);
    }

    /// The report says why, if it is not there.
    pub fn installed<T>(&self, found: Result<T>) -> Option<T> {
        let skipped = &mut self.report.borrow_mut().skipped;
        let note = |error| {
            let reason = format!("{error:#}");
            skipped.extend((!skipped.contains(&reason)).then_some(reason));
        };
        found.map_err(note).ok()
    }

    /// The overview has only the first.
    pub fn variations<T>(&self, all: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        all.into_iter().take(if self.is_overview { 1 } else { usize::MAX })
    }

    pub fn directions(&self) -> Vec<Direction> {
        self.options.direction.map_or(Direction::BOTH.into(), |direction| vec![direction])
    }

    pub fn connections(&self) -> usize {
        self.options.connections.unwrap_or(1)
    }

    pub fn peers(&self, default: usize, most: usize) -> Result<usize> {
        at_most("--peers", self.options.peers.unwrap_or(default), most)
    }

    pub fn idle(&self, default: usize, most: usize) -> Result<usize> {
        at_most("--idle", self.options.idle.unwrap_or(default), most)
    }

    /// `variant` tells apart several of ours in one comparison.
    pub fn entrant(&self, variant: &str) -> Entrant {
        let program = if variant.is_empty() { "penstock" } else { &format!("penstock, {variant}") };
        Entrant::new(Role::Ours, program, &self.ours.version)
    }

    /// `measure` makes one run of the entrant at a position.
    pub fn compare(
        &self,
        name: impl Display,
        entrants: &[Entrant],
        measure: impl FnMut(usize) -> Result<Run>,
    ) -> Result<()> {
        self.compare_in((self.rounds, self.duration), name, entrants, measure)
    }

    /// With other rounds, and another length of run, than the user's.
    pub fn compare_in(
        &self,
        (rounds, duration): (usize, Duration),
        name: impl Display,
        entrants: &[Entrant],
        measure: impl FnMut(usize) -> Result<Run>,
    ) -> Result<()> {
        let name = name.to_string();
        let plan = Plan { protocol: self.protocol, name: &name, entrants, rounds, duration };
        let comparison = plan.run(|step| self.say(step), measure).context(name.clone())?;
        self.report.borrow_mut().comparisons.push(comparison);
        Ok(())
    }

    /// Of something that is measured once, and has no peer.
    pub fn record(&self, name: impl Display, run: Run) -> Result<()> {
        self.compare_in((1, Duration::ZERO), name, &[self.entrant("")], |_| Ok(run.clone()))
    }
}

/// The programs of a run would otherwise outlive it.
async fn stop_on_signal() -> Result<()> {
    StopSignals::new()?.received().await;
    penstock_lab::terminate_children();
    std::process::exit(1)
}

fn at_most(flag: &str, count: usize, most: usize) -> Result<usize> {
    ensure!(count <= most, "this part takes {flag} up to {most}");
    Ok(count)
}

/// `1 peer`, or `2 peers`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
