pub mod relay;
pub mod resolver;
pub mod traffic;
mod world;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use penstock_lab::Host;
pub use world::{ALLOW_TARGET, Exit, TARGET, TARGET_V6, World, plug, wg_quick};

pub const PENSTOCK: &str = env!("CARGO_BIN_EXE_penstock");

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[track_caller]
pub fn sh(host: &Host, script: impl AsRef<str>) -> String {
    host.sh(script).unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    penstock_lab::wait_for(what, || holds().then_some(())).unwrap();
}

/// The standard error of a command that must fail.
#[track_caller]
pub fn failure(host: &Host, command: &mut Command) -> String {
    let output = host.output(command).unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

pub fn kill_9(pid: u32) {
    kill(Pid::from_raw(pid as i32), Signal::SIGKILL).unwrap();
}

/// But for a fleet's.
pub fn documented_metrics() -> impl Iterator<Item = &'static str> {
    include_str!("../../../docs/metrics.md")
        .split('`')
        .filter(|word| word.starts_with("penstock_") && !word.starts_with("penstock_fleet_"))
}

pub fn metric_names(metrics: &str) -> BTreeSet<&str> {
    let samples = metrics.lines().filter(|line| !line.starts_with('#'));
    samples.filter_map(|line| line.split(['{', ' ']).next()).collect()
}
