//! nginx, as `bench/install-peers` unpacks it.

use std::path::PathBuf;

use anyhow::Result;

use crate::{Daemon, Host, peers_directory};

pub fn program() -> Result<PathBuf> {
    Ok(std::path::absolute(peers_directory().join("nginx"))?)
}

/// For `load_module`.
pub fn stream_module() -> PathBuf {
    peers_directory().join("ngx_stream_module.so")
}

/// Paths in `config` start at the host's home. `label` tells apart two on one host.
pub fn start(host: &Host, label: &str, workers: usize, config: &str) -> Result<Daemon> {
    let file = format!("{label}.conf");
    let config = format!(
        "{config}
         daemon off; pid {label}.pid; user root;
         worker_processes {workers}; worker_rlimit_nofile 16384;"
    );
    std::fs::write(host.path(&file), config)?;
    let mut command = host.command(program()?);
    command.args(["-e", "stderr", "-c", &file, "-p"]).arg(host.path(""));
    let mut daemon = host.spawn(&mut command)?;
    daemon.wait_until("nginx had its workers", |daemon| daemon.pids().len() > workers)?;
    Ok(daemon)
}
