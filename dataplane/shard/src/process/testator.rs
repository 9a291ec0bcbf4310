//! The old process's side of a [`succession`].

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use penstock_link::succession::{self, Answer, Baton, Share};
use penstock_link::{Connection, PEERS_PER_MESSAGE};

use super::Process;
use super::heir::Forebear;
use crate::shard::{Remains, Shard};
use crate::web::Sweep;

/// For the packets that have been read. Only a flood of handshakes takes this long.
const SETTLE_TIMEOUT: Duration = Duration::from_millis(100);
/// While packets wait: for the new process to take a message, and to answer, with so much more
/// for each record.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
const RECORD_TIMEOUT: Duration = Duration::from_micros(10);
/// After that. Control would have ended a process that is so slow.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// By then, a client that is busy has been told to use another connection.
const QUIET_AFTER: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_millis(200);
/// While a client waits for its session to move.
const HURRIED_SWEEP_EVERY: Duration = Duration::from_millis(5);

pub struct Heir {
    link: Connection,
    drain: Duration,
}

/// Control closes its link if it gives the new program up.
fn wait_to_be_asked(heir: &mut Connection, control: &Connection) -> Result<()> {
    while !heir.has_news(SWEEP_EVERY) {
        ensure!(!control.has_news(Duration::ZERO), "control has called the upgrade off");
    }
    heir.receive::<Answer>().map(drop).context("the new one has gone")
}

impl Process {
    /// Returns the new process if that serves now. If not, this one serves on.
    pub(super) fn bequeath(
        &mut self,
        files: Vec<OwnedFd>,
        drain: Duration,
        control: &Connection,
    ) -> Option<Heir> {
        let [socket, baton] = <[_; 2]>::try_from(files).ok()?;
        let (socket, baton) = (UnixStream::from(socket), Baton(baton));
        // The socket stays open until the baton has been tried, or the new process would take its
        // end for this one's.
        match (self.offer(&socket, control), baton.take()) {
            (Ok((link, bridges)), false) => {
                self.shards.each_with(bridges, Shard::abdicate);
                self.files.clear();
                // A failure here shows again at the first sweep.
                let _ = socket.set_write_timeout(Some(ANSWER_TIMEOUT));
                Some(Heir { link, drain })
            }
            (outcome, is_ours) => {
                assert!(is_ours, "the new data plane has taken over without the state");
                let error = outcome.err().unwrap_or(anyhow!("the new one has gone or stalled"));
                self.shards.each(Shard::resume);
                tracing::warn!("the data plane was not replaced, and serves on: {error:#}");
                None
            }
        }
    }

    /// Returns once the new process has answered the live state or has had its time, with our ends
    /// of the bridges. An error means that it has not been sent any.
    fn offer(
        &mut self,
        socket: &UnixStream,
        control: &Connection,
    ) -> Result<(Connection, Vec<OwnedFd>)> {
        let mut link = Connection::new(socket.try_clone()?);
        let pairs = (0..self.shards.count()).map(|_| {
            UnixStream::pair().map(|(ours, theirs)| (OwnedFd::from(ours), OwnedFd::from(theirs)))
        });
        let (our_ends, their_ends) = pairs.collect::<std::io::Result<(Vec<_>, Vec<_>)>>()?;
        socket.set_write_timeout(Some(STALL_TIMEOUT))?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        wait_to_be_asked(&mut link, control)?;
        succession::send(&mut link, &self.seats())?;
        wait_to_be_asked(&mut link, control)?;

        self.settle();
        let shares = self.shards.each_with(their_ends, Shard::export);
        let records = shares.iter().map(Vec::len).sum::<usize>() as u32;
        if succession::send(&mut link, &shares).is_ok() {
            link.has_news(STALL_TIMEOUT + RECORD_TIMEOUT * records);
        }
        Ok((link, our_ends))
    }

    /// Packets get a turn between the slices.
    fn seats(&self) -> Vec<Share> {
        let mut shares = Vec::from_iter((0..self.shards.count()).map(|_| Share::new()));
        for slice in 0..=self.roster.len() / PEERS_PER_MESSAGE {
            let parts =
                self.shards.each(move |shard| shard.wireguard.seats(PEERS_PER_MESSAGE, slice == 0));
            std::iter::zip(&mut shares, parts).for_each(|(share, part)| share.extend(part));
        }
        shares
    }

    /// One shard may hand a packet to another that has just answered, so all are asked twice.
    fn settle(&self) {
        self.shards.each(Shard::hold);
        let (deadline, mut calm_rounds) = (Instant::now() + SETTLE_TIMEOUT, 0);
        while calm_rounds < 2 && Instant::now() < deadline {
            let is_calm = self.shards.each(|shard| shard.is_settled()).into_iter().all(|it| it);
            calm_rounds = if is_calm { calm_rounds + 1 } else { 0 };
        }
    }

    /// Returns when no stream is left here or in an earlier process, when the time is up, or when
    /// the new process has ended.
    pub(super) fn drain(&mut self, Heir { mut link, drain }: Heir) {
        let (began, resolver, mut sweep) =
            (Instant::now(), self.dns.stop_listening(), Sweep::default());
        let mut is_first = true;
        let outcome = loop {
            let Ok((wanted, _)) = link.receive::<Answer>() else { break "its successor has ended" };
            let remains = self.shards.each(Shard::remains);
            let any = |test: fn(&Remains) -> bool| remains.iter().any(test);
            let is_needed = any(|left| left.streams > 0 || left.is_moving)
                || resolver.as_ref().is_some_and(|thread| !thread.is_finished())
                || self.forebear.as_ref().is_some_and(Forebear::is_running);
            // The first sweep moves what can move, however short the time.
            if sweep.is_quiet && !is_needed {
                break "it has drained";
            } else if sweep.is_quiet && began.elapsed() >= drain && !any(|left| left.is_moving) {
                break "its time to drain is up";
            }
            let pause = if std::mem::take(&mut is_first) || any(|left| left.is_moving) {
                HURRIED_SWEEP_EVERY
            } else {
                SWEEP_EVERY
            };
            // The new process says nothing unasked, so this is its end.
            if link.has_news(pause) {
                break "its successor has ended";
            }
            let (is_quiet, has_arrivals) =
                (began.elapsed() >= QUIET_AFTER, any(|left| left.has_arrivals));
            sweep = Sweep { is_quiet, has_arrivals, wanted };
            sweep.wanted.sort_unstable();
            let own = sweep.clone();
            let _ = succession::send(&mut link, &self.shards.each(move |shard| shard.drain(&own)));
        };
        let streams: usize = self.shards.each(Shard::remains).iter().map(|left| left.streams).sum();
        tracing::info!(streams, "the old data plane ends: {outcome}");
        self.close();
    }
}
