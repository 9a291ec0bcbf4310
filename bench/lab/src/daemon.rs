use std::fs;
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::wait_for;

/// A program running in the background, killed when this is dropped.
pub struct Daemon {
    pub(crate) child: Child,
    pub(crate) stdout: PathBuf,
    pub(crate) stderr: PathBuf,
}

pub fn processes() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

/// The number after `key` in a process's status file.
fn status_field(pid: u32, key: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
}

fn children_of(parent: u32) -> impl Iterator<Item = u32> {
    processes().filter(move |&pid| status_field(pid, "PPid:") == Some(parent.into()))
}

fn cpu_time(pids: &[u32]) -> Result<Duration> {
    let time = |&pid: &u32| {
        ClockId::pid_cpu_clock_id(Pid::from_raw(pid as i32))?.now().map(Duration::from)
    };
    pids.iter().map(time).sum::<Result<_, _>>().context("a program ended while it was measured")
}

fn resident_bytes(pids: &[u32]) -> u64 {
    pids.iter().filter_map(|&pid| status_field(pid, "VmRSS:")).sum::<u64>() * 1024
}

/// For a process that is about to end without dropping its daemons.
pub fn terminate_children() {
    for pid in children_of(std::process::id()) {
        let _ = kill(Pid::from_raw(pid as i32), Signal::SIGTERM);
    }
}

impl Daemon {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its own id, then its children's.
    pub fn pids(&self) -> Vec<u32> {
        std::iter::once(self.pid()).chain(children_of(self.pid())).collect()
    }

    /// User and kernel time of all its processes.
    pub fn cpu_time(&self) -> Result<Duration> {
        cpu_time(&self.pids())
    }

    /// Of all its processes. Pages that they share count once for each.
    pub fn resident_bytes(&self) -> u64 {
        resident_bytes(&self.pids())
    }

    /// The resident bytes and CPU time of them all. The clocks are read last, after the slow
    /// search for their processes.
    pub fn usage(programs: &[&Self]) -> Result<(u64, Duration)> {
        let pids = Vec::from_iter(programs.iter().flat_map(|program| program.pids()));
        Ok((resident_bytes(&pids), cpu_time(&pids)?))
    }

    /// The most that its own process has had resident.
    pub fn peak_resident_bytes(&self) -> u64 {
        status_field(self.pid(), "VmHWM:").unwrap_or(0) * 1024
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap_or_default()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap_or_default()
    }

    /// Polls `is_ready`, and fails with the program's log if it ends first.
    pub fn wait_until(
        &mut self,
        what: &str,
        mut is_ready: impl FnMut(&Self) -> bool,
    ) -> Result<()> {
        let outcome = wait_for(what, || match self.child.try_wait() {
            Ok(None) => is_ready(self).then_some(Ok(())),
            _ => Some(Err(anyhow::anyhow!("the program ended before {what}"))),
        });
        outcome.flatten().with_context(|| self.stderr())
    }

    /// Waits until a `penstock up` has opened its ports.
    pub fn serving(mut self) -> Result<Self> {
        self.wait_until("it served", |daemon| daemon.stderr().contains("is serving"))?;
        Ok(self)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a program to end", || self.child.try_wait().ok()?)
    }

    pub fn terminate(&mut self) -> Result<ExitStatus> {
        kill(Pid::from_raw(self.pid() as i32), Signal::SIGTERM)?;
        self.wait()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- log of process {} ---\n{}", self.pid(), self.stderr());
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
