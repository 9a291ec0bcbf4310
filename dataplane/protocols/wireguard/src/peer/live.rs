//! A peer's move to another process.

use std::time::Duration;

use penstock_primitives::Instant;
use serde::{Deserialize, Serialize};

use super::{Context, Peer};
use crate::noise::Timestamp;
use crate::session::{Exported, Sessions};

/// Past both the step of our timestamps and the gap that peers want between initiations.
const RESEND_AFTER: Duration = Duration::from_millis(50);

/// What a peer has besides its settings and its activity. Once two devices have it, only one of
/// them may ever send again, or a nonce would repeat.
///
/// An initiation that waits for its response stays behind, since both could finish it and count
/// from zero under one key. It is made afresh.
#[derive(Serialize, Deserialize)]
pub struct Live {
    sessions: [Option<Exported>; 3],
    retry: Option<Instant>,
    give_up: Instant,
    keepalive: Option<Instant>,
    silence: Option<Instant>,
    persistent_keepalive: Option<Instant>,
    last_initiation: Option<(Timestamp, Instant)>,
    staged: Vec<Box<[u8]>>,
}

impl Peer {
    pub fn export(&self) -> Live {
        let unanswered = self.last_handshake_sent.filter(|_| self.attempt.is_some());
        Live {
            sessions: self.sessions.export(),
            retry: unanswered.map(|sent| sent + RESEND_AFTER).or(self.timers.retry),
            give_up: self.timers.give_up,
            keepalive: self.timers.keepalive,
            silence: self.timers.silence,
            persistent_keepalive: self.timers.persistent_keepalive,
            last_initiation: self.last_initiation,
            staged: self.staged.iter().cloned().collect(),
        }
    }

    pub fn import(&mut self, cx: &mut Context, live: Live) {
        self.reset(cx);
        self.sessions = Sessions::import(&live.sessions, |index| cx.reclaim(index, self.id.slot));
        let timers = &mut self.timers;
        (timers.retry, timers.give_up) = (live.retry, live.give_up);
        (timers.keepalive, timers.silence) = (live.keepalive, live.silence);
        if let Some(due) = &mut timers.persistent_keepalive {
            *due = live.persistent_keepalive.unwrap_or(*due);
        }
        self.last_initiation = live.last_initiation;
        cx.staged_bytes += live.staged.iter().map(|packet| packet.len()).sum::<usize>();
        self.staged.extend(live.staged);
    }
}
