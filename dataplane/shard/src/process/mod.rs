//! The main thread, which answers control's requests.

mod changes;
mod figures;
mod files;
mod heir;
mod testator;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use changes::Keys;
use nix::sys::signal::{SigSet, Signal};
use penstock_aead::{Backend, Choice, Reason};
use penstock_bibeam::Id;
use penstock_link::{
    Connection, Greeting, LinkError, MAX_SHARDS, PEERS_PER_MESSAGE, Processor, Reply, Request,
    Resource, VERSION,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::dns::Forwarder;
use crate::egress::Policy;
use crate::shard::Shard;
use crate::shards::Shards;
use crate::wireguard::Roster;

/// For close frames and resets to leave.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Options {
    pub shards: usize,
    pub processor: Processor,
}

/// Serves control on `link` until told to stop. If `link` is a listener, the process outlives
/// control and waits for the next; if it is a connection, it ends with it.
pub fn run(link: OwnedFd, options: Options) -> Result<()> {
    ensure!((1..=MAX_SHARDS).contains(&options.shards), "there can be 1 to {MAX_SHARDS} shards");
    // A terminal sends these to both processes; the orderly stop is control's to make.
    SigSet::from_iter([Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    rustix::thread::set_name(c"penstock-data")?;
    crate::faults::abort_on_panic();

    let is_listener = rustix::net::sockopt::socket_acceptconn(&link)
        .context("this command is started by `penstock up`, not by hand")?;
    let Choice { backend: cipher, reason } = penstock_aead::choose(options.processor.avx512);
    if reason == Reason::FailedSelfTest {
        tracing::warn!("{reason}, so the cipher is aws-lc's; this processor may be faulty");
    }
    let dns = Forwarder::default();
    let (shards, sandbox) = crate::confinement::start(&options, &dns)?;
    let mut process = Process {
        shards: Arc::new(shards),
        roster: Roster::new(options.shards),
        chains: Keys::new(),
        tunnels: Keys::new(),
        agents: Keys::new(),
        files: BTreeMap::new(),
        dns,
        policy: None,
        sandbox,
        cipher,
        inheritance: None,
        forebear: None,
    };
    let ending = match is_listener {
        true => process.serve_all(UnixListener::from(link)),
        false => process.serve(UnixStream::from(link)),
    };
    match ending {
        Ending::Succeeded(heir) => process.drain(heir),
        _ => process.close(),
    }
    Ok(())
}

enum Ending {
    Stopped,
    Disconnected,
    /// An upgrade has failed, and control will be back.
    Resumed,
    Succeeded(testator::Heir),
}

struct Process {
    shards: Arc<Shards>,
    roster: Roster,
    chains: Keys<Id>,
    tunnels: Keys<String>,
    agents: Keys<String>,
    files: BTreeMap<Resource, Vec<Arc<OwnedFd>>>,
    dns: Forwarder,
    policy: Option<Arc<Policy>>,
    sandbox: penstock_sandbox::Report,
    cipher: Backend,
    /// In the new process of an upgrade: until it takes over, and from then on.
    inheritance: Option<heir::Inheritance>,
    forebear: Option<heir::Forebear>,
}

impl Process {
    fn serve_all(&mut self, listener: UnixListener) -> Ending {
        loop {
            match listener.accept() {
                Ok((stream, _)) if !penstock_link::is_own_user(&stream) => {}
                Ok((stream, _)) => match self.serve(stream) {
                    // With no file, as before it has taken over, it has nothing to carry. But a
                    // command that only looks whether it runs can be ahead of control in the queue.
                    Ending::Disconnected if self.files.is_empty() => {
                        let mut queue = [PollFd::new(&listener, PollFlags::IN)];
                        if poll(&mut queue, Some(&Timespec::default())) != Ok(1) {
                            return Ending::Stopped;
                        }
                    }
                    Ending::Disconnected => tracing::warn!(
                        "control has gone; traffic continues until `penstock up` or `down`"
                    ),
                    Ending::Resumed => {}
                    ending => return ending,
                },
                Err(error) => {
                    tracing::warn!(%error, "could not accept control's connection");
                    std::thread::sleep(Duration::from_secs(1));
                }
            }
        }
    }

    fn serve(&mut self, stream: UnixStream) -> Ending {
        match self.answer_requests(&mut Connection::new(stream)) {
            Ok(ending) => return ending,
            Err(LinkError::Closed) => {}
            Err(error) => tracing::warn!(%error, "dropped control's connection"),
        }
        Ending::Disconnected
    }

    /// Tells every stream's other end, and the process that is draining.
    fn close(&mut self) {
        self.forebear.iter().for_each(heir::Forebear::dismiss);
        self.shards.each(Shard::dismiss);
        let deadline = Instant::now() + GOODBYE_TIMEOUT;
        while self.shards.each(Shard::remains).iter().any(|left| left.streams > 0)
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.forebear.take().into_iter().for_each(heir::Forebear::wait);
    }

    fn answer_requests(&mut self, link: &mut Connection) -> Result<Ending, LinkError> {
        let (pid, shards) = (std::process::id(), self.shards.count() as u32);
        link.greet(Greeting { version: VERSION, pid, shards })?;
        loop {
            let (request, files) = link.receive()?;
            penstock_sandbox::log_refusals();
            let mut copies = Vec::new();
            let answer = |result: Result<_>| {
                result.unwrap_or_else(|error| Reply::Refused(format!("{error:#}")))
            };
            let reply = match request {
                Request::Apply(changes) => {
                    answer(self.apply(changes, files, None).map(|()| Reply::Done))
                }
                Request::Bequeath { drain } => {
                    link.send(&Reply::Done, &[])?;
                    return Ok(self
                        .bequeath(files, drain, link)
                        .map_or(Ending::Resumed, Ending::Succeeded));
                }
                Request::Inherit => answer(self.inherit(files).map(|()| Reply::Done)),
                Request::TakeOver => answer(self.take_over().map(Reply::TookOver)),
                Request::Files(resource) => {
                    copies.extend(self.files.get(&resource).into_iter().flatten().map(AsFd::as_fd));
                    Reply::Done
                }
                Request::Activity { reset } => {
                    let parts = self
                        .shards
                        .each(move |shard| shard.wireguard.activity(reset, PEERS_PER_MESSAGE));
                    Reply::Activity(parts.concat())
                }
                Request::Counters => Reply::Counters(self.counters()),
                Request::Resources => Reply::Resources(self.files.keys().copied().collect()),
                Request::Tunnels(names) => Reply::Tunnels(self.standings(names)),
                Request::TunnelNotices => Reply::TunnelNotices(
                    self.shards.each(|shard| shard.web.edge().take_notices()).concat(),
                ),
                Request::Presences { reset } => {
                    let take = move |shard: &mut Shard| {
                        shard.web.edge().take_presences(reset, PEERS_PER_MESSAGE)
                    };
                    Reply::Presences(self.shards.each(take).concat())
                }
                Request::Stop => return Ok(Ending::Stopped),
            };
            link.send(&reply, &copies)?;
        }
    }
}
