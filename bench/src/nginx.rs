//! nginx as a peer.

use std::process::Command;

use anyhow::{Context, Result};
use penstock_lab::{Daemon, Host, nginx};

use crate::measure::Entrant;
use crate::report::Role;

pub struct Nginx {
    version: String,
}

impl Nginx {
    pub fn find() -> Result<Self> {
        let output = Command::new(nginx::program()?)
            .arg("-v")
            .output()
            .context("nginx is not installed; bench/install-peers installs it")?;
        let text = String::from_utf8_lossy(&output.stderr);
        let version = text.rsplit('/').next().unwrap_or_default().trim().into();
        Ok(Self { version })
    }

    pub fn entrant(&self) -> Entrant {
        Entrant::new(Role::Peer, "nginx", &self.version).baseline()
    }

    pub fn start(&self, host: &Host, label: &str, workers: usize, config: &str) -> Result<Daemon> {
        nginx::start(host, label, workers, config)
    }
}
