//! One data-plane process and the link to it.

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use penstock_link::{
    Activity, Connection, Greeting, LinkError, PEERS_PER_MESSAGE, Processor, Reply, Request,
    Resource, VERSION,
};
use penstock_wireguard::PublicKey;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, pidfd_open, pidfd_send_signal, waitid,
};
use tokio::sync::watch;

use crate::socket_file;

/// The hidden subcommand by which this executable becomes a data plane.
pub const DATA_PLANE_COMMAND: &str = "data-plane";
/// No request takes a fraction of this, so a data plane that needs longer has hung.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 3, tv_nsec: 0 };

#[derive(Clone)]
pub struct Launch {
    pub shards: usize,
    pub processor: Processor,
    /// Where the data plane listens, so that it can outlive control. `None` ties it to control.
    pub socket: Option<PathBuf>,
}

pub struct Process {
    link: Connection,
    pub greeting: Greeting,
    pub since: Instant,
    pub pidfd: OwnedFd,
    /// Closes when the process has ended.
    alive: watch::Sender<()>,
    child: Option<Child>,
}

impl Process {
    pub fn spawn(launch: &Launch) -> Result<Self> {
        let (ours, theirs): (_, OwnedFd) = match &launch.socket {
            None => UnixStream::pair().map(|(ours, theirs)| (ours, theirs.into()))?,
            Some(path) => {
                let listener = socket_file::bind(path)
                    .with_context(|| format!("{} cannot be made", path.display()))?;
                (
                    socket_file::connect(path)?.context("the data plane's socket has gone")?,
                    listener.into(),
                )
            }
        };
        // This path names our own program even after its file has been replaced.
        let mut child = Command::new("/proc/self/exe")
            .arg0("penstock")
            .args([DATA_PLANE_COMMAND, "--shards", &launch.shards.to_string()])
            .args(launch.processor.flags())
            .env_clear()
            .envs(penstock_sandbox::environment())
            .stdin(theirs)
            .stdout(Stdio::null())
            .spawn()
            .context("the data plane could not be started")?;
        match Self::greet(ours) {
            Ok(process) => Ok(Self { child: Some(child), ..process }),
            Err(error) => {
                // It closes the link before it says why.
                if let Ok(pidfd) = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()) {
                    wait_for_exit(&pidfd, Some(&Timespec { tv_sec: 1, tv_nsec: 0 }));
                }
                let _ = child.kill().and_then(|()| child.wait());
                Err(error
                    .context("the data plane ended as it started; its own message is in the log"))
            }
        }
    }

    /// The data plane that an earlier control left running, if any.
    pub fn find(socket: &Path) -> Result<Option<Self>> {
        let found = Self::find_at(socket)?;
        // An upgrade was cut short. The old one answers only if the new one cannot take over.
        if found.is_none() && std::fs::rename(heirs_socket(socket), socket).is_ok() {
            return Self::find_at(socket);
        }
        let _ = std::fs::remove_file(heirs_socket(socket));
        Ok(found)
    }

    fn find_at(socket: &Path) -> Result<Option<Self>> {
        // It has read packets since it started, and we may kill whichever process it names.
        let Some(stream) = socket_file::connect_with_credentials(socket)? else { return Ok(None) };
        match Self::greet(stream) {
            // It was being killed as we connected.
            Err(_) if socket_file::connect(socket)?.is_none() => Ok(None),
            result => result
                .map(Some)
                .context("a `penstock data-plane` process is running but does not answer; kill it"),
        }
    }

    fn greet(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
        let mut link = Connection::new(stream);
        let greeting = link.receive_greeting()?;
        let pid = Pid::from_raw(greeting.pid as i32).context("no process id")?;
        let pidfd = pidfd_open(pid, PidfdFlags::empty())?;
        let ((alive, watcher), watched) = (watch::channel(()), pidfd.try_clone()?);
        std::thread::Builder::new().name("watcher".into()).spawn(move || {
            wait_for_exit(&watched, None);
            drop(watcher);
        })?;
        Ok(Self { link, greeting, since: Instant::now(), pidfd, alive, child: None })
    }

    pub fn call(
        &mut self,
        request: &Request,
        files: &[BorrowedFd<'_>],
    ) -> Result<(Reply, Vec<OwnedFd>)> {
        let answer = self.link.send(request, files).and_then(|()| self.link.receive());
        if matches!(&answer, Err(LinkError::Io(error)) if error.kind() == ErrorKind::WouldBlock) {
            bail!("it has not answered in {} s", REPLY_TIMEOUT.as_secs());
        }
        match answer? {
            (Reply::Refused(reason), _) => bail!("the data plane refused a change: {reason}"),
            answer => Ok(answer),
        }
    }

    pub fn has_nat(&mut self) -> Result<bool> {
        let (reply, _) = self.call(&Request::Counters, &[])?;
        Ok(
            matches!(reply, Reply::Counters(all) if all.shards.iter().any(|shard| shard.exit_nat.is_some())),
        )
    }

    pub fn resources(&mut self) -> Result<Vec<Resource>> {
        match self.call(&Request::Resources, &[])?.0 {
            Reply::Resources(resources) => Ok(resources),
            _ => bail!("the data plane answered out of turn"),
        }
    }

    pub fn files(&mut self, resource: Resource) -> Result<Vec<OwnedFd>> {
        Ok(self.call(&Request::Files(resource), &[])?.1)
    }

    /// Reports the peers whose activity has changed, or all if `reset`. Busy peers change again
    /// at once, so this ends when `peers` of them have had their turn.
    pub fn collect_activity(
        &mut self,
        mut reset: bool,
        peers: usize,
        mut report: impl FnMut(PublicKey, Activity),
    ) -> Result<()> {
        for _ in 0..=peers / PEERS_PER_MESSAGE {
            let request = Request::Activity { reset: std::mem::take(&mut reset) };
            let (Reply::Activity(reports), _) = self.call(&request, &[])? else {
                bail!("the data plane answered out of turn")
            };
            reports.iter().for_each(|&(key, activity)| report(key, activity));
            if reports.len() < PEERS_PER_MESSAGE {
                break;
            }
        }
        Ok(())
    }

    pub async fn ended(&self) {
        self.alive.closed().await;
    }

    /// Lets it close its rings first, which frees the port and the interface at once.
    pub fn stop(mut self) {
        if self.greeting.version == VERSION && self.link.send(&Request::Stop, &[]).is_ok() {
            wait_for_exit(&self.pidfd, Some(&EXIT_TIMEOUT));
        }
        self.kill();
    }

    /// Returns how it ended, if it was our child.
    pub fn kill(self) -> Option<std::process::ExitStatus> {
        kill(&self.pidfd);
        let Some(mut child) = self.child else {
            // After an upgrade that failed, it can be our child all the same.
            let _ = waitid(
                WaitId::PidFd(self.pidfd.as_fd()),
                WaitIdOptions::EXITED | WaitIdOptions::NOHANG,
            );
            return None;
        };
        child.try_wait().ok()?
    }
}

/// Where the new data plane of an upgrade listens, until it has taken over.
pub(super) fn heirs_socket(socket: &Path) -> PathBuf {
    socket.with_extension("new")
}

pub fn kill(pidfd: &OwnedFd) {
    let _ = pidfd_send_signal(pidfd, Signal::KILL);
    wait_for_exit(pidfd, Some(&EXIT_TIMEOUT));
}

pub fn has_ended(pidfd: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

fn wait_for_exit(pidfd: &OwnedFd, timeout: Option<&Timespec>) {
    let _ = rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(pidfd, PollFlags::IN)], timeout));
}
