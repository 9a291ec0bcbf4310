//! What is done to the servers, and when.

use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::ledger::Ledger;
use super::stage::Server;
use crate::support::kill_9;

const SHORTAGE: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    FullDisk,
    ControlOutOfFiles,
    DataPlaneOutOfFiles,
    Reload,
    Upgrade,
    KillDataPlane,
    KillControl,
    KillBoth,
}

use Kind::*;

/// Each lasts until that share of the run. A leak shows only in a process that lives long, so at
/// first both do, and then each outlives many of the other.
const ACTS: [(f64, &[Kind]); 4] = [
    (0.35, &[FullDisk, ControlOutOfFiles, DataPlaneOutOfFiles, Reload]),
    (0.55, &[KillDataPlane]),
    (0.75, &[KillControl]),
    (f64::INFINITY, &[Upgrade, KillBoth, FullDisk, Upgrade, KillDataPlane, KillControl]),
];

pub struct Disturbance {
    pub server: usize,
    pub kind: Kind,
}

/// Within an act, nothing comes twice before everything has come once.
#[derive(Default)]
pub struct Deck {
    act: usize,
    cards: Vec<Disturbance>,
}

impl Deck {
    pub fn draw(&mut self, progress: f64, rng: &mut impl Rng) -> Disturbance {
        let act = ACTS.iter().position(|(end, _)| progress < *end).unwrap();
        if std::mem::replace(&mut self.act, act) != act || self.cards.is_empty() {
            let cards = ACTS[act]
                .1
                .iter()
                .flat_map(|&kind| [0, 1].map(|server| Disturbance { server, kind }));
            self.cards = cards.collect();
            self.cards.shuffle(rng);
        }
        self.cards.pop().unwrap()
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            FullDisk => "full disk",
            ControlOutOfFiles => "control out of descriptors",
            DataPlaneOutOfFiles => "data plane out of descriptors",
            Reload => "reload",
            Upgrade => "upgrade",
            KillDataPlane => "data plane killed",
            KillControl => "control killed",
            KillBoth => "both killed",
        }
    }

    /// Returns when its cause is gone.
    pub fn inflict(
        self,
        server: &Server,
        ledger: &Mutex<Ledger>,
        rng: &mut impl Rng,
    ) -> Result<()> {
        let (host, [control, data_plane]) = (&server.exit.host, server.pids()?);
        match self {
            FullDisk => {
                host.sh("! cat /dev/zero > state/filler")?;
                ledger.lock().unwrap().outgrow(server)?;
                sleep(SHORTAGE);
                host.sh("rm state/filler")?;
            }
            ControlOutOfFiles | DataPlaneOutOfFiles => {
                let pid = if self == ControlOutOfFiles { control } else { data_plane };
                let usual =
                    host.sh(format!("prlimit --pid {pid} --nofile --noheadings --output SOFT"))?;
                host.sh(format!("prlimit --pid {pid} --nofile=3:"))?;
                sleep(SHORTAGE);
                host.sh(format!("prlimit --pid {pid} --nofile={}:", usual.trim()))?;
            }
            Reload => _ = server.run("reload")?,
            Upgrade => _ = server.run("upgrade")?,
            KillDataPlane => kill_9(data_plane),
            KillControl | KillBoth => {
                kill_9(control);
                if self == KillBoth {
                    kill_9(data_plane);
                }
                sleep(Duration::from_millis(rng.random_range(100..3000)));
                server.up()?;
            }
        }
        if !matches!(self, Upgrade | KillDataPlane | KillBoth) {
            anyhow::ensure!(server.pids()?[1] == data_plane, "the data plane did not outlive that");
        }
        Ok(())
    }
}
