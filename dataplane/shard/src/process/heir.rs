//! The new process's side of a [`succession`].

use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use penstock_link::succession::{self, Answer, Baton, Record, Share};
use penstock_link::{Change, Connection, LinkError, Resource};

use super::Process;
use crate::shard::Order;
use crate::shards::Shards;
use crate::wireguard::Stage;

/// For a process that has been dismissed to say its goodbyes, and those before it theirs.
const END_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Inheritance {
    socket: UnixStream,
    link: Connection,
    baton: Baton,
    /// The changes that would take work from the old process, and their files.
    deferred: (Vec<Change>, Vec<Arc<OwnedFd>>),
}

impl Inheritance {
    pub fn defer(&mut self, resource: Resource, files: impl Iterator<Item = Arc<OwnedFd>>) {
        let before = self.deferred.1.len();
        self.deferred.1.extend(files);
        self.deferred.0.push(Change::Attach { resource, files: self.deferred.1.len() - before });
    }
}

/// The process that served before, and the thread that takes what it sends while it drains.
pub struct Forebear(UnixStream, JoinHandle<()>);

impl Forebear {
    pub fn is_running(&self) -> bool {
        !self.1.is_finished()
    }

    pub fn dismiss(&self) {
        let _ = self.0.shutdown(Shutdown::Write);
    }

    pub fn wait(self) {
        let deadline = Instant::now() + END_TIMEOUT;
        while self.is_running() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.0.shutdown(Shutdown::Both);
        let _ = self.1.join();
    }
}

/// If the old process dies half-way, what has come is still of use.
fn ask(
    link: &mut Connection,
    answer: &Answer,
    shards: usize,
) -> (Vec<Share>, Result<(), LinkError>) {
    // A failure to send shows again below, once the old process has ended.
    let _ = link.send(answer, &[]);
    let mut shares = Vec::from_iter((0..shards).map(|_| Share::new()));
    let outcome = succession::receive(link, &mut shares);
    (shares, outcome)
}

fn unless_closed(outcome: Result<(), LinkError>) -> Result<()> {
    match outcome {
        Err(LinkError::Closed) => Ok(()),
        outcome => outcome.context("the old data plane's state cannot be read"),
    }
}

fn import(shards: &Shards, mut shares: Vec<Share>) -> Answer {
    let is_shared =
        |(record, _): &mut (_, _)| matches!(record, Record::Beacon(_) | Record::Claim(_));
    let shared = shares.iter_mut().flat_map(|share| share.extract_if(.., is_shared));
    let shared = Arc::<[Record]>::from_iter(shared.map(|(record, _)| record));
    shards.each_with(shares, move |shard, own| shard.import(own, &shared)).concat()
}

impl Process {
    pub(super) fn inherit(&mut self, files: Vec<OwnedFd>) -> Result<()> {
        let [socket, baton] = <[_; 2]>::try_from(files).or(Err(LinkError::FilesLost))?;
        let socket = UnixStream::from(socket);
        let (link, baton) = (Connection::new(socket.try_clone()?), Baton(baton));
        let own = self.inheritance.insert(Inheritance {
            socket,
            link,
            baton,
            deferred: Default::default(),
        });
        self.shards.each(|shard| shard.wireguard.stage = Stage::Held);
        let (shares, outcome) = ask(&mut own.link, &Answer::new(), self.shards.count());
        for (shard, share) in (0..).zip(shares) {
            for (record, _) in share {
                if let Record::Seat(key, activity) = record {
                    self.roster.inherited.insert(key, (shard, activity));
                }
            }
        }
        unless_closed(outcome)
    }

    /// Returns how long it took.
    pub(super) fn take_over(&mut self) -> Result<Duration> {
        let own = self.inheritance.as_mut().context("there is nothing to take over")?;
        self.roster.inherited = Default::default();
        let began = Instant::now();
        let (shares, outcome) = ask(&mut own.link, &Answer::new(), self.shards.count());
        unless_closed(outcome)?;
        import(&self.shards, shares);
        ensure!(own.baton.take(), "the old data plane has given up waiting, and serves on");

        let Inheritance { socket, mut link, deferred: (changes, files), .. } =
            self.inheritance.take().expect("it was there");
        // In one step with the sockets, so that nothing is sent before them or read too early.
        self.apply(changes, files, Some(Order::Serve))?;
        let (pause, shards) = (began.elapsed(), self.shards.clone());
        let thread = std::thread::Builder::new().name("forebear".into()).spawn(move || {
            let mut answer = Answer::new();
            while let (shares, Ok(())) = ask(&mut link, &answer, shards.count()) {
                answer = import(&shards, shares);
            }
        })?;
        self.forebear = Some(Forebear(socket, thread));
        Ok(pause)
    }
}
