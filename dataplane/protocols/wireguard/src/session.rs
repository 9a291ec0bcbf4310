use penstock_aead::Key;
use penstock_primitives::{Instant, ReplayWindow, Seen};
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use crate::ids::Index;
use crate::limits::{
    KEEPALIVE_TIMEOUT, REJECT_AFTER_MESSAGES, REJECT_AFTER_TIME, REKEY_AFTER_MESSAGES,
    REKEY_AFTER_TIME, REKEY_TIMEOUT, REPLAY_WINDOW,
};
use crate::noise::TransportKeys;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Initiator,
    Responder,
}

/// The result of one handshake.
pub(crate) struct Session {
    pub local: Index,
    pub remote: Index,
    pub keys: TransportKeys,
    pub next_counter: u64,
    window: ReplayWindow<{ REPLAY_WINDOW as usize / 64 + 1 }>,
    role: Role,
    born: Instant,
    asked_for_last_rekey: bool,
}

/// A session on its way to another process.
#[derive(Serialize, Deserialize)]
pub(crate) struct Exported {
    local: u32,
    remote: u32,
    keys: ExportedKeys,
    next_counter: u64,
    seen: Seen,
    is_initiator: bool,
    born: Instant,
}

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
struct ExportedKeys {
    sending: [u8; 32],
    receiving: [u8; 32],
}

impl Session {
    fn export(&self) -> Exported {
        let TransportKeys { sending, receiving } = &self.keys;
        Exported {
            local: self.local.0,
            remote: self.remote.0,
            keys: ExportedKeys { sending: *sending.expose(), receiving: *receiving.expose() },
            next_counter: self.next_counter,
            seen: self.window.export(),
            is_initiator: self.role == Role::Initiator,
            born: self.born,
        }
    }

    fn import(from: &Exported) -> Box<Self> {
        let (sending, receiving) = (Key::new(&from.keys.sending), Key::new(&from.keys.receiving));
        let role = if from.is_initiator { Role::Initiator } else { Role::Responder };
        let keys = TransportKeys { sending, receiving };
        let mut session = Self::new(role, Index(from.local), Index(from.remote), keys, from.born);
        session.next_counter = from.next_counter.min(REJECT_AFTER_MESSAGES);
        session.window = ReplayWindow::import(&from.seen);
        session
    }

    /// Records the counter of an authentic packet. False if it is a repeat, too old or too great.
    #[inline]
    pub fn accept(&mut self, counter: u64) -> bool {
        counter < REJECT_AFTER_MESSAGES && self.window.accept(counter)
    }

    pub fn new(
        role: Role,
        local: Index,
        remote: Index,
        keys: TransportKeys,
        born: Instant,
    ) -> Box<Self> {
        let window = ReplayWindow::default();
        let (next_counter, asked_for_last_rekey) = (0, false);
        Box::new(Self {
            local,
            remote,
            keys,
            next_counter,
            window,
            role,
            born,
            asked_for_last_rekey,
        })
    }

    pub fn expiry(&self) -> Instant {
        self.born + REJECT_AFTER_TIME
    }

    pub fn can_send(&self, messages: usize, now: Instant) -> bool {
        now < self.expiry() && messages as u64 <= REJECT_AFTER_MESSAGES - self.next_counter
    }

    /// Only the initiator rekeys by age, so that both ends do not start at once.
    pub fn needs_rekey_after_sending(&self, now: Instant) -> bool {
        self.next_counter >= REKEY_AFTER_MESSAGES
            || self.role == Role::Initiator && now >= self.born + REKEY_AFTER_TIME
    }

    /// True once: the last chance for an initiator that has only been receiving.
    pub fn needs_rekey_after_receiving(&mut self, now: Instant) -> bool {
        self.role == Role::Initiator
            && now >= self.born + (REJECT_AFTER_TIME - KEEPALIVE_TIMEOUT - REKEY_TIMEOUT)
            && !std::mem::replace(&mut self.asked_for_last_rekey, true)
    }
}

/// A peer's sessions (whitepaper, section 6.3). Methods report the index of each one they drop.
#[derive(Default)]
pub(crate) struct Sessions {
    previous: Option<Box<Session>>,
    pub current: Option<Box<Session>>,
    /// One we responded to. It sends nothing until the initiator has used it.
    next: Option<Box<Session>>,
}

impl Sessions {
    pub fn export(&self) -> [Option<Exported>; 3] {
        [&self.previous, &self.current, &self.next].map(|own| own.as_deref().map(Session::export))
    }

    /// Only those whose index can be claimed.
    pub fn import(from: &[Option<Exported>; 3], mut claim: impl FnMut(Index) -> bool) -> Self {
        let [previous, current, next] = from
            .each_ref()
            .map(|own| own.as_ref().filter(|own| claim(Index(own.local))).map(Session::import));
        Self { previous, current, next }
    }

    pub fn find(&mut self, index: Index) -> Option<&mut Session> {
        [&mut self.current, &mut self.next, &mut self.previous]
            .into_iter()
            .find_map(|session| session.as_deref_mut().filter(|session| session.local == index))
    }

    pub fn add(&mut self, session: Box<Session>, mut dropped: impl FnMut(Index)) {
        let old = match session.role {
            Role::Responder => [self.next.replace(session), self.previous.take()],
            Role::Initiator => {
                // If both ends initiated at once, the other is about to use `next`.
                let mut current = self.current.replace(session);
                let kept = self.next.take().or_else(|| current.take());
                [std::mem::replace(&mut self.previous, kept), current]
            }
        };
        old.into_iter().flatten().for_each(|session| dropped(session.local));
    }

    /// A packet came on `index`. True if that made its session the current one.
    pub fn confirm(&mut self, index: Index, dropped: impl FnOnce(Index)) -> bool {
        let Some(confirmed) = self.next.take_if(|next| next.local == index) else { return false };
        if let Some(old) = std::mem::replace(&mut self.previous, self.current.replace(confirmed)) {
            dropped(old.local);
        }
        true
    }

    pub fn first_expiry(&self) -> Option<Instant> {
        [&self.previous, &self.current, &self.next].into_iter().flatten().map(|s| s.expiry()).min()
    }

    pub fn drop_where(&mut self, test: impl Fn(&Session) -> bool, mut dropped: impl FnMut(Index)) {
        for place in [&mut self.previous, &mut self.current, &mut self.next] {
            if let Some(session) = place.take_if(|session| test(session)) {
                dropped(session.local);
            }
        }
    }
}
