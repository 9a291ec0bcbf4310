//! What is read during a run.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use penstock_lab::Daemon;
use serde::{Deserialize, Serialize};

use super::Run;
use super::conditions::{Conditions, Ticks};
use crate::report::Metric;

/// The handshake and TCP's slow start are over well within this.
pub const WARM_UP: Duration = Duration::from_millis(500);

/// Totals so far, with all the measured programs as one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sample {
    pub arrived: u64,
    cpu: Duration,
    resident_bytes: u64,
}

impl Sample {
    pub fn take(programs: &[&Daemon], arrived: impl FnOnce() -> u64) -> Result<Self> {
        let (resident_bytes, cpu) = Daemon::usage(programs)?;
        Ok(Self { arrived: arrived(), cpu, resident_bytes })
    }
}

/// What a window's count is of.
#[derive(Clone, Copy)]
pub enum Unit {
    /// Things of this many bytes.
    Bytes(usize),
    Packets,
    Requests,
}

/// What arrived in a stretch of time, and what that cost.
pub struct Window {
    pub arrived: u64,
    pub elapsed: Duration,
    cpu: Duration,
    resident_bytes: u64,
    conditions: Conditions,
}

impl Window {
    /// Of a load that has just started.
    pub fn watch(duration: Duration, sample: impl FnMut() -> Result<Sample>) -> Result<Self> {
        std::thread::sleep(WARM_UP);
        let window = Self::over(duration, sample)?;
        ensure!(window.arrived > 0, "nothing arrived");
        Ok(window)
    }

    pub fn over(duration: Duration, sample: impl FnMut() -> Result<Sample>) -> Result<Self> {
        let (window, ()) = Self::around(sample, || {
            std::thread::sleep(duration);
            Ok(())
        })?;
        Ok(window)
    }

    pub fn around<T>(
        mut sample: impl FnMut() -> Result<Sample>,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<(Self, T)> {
        let (ticks, before, start) = (Ticks::read(), sample()?, Instant::now());
        let result = work()?;
        let (after, elapsed) = (sample()?, start.elapsed());
        let window = Self {
            arrived: after.arrived.saturating_sub(before.arrived),
            elapsed,
            cpu: after.cpu.saturating_sub(before.cpu),
            resident_bytes: after.resident_bytes,
            conditions: Ticks::read().since(&ticks),
        };
        Ok((window, result))
    }

    /// With no figures yet.
    pub fn run(&self) -> Run {
        Run { figures: Vec::new(), conditions: vec![self.conditions] }
    }

    pub fn rates(&self, unit: Unit) -> Run {
        use Metric::*;
        let (scale, rate, efficiency) = match unit {
            Unit::Bytes(each) => (each as f64 * 8e-9, GbitPerSecond, GbitPerCpuSecond),
            Unit::Packets => (1e-3, KpacketsPerSecond, KpacketsPerCpuSecond),
            Unit::Requests => (1e-3, KrequestsPerSecond, KrequestsPerCpuSecond),
        };
        let per = |time: Duration| self.arrived as f64 * scale / time.as_secs_f64();
        let run = self.run().with(rate, per(self.elapsed));
        // With no tunnel, there is no program to charge.
        match self.cpu {
            Duration::ZERO => run,
            cpu => run.with(efficiency, per(cpu)).with_memory(ResidentMib, self.resident_bytes),
        }
    }

    pub fn percent_of_a_core(&self) -> f64 {
        100.0 * self.cpu.div_duration_f64(self.elapsed)
    }
}
