//! A shell, a container and most supervisors take the end of the process that they started for the
//! end of the service. So after its upgrade the first control stays, as the keeper of each later
//! one: it passes signals on, and ends as that ends. Only systemd can be told of a new process.

use std::io::{ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail};
use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};
use tokio::signal::unix::{self, SignalKind, signal};

use crate::runtime::StopSignals;

pub struct Keeper(UnixStream);

/// A control's end of the socket to its keeper.
pub struct Leash(tokio::net::UnixStream);

impl Keeper {
    /// `None` where the service manager needs none.
    pub fn new() -> Result<Option<(Self, Leash)>> {
        if std::env::var_os("NOTIFY_SOCKET").is_some() && !getpid().is_init() {
            return Ok(None);
        }
        set_child_subreaper(Some(getpid()))?;
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        Ok(Some((Self(ours), Leash::new(theirs.into())?)))
    }

    pub async fn run(
        mut self,
        first: u32,
        mut stops: StopSignals,
        mut hangups: unix::Signal,
    ) -> Result<()> {
        rustix::thread::set_name(c"penstock-keeper")?;
        penstock_ring::release_free_memory();
        let (mut children, mut control) = (signal(SignalKind::child())?, first);
        loop {
            // A control that has handed over names the next before it ends.
            while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
                match (pid.as_raw_pid() as u32 == self.follow(&mut control), status.exit_status()) {
                    (false, _) => {}
                    (true, Some(0)) => return Ok(()),
                    (true, _) => bail!("control has failed; if it said why, that is in the log"),
                }
            }
            let signal = tokio::select! {
                _ = children.recv() => continue,
                () = stops.received() => Signal::TERM,
                _ = hangups.recv() => Signal::HUP,
            };
            if let Some(pid) = Pid::from_raw(self.follow(&mut control) as i32) {
                let _ = kill_process(pid, signal);
            }
        }
    }

    fn follow(&mut self, control: &mut u32) -> u32 {
        let mut pid = [0; 4];
        while self.0.read_exact(&mut pid).is_ok() {
            *control = u32::from_le_bytes(pid);
        }
        *control
    }
}

impl Leash {
    pub(super) fn new(socket: OwnedFd) -> Result<Self> {
        rustix::io::ioctl_fionbio(&socket, true)?;
        Ok(Self(tokio::net::UnixStream::from_std(socket.into())?))
    }

    pub fn name(&self, control: u32) {
        let _ = rustix::io::write(&self.0, &control.to_le_bytes());
    }

    /// Returns once the keeper has been killed. Dropping the future loses nothing.
    pub async fn dropped(leash: Option<&Self>) -> Option<()> {
        loop {
            leash?.0.readable().await.ok()?;
            if !leash?
                .0
                .try_read(&mut [0])
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            {
                return Some(());
            }
        }
    }
}

impl AsFd for Leash {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
