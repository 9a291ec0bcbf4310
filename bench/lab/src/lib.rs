//! Throwaway networks for the benchmarks and the end-to-end tests. Only [`Host::here`] is on the
//! machine's own network, and nothing is left behind.
#![forbid(unsafe_code)]

pub mod aero;
mod daemon;
pub mod etcd;
mod host;
pub mod nginx;
pub mod pilot;
mod wireguard;

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
pub use daemon::{Daemon, processes, terminate_children};
pub use host::Host;
pub use wireguard::{Implementation, Interface, Program};

/// Long enough for a loaded machine; nothing that works comes near it.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Where `bench/install-peers` puts the programs that we did not write.
pub fn peers_directory() -> PathBuf {
    std::env::var_os("PENSTOCK_PEERS").map_or("/var/cache/penstock/peers".into(), PathBuf::from)
}

/// Looks in [`peers_directory`], then on the path.
pub fn find_peer(file: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::iter::once(peers_directory())
        .chain(std::env::split_paths(&path))
        .map(|directory| directory.join(file))
        .find(|path| path.is_file())
        .with_context(|| format!("{file} is not installed; bench/install-peers installs it"))?;
    Ok(std::path::absolute(found)?)
}

/// Headless, and able to resolve no name but as `rules` say. Add the page's URL.
pub fn chromium(host: &Host, rules: &str) -> Result<Command> {
    let mut command = host.command(find_peer("chromium")?);
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--user-data-dir=profile",
        &format!("--host-resolver-rules={rules}, MAP * ~NOTFOUND"),
    ]);
    command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    // It leaves files there when it is killed.
    command.env("TMPDIR", host.path(""));
    Ok(command)
}

/// Polls until `attempt` gives a value.
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Some(value) => return Ok(value),
            None if Instant::now() > deadline => bail!("gave up waiting for {what}"),
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}
