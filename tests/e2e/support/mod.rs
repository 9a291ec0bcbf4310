pub mod relay;
pub mod resolver;
pub mod traffic;
mod world;

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read};
use std::net::{IpAddr, TcpStream};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use penstock_lab::{Daemon, Host, PATIENCE};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde_json::Value;
use tungstenite::{Message, WebSocket};
pub use world::{
    ALLOW_TARGET, Exit, TARGET, TARGET_V6, World, bridges, plug, stock_client, wg_quick,
};

pub const PENSTOCK: &str = env!("CARGO_BIN_EXE_penstock");
/// From a host's home, where the config has no `state_dir`.
pub const CA: &str = ".local/state/penstock/ca.pem";

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[track_caller]
pub fn sh(host: &Host, script: impl AsRef<str>) -> String {
    host.sh(script).unwrap()
}

pub fn penstock(host: &Host, arguments: &str) -> Command {
    let mut command = host.command(PENSTOCK);
    command.args(arguments.split_whitespace());
    command
}

/// A `penstock up` beside the host's [`Exit`], with its config in `file`.
#[track_caller]
pub fn serve(host: &Host, file: &str, config: impl AsRef<str>) -> Daemon {
    std::fs::write(host.path(file), config.as_ref()).unwrap();
    host.spawn(penstock(host, "up -c").arg(file)).and_then(Daemon::serving).unwrap()
}

/// Runs a module of `tests/python`.
pub fn python(host: &Host, module: &str) -> Command {
    let mut command = host.command(penstock_lab::peers_directory().join("python/bin/python"));
    command.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/python"));
    command.args(["-B", "-m", module]);
    command
}

/// A self-signed certificate for 127.0.0.1, as `NAME.pem` and `NAME.key`.
pub fn make_certificate(host: &Host, name: &str) {
    sh(
        host,
        format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
                      -addext subjectAltName=IP:127.0.0.1 -out {name}.pem -keyout {name}.key"
        ),
    );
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

/// A read that only runs out of time does not count.
#[track_caller]
pub fn assert_broken(mut stream: &TcpStream) {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_ne!(
        stream.read(&mut [0]).unwrap_err().kind(),
        ErrorKind::WouldBlock,
        "it is still open"
    );
}

/// The messages before the close, and its code.
#[track_caller]
pub fn until_closed(socket: &mut WebSocket<TcpStream>) -> (Vec<Vec<u8>>, u16) {
    let mut messages = Vec::new();
    loop {
        match socket.read().unwrap() {
            Message::Close(frame) => return (messages, frame.unwrap().code.into()),
            message => messages.push(message.into_data().into()),
        }
    }
}

#[track_caller]
pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

#[track_caller]
pub fn kill_9(pid: u32) {
    signal(pid, Signal::SIGKILL);
}

pub fn find_process(host: &Host, name: &str) -> Option<u32> {
    let is_named = |pid: &u32| {
        std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|comm| comm.trim() == name)
    };
    host.pids().into_iter().find(is_named)
}

/// From now on that system call fails, in this thread and in whatever it starts.
pub fn forbid_call(number: i64, errno: i32) {
    let filter = SeccompFilter::new(
        [(number, Vec::new())].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(errno as u32),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

/// One of a role's counters in a status, over all shards.
#[track_caller]
pub fn total(status: &Value, role: &str, name: &str) -> u64 {
    let pointer = format!("/roles/{role}/{name}");
    let shards = status["shards"].as_array().unwrap().iter();
    shards.map(|shard| shard.pointer(&pointer).expect(&pointer).as_u64().unwrap()).sum()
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
