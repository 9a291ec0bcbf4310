//! Keeps an inbox process attached to the data plane, which may open no file itself.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;

use penstock_link::{Inbox, Resource};

use crate::supervisor::Supervisor;

/// The hidden subcommand by which this executable becomes the inbox.
pub const INBOX_COMMAND: &str = "inbox";

/// An inbox ends when the data plane closes its socket, so it outlives control as that does.
#[derive(Default)]
pub struct Keeper {
    /// The data plane, and what it was given.
    given: Option<(u32, Option<Inbox>)>,
    /// Ends with the process.
    reaper: Option<JoinHandle<()>>,
}

impl Keeper {
    /// Follows a change of settings, a new data plane, or the end of the inbox.
    pub fn converge(&mut self, wanted: Option<&Inbox>, supervisor: &mut Supervisor) {
        let Some(pid) = supervisor.pid() else { return };
        let due = Some((pid, wanted.cloned()));
        if self.given == due && !self.reaper.as_ref().is_some_and(JoinHandle::is_finished) {
            return;
        }
        match wanted.map(start).transpose() {
            Ok(started) => {
                let (socket, reaper) = started.unzip();
                supervisor.lend(Resource::Inbox, socket.as_slice());
                (self.given, self.reaper) = (due, reaper);
            }
            Err(error) => tracing::error!(%error, "the inbox could not be started"),
        }
    }
}

fn start(inbox: &Inbox) -> io::Result<(OwnedFd, JoinHandle<()>)> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut child = penstock_sandbox::own_program(INBOX_COMMAND)
        .args([&inbox.quota_bytes.to_string(), "--"])
        .arg(&inbox.directory)
        .stdin(OwnedFd::from(theirs))
        .spawn()?;
    let reap = move || {
        if let Some(status) = child.wait().ok().filter(|status| !status.success()) {
            tracing::error!(%status, "lost the inbox");
        }
    };
    Ok((ours.into(), std::thread::Builder::new().name("reaper".into()).spawn(reap)?))
}
