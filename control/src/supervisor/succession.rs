//! Control's part in one data plane's taking over from another.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use penstock_link::succession::Baton;
use penstock_link::{Activity, Reply, Request, Resource};
use penstock_wireguard::limits::REJECT_AFTER_TIME;

use super::process::heirs_socket;
use super::{Launch, Process, Supervisor};
use crate::upgrade::{Callers, Estate};

impl Supervisor {
    /// Has the data plane wait for its heir, until what is returned of it is dropped.
    pub fn bequeath(&mut self, drain: Duration) -> (Estate, Option<Process>) {
        let files = std::mem::take(&mut self.state.files);
        let now = penstock_ring::now().unix;
        let is_recent = |at| now.saturating_sub(at) < REJECT_AFTER_TIME;
        let callers = self.state.peers.iter().map(|(key, known)| (*key, known.1));
        let callers =
            callers.filter(|(_, own)| own.last_handshake.is_some_and(is_recent)).collect();
        let ask = |mut process: Process| -> Result<_> {
            let ((old, new), baton) = (UnixStream::pair()?, Baton::new()?);
            process.call(&Request::Bequeath { drain }, &[old.as_fd(), baton.0.as_fd()])?;
            Ok((vec![OwnedFd::from(new), baton.0], process))
        };
        let asked = self.process.take().map(ask).transpose().unwrap_or_else(|error| {
            tracing::warn!("the data plane cannot hand its state over: {error:#}");
            None
        });
        let (succession, process) = asked.unzip();
        (Estate { files, succession: succession.unwrap_or_default(), callers }, process)
    }

    pub fn inherit(&mut self, files: BTreeMap<Resource, Vec<OwnedFd>>, succession: Vec<OwnedFd>) {
        (self.state.files, self.succession) = (files, succession);
    }

    /// Call it once the peers are known, before `start`.
    pub fn recall(&mut self, callers: Callers) {
        for (key, activity) in callers {
            if let Some(known) = self.state.peers.get_mut(&key) {
                known.1 = Activity { used_bytes: known.1.used_bytes, ..activity };
            }
        }
    }

    /// Until this has succeeded, the old data plane serves.
    pub(super) fn succeed(&mut self) -> Result<()> {
        let socket = self.launch.socket.clone().context("only `up` can be upgraded")?;
        let launch = Launch { socket: Some(heirs_socket(&socket)), ..self.launch.clone() };
        let (mut process, files) = (Process::spawn(&launch)?, std::mem::take(&mut self.succession));
        let take_over = || {
            process.call(&Request::Inherit, &Vec::from_iter(files.iter().map(AsFd::as_fd)))?;
            drop(files);
            self.push_state(&mut process)?;
            let (Reply::TookOver(pause), _) = process.call(&Request::TakeOver, &[])? else {
                bail!("the data plane answered out of turn")
            };
            Ok(pause)
        };
        match take_over() {
            Ok(pause) => (self.pause, self.process) = (Some(pause), Some(process)),
            Err(error) => {
                process.kill();
                return Err(error.context("the new data plane did not take over"));
            }
        }
        if let Err(error) = std::fs::rename(heirs_socket(&socket), &socket) {
            tracing::warn!(%error, "{} could not be replaced", socket.display());
        }
        self.collect_activity(true);
        Ok(())
    }
}
