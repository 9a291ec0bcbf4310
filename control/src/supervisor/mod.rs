//! Keeps a data plane running, and holding the state it should.

mod process;
mod state;
mod succession;

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use anyhow::Result;
use penstock_link::{Change, Counters, PEERS_PER_MESSAGE, Reply, Request, Resource};
use penstock_netbore::{Notice, Presence, Standing};
use penstock_wireguard::PublicKey;
pub use process::{DATA_PLANE_COMMAND, Launch, Process, has_ended, kill};
pub use state::State;
use tokio::time::Instant;

/// A data plane that lived this long is restarted at once; one that did not, ever more slowly.
const STEADY_AFTER: Duration = Duration::from_secs(2);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// Changes never fail here: one that cannot be delivered ends the data plane, and the next is
/// given the whole state. Make the first changes, call [`Supervisor::start`], and from then on
/// keep polling [`Supervisor::supervise`].
pub struct Supervisor {
    pub launch: Launch,
    state: State,
    /// One that holds `state`.
    process: Option<Process>,
    /// One that an earlier control left, until `start`.
    adopted: Option<Process>,
    /// What the first needs to take over from an older one, until `start`.
    succession: Vec<OwnedFd>,
    /// The longest that a packet can have waited for that.
    pub pause: Option<Duration>,
    used: BTreeSet<PublicKey>,
    backoff: Duration,
    next_start: Instant,
    pub restarts: u64,
}

impl Supervisor {
    pub fn new(launch: Launch) -> Self {
        let (state, backoff, next_start) = (State::default(), Duration::ZERO, Instant::now());
        Self {
            launch,
            state,
            process: None,
            adopted: None,
            succession: Vec::new(),
            pause: None,
            used: BTreeSet::new(),
            backoff,
            next_start,
            restarts: 0,
        }
    }

    /// Takes over a running data plane and its files.
    pub fn adopt(&mut self, mut process: Process) -> Result<()> {
        for resource in process.resources()? {
            let files = process.files(resource)?;
            self.state.files.extend((!files.is_empty()).then_some((resource, files)));
        }
        self.adopted = Some(process);
        Ok(())
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn files(&self, resource: Resource) -> &[OwnedFd] {
        self.state.files.get(&resource).map_or(&[], Vec::as_slice)
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(|process| process.greeting.pid)
    }

    pub fn attach(&mut self, resource: Resource, files: Vec<OwnedFd>) {
        self.lend(resource, &files);
        self.state
            .released
            .extend((files.is_empty() && self.adopted.is_some()).then_some(resource));
        match files.is_empty() {
            true => self.state.files.remove(&resource),
            false => self.state.files.insert(resource, files),
        };
    }

    /// Files for the present data plane only.
    pub fn lend(&mut self, resource: Resource, files: &[OwnedFd]) {
        self.call(&Request::Apply(vec![Change::Attach { resource, files: files.len() }]), files);
    }

    pub fn apply(&mut self, changes: impl IntoIterator<Item = Change>) {
        let mut batch = Vec::new();
        let mut changes = changes.into_iter().peekable();
        while let Some(change) = changes.next() {
            if self.state.record(&change) && self.process.is_some() {
                batch.push(change);
            }
            if batch.len() == PEERS_PER_MESSAGE || changes.peek().is_none() && !batch.is_empty() {
                self.call(&Request::Apply(std::mem::take(&mut batch)), &[]);
            }
        }
    }

    pub fn start(&mut self) -> Result<()> {
        if !self.succession.is_empty() {
            return self.succeed();
        }
        let is_adopted = self.adopted.is_some();
        let mut process = self.adopted.take().map_or_else(|| Process::spawn(&self.launch), Ok)?;
        if let Err(error) = self.push_state(&mut process) {
            process.kill();
            return Err(error);
        }
        self.process = Some(process);
        if is_adopted {
            self.collect_activity(true);
        }
        Ok(())
    }

    fn push_state(&self, process: &mut Process) -> Result<()> {
        let mut changes = self.state.snapshot().peekable();
        while changes.peek().is_some() {
            process
                .call(&Request::Apply(changes.by_ref().take(PEERS_PER_MESSAGE).collect()), &[])?;
        }
        let mut messages = self.state.activation().into_iter();
        messages.try_for_each(|(changes, files)| {
            process.call(&Request::Apply(changes), &files).map(drop)
        })
    }

    /// Returns after the data plane has ended, or after an attempt to start another.
    /// Dropping the future loses nothing.
    pub async fn supervise(&mut self) {
        if let Some(process) = &self.process {
            process.ended().await;
            return self.lose_process("it exited");
        }
        tokio::time::sleep_until(self.next_start).await;
        match self.start() {
            Ok(()) => {
                self.restarts += 1;
                tracing::info!(pid = self.pid(), "restarted the data plane");
            }
            Err(error) => {
                tracing::error!(error = format!("{error:#}"), "the data plane did not restart");
                self.back_off();
            }
        }
    }

    /// Brings every peer's activity up to date. Idle peers cost nothing.
    pub fn refresh_activity(&mut self) {
        self.collect_activity(false);
    }

    /// Gives `save` the totals of the static peers whose usage has changed since it last succeeded.
    pub fn save_usage(
        &mut self,
        save: impl FnOnce(Vec<(PublicKey, u64)>) -> Result<()>,
    ) -> Result<()> {
        let peers = self.used.iter().filter_map(|key| Some((*key, self.state.peers.get(key)?)));
        let peers = peers.filter(|(_, known)| known.0.membership.is_none());
        let usage = Vec::from_iter(peers.map(|(key, known)| (key, known.1.used_bytes)));
        if !usage.is_empty() {
            save(usage)?;
        }
        self.used.clear();
        Ok(())
    }

    fn collect_activity(&mut self, reset: bool) {
        let Some(process) = &mut self.process else { return };
        let result = process.collect_activity(reset, self.state.peers.len(), |key, activity| {
            if let Some(known) = self.state.peers.get_mut(&key)
                && std::mem::replace(&mut known.1, activity).used_bytes != activity.used_bytes
            {
                self.used.insert(key);
            }
        });
        if let Err(error) = result {
            self.lose_process(&format!("{error:#}"));
        }
    }

    pub fn counters(&mut self) -> Option<Counters> {
        match self.call(&Request::Counters, &[]) {
            Some(Reply::Counters(counters)) => Some(counters),
            _ => None,
        }
    }

    /// The Netbore tunnel of each name. `None` while there is no data plane.
    pub fn tunnels(&mut self, names: &[String]) -> Option<Vec<Option<Standing>>> {
        let mut standings = Vec::with_capacity(names.len());
        for names in names.chunks(PEERS_PER_MESSAGE) {
            let Reply::Tunnels(part) = self.call(&Request::Tunnels(names.to_vec()), &[])? else {
                return None;
            };
            standings.extend(part);
        }
        (self.process.is_some() && standings.len() == names.len()).then_some(standings)
    }

    pub fn tunnel_notices(&mut self) -> Vec<Notice> {
        match self.call(&Request::TunnelNotices, &[]) {
            Some(Reply::TunnelNotices(notices)) => notices,
            _ => Vec::new(),
        }
    }

    /// The names whose agents have come or gone since the last call or, with `reset`, all agents.
    pub fn presences(&mut self, mut reset: bool) -> Vec<(String, Option<Presence>)> {
        let mut all = Vec::new();
        while let Some(Reply::Presences(part)) =
            self.call(&Request::Presences { reset: std::mem::take(&mut reset) }, &[])
        {
            let is_last = part.len() < PEERS_PER_MESSAGE;
            all.extend(part);
            if is_last {
                break;
            }
        }
        all
    }

    /// Ends the data plane and closes our copies of its files.
    pub fn stop(&mut self) {
        self.process.take().into_iter().chain(self.adopted.take()).for_each(Process::stop);
        self.state.files.clear();
        if let Some(socket) = &self.launch.socket {
            let _ = std::fs::remove_file(socket);
        }
    }

    fn call(&mut self, request: &Request, files: &[OwnedFd]) -> Option<Reply> {
        let files: Vec<_> = files.iter().map(AsFd::as_fd).collect();
        let result = self.process.as_mut()?.call(request, &files);
        result
            .map(|(reply, _)| reply)
            .map_err(|error| self.lose_process(&format!("{error:#}")))
            .ok()
    }

    fn lose_process(&mut self, cause: &str) {
        let Some(process) = self.process.take() else { return };
        let was_steady = process.since.elapsed() >= STEADY_AFTER;
        let status = process.kill().map(|status| status.to_string());
        tracing::error!(cause, status, "lost the data plane");
        if was_steady {
            self.backoff = Duration::ZERO;
        }
        self.back_off();
    }

    fn back_off(&mut self) {
        self.next_start = Instant::now() + self.backoff;
        self.backoff = (self.backoff * 2).clamp(Duration::from_millis(100), MAX_BACKOFF);
    }
}
