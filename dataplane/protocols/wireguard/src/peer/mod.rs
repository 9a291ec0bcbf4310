//! One peer's state machine. Its methods leave the timer wheel to [`Peer::reschedule`].

mod context;
mod handshake;
mod live;
mod transport;

use std::collections::VecDeque;
use std::time::Duration;

pub(crate) use context::{Context, Identity};
pub use live::Live;
use penstock_primitives::{Instant, Now, Path};
pub(crate) use transport::Batch;

use crate::cookie::Stamper;
use crate::host::HostExt;
use crate::limits::{REJECT_AFTER_TIME, REKEY_ATTEMPT_TIME, STAGED_BYTES};
use crate::noise::{Attempt, Timestamp};
use crate::session::Sessions;
use crate::timers::{Timers, fired};
use crate::{Host, PeerId, PresharedKey, PublicKey, Refusal};

/// What a peer has done so far. Byte counts are of whole WireGuard messages, as `wg` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    pub path: Option<Path>,
    /// Since the Unix epoch.
    pub last_handshake: Option<Duration>,
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

pub(crate) struct Peer {
    pub id: PeerId,
    pub key: PublicKey,
    pub preshared: PresharedKey,
    pub activity: Activity,
    /// Whether it is on the context's list of changed peers.
    pub is_listed: bool,
    pub sessions: Sessions,
    pub timers: Timers,
    attempt: Option<Box<Attempt>>,
    stamper: Stamper,
    last_handshake_sent: Option<Instant>,
    last_initiation: Option<(Timestamp, Instant)>,
    staged: VecDeque<Box<[u8]>>,
}

impl Peer {
    pub fn new(id: PeerId, key: PublicKey) -> Self {
        Self {
            id,
            key,
            preshared: PresharedKey::default(),
            activity: Activity::default(),
            is_listed: false,
            sessions: Sessions::default(),
            timers: Timers::default(),
            attempt: None,
            stamper: Stamper::default(),
            last_handshake_sent: None,
            last_initiation: None,
            staged: VecDeque::new(),
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, now: Now, host: &mut impl Host) {
        let at = now.instant;
        // The whitepaper erases keys at three times the session's life; nothing needs them that long.
        self.sessions.drop_where(|session| session.expiry() <= at, |index| cx.release(index));

        if fired(&mut self.timers.retry, at) {
            if self.attempt.is_some() {
                self.forget_local_address();
                // Peers that do not answer must leave room for those that will.
                if cx.staged_bytes > STAGED_BYTES / 2 {
                    self.discard_staged(cx, host);
                }
            }
            if at < self.timers.give_up {
                self.initiate(cx, now, host);
            } else {
                self.abandon_attempt(cx);
                self.discard_staged(cx, host);
                self.timers.keepalive = None;
            }
        }
        if fired(&mut self.timers.silence, at) {
            self.forget_local_address();
            self.request_handshake(cx, now, host);
        }
        let persistent = fired(&mut self.timers.persistent_keepalive, at);
        if persistent {
            self.timers.restart_persistent(at);
        }
        if fired(&mut self.timers.keepalive, at) || persistent {
            self.send_keepalive(cx, now, host);
        }
    }

    /// Follows every event. A deadline that moved later costs one early wake-up, not a relink.
    pub fn reschedule(&self, cx: &mut Context) {
        if let Some(deadline) =
            self.timers.first().into_iter().chain(self.sessions.first_expiry()).min()
        {
            cx.wheel.wake_by(self.id.slot, deadline);
        }
    }

    /// Forgets every key made under the present identity.
    pub fn reset(&mut self, cx: &mut Context) {
        self.sessions.drop_where(|_| true, |index| cx.release(index));
        self.abandon_attempt(cx);
        self.last_handshake_sent = None;
        (self.timers.keepalive, self.timers.silence) = (None, None);
    }

    /// There is now an identity, an endpoint or a keepalive interval. What that calls for is
    /// left to the timers, because it can happen to every peer at once.
    pub fn wake(&mut self, now: Now) {
        // The peer may hold a session that we have lost, and would take 15 s to notice.
        let age = self.activity.last_handshake.map(|at| now.unix.saturating_sub(at));
        let is_wanted = !self.staged.is_empty() || age.is_some_and(|age| age < REJECT_AFTER_TIME);
        if is_wanted && self.sessions.current.is_none() {
            self.timers.give_up = now.instant + REKEY_ATTEMPT_TIME;
            self.timers.retry.get_or_insert(now.instant);
        }
        self.timers.persistent_keepalive = self.timers.persistent_interval.map(|_| now.instant);
    }

    pub fn discard_staged(&mut self, cx: &mut Context, host: &mut impl Host) {
        host.refuse(Refusal::NoSession, self.take_staged(cx).len());
    }

    fn take_staged(&mut self, cx: &mut Context) -> VecDeque<Box<[u8]>> {
        cx.staged_bytes -= self.staged.iter().map(|packet| packet.len()).sum::<usize>();
        std::mem::take(&mut self.staged)
    }

    fn abandon_attempt(&mut self, cx: &mut Context) {
        self.timers.retry = None;
        if let Some(attempt) = self.attempt.take() {
            cx.release(attempt.index);
        }
    }

    /// When the peer falls silent, the address we answer from may be why.
    fn forget_local_address(&mut self) {
        if let Some(path) = &mut self.activity.path {
            path.local = None;
        }
    }

    fn note_received(&mut self, cx: &mut Context, bytes: usize, path: Path, now: Instant) {
        self.activity.path = Some(path);
        self.activity.received_bytes += bytes as u64;
        self.timers.received(now);
        self.mark_changed(cx);
    }

    fn note_sent(&mut self, cx: &mut Context, bytes: usize, now: Instant) {
        self.activity.sent_bytes += bytes as u64;
        self.timers.sent(now);
        self.mark_changed(cx);
    }

    pub fn mark_changed(&mut self, cx: &mut Context) {
        if !std::mem::replace(&mut self.is_listed, true) {
            cx.changed.push_back(self.id.slot);
        }
    }
}
