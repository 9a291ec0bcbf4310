//! A client: one session at a time, and the programs that use it.

mod fronts;
mod legs;

use std::collections::BTreeMap;
use std::time::Duration;

pub use fronts::Front;
use fronts::Program;
use legs::Dial;
use penstock_primitives::Instant;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};

use crate::keys::Key;
use crate::limits::MAX_LEGS;
use crate::sessions::{Sessions, Slot};
use crate::{Census, Conn, Event, Host};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Encryption {
    /// Unless the server requires it.
    Off,
    /// If the server is ours.
    Preferred,
    Required,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClientSettings {
    /// That of the secret, or the default.
    pub key: Key,
    pub offers_extension: bool,
    pub encryption: Encryption,
    /// In each direction. A deployed server gets one.
    pub legs: u8,
    /// With a deployed server.
    pub keepalive: Option<Duration>,
    pub resume_timeout: Duration,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            key: Key::default(),
            offers_extension: true,
            encryption: Encryption::Preferred,
            legs: 1,
            keepalive: Some(Duration::from_secs(30)),
            resume_timeout: crate::ServerSettings::default().resume_timeout,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Standing {
    pub census: Census,
    pub legs: usize,
    /// Why the latest leg to fail did, if that was the protocol's doing and none has joined since.
    pub fault: Option<&'static str>,
}

/// Call [`Client::end_turn`] after anything has happened, and by [`Client::poll_timeout`].
pub struct Client {
    settings: ClientSettings,
    sessions: Sessions,
    session: Option<Slot>,
    /// When the session began, and how many in a row before it were brief.
    began_at: Option<Instant>,
    brief_sessions: u8,
    /// Upstream and downstream by turns.
    dials: Vec<Dial>,
    /// Programs that have no stream yet.
    programs: BTreeMap<u32, Program>,
    /// The last try to begin a session failed, so programs are refused and do not wait.
    is_failing: bool,
    fault: Option<&'static str>,
    rng: StdRng,
}

impl Client {
    pub fn new(settings: ClientSettings, seed: [u8; 32]) -> Self {
        let dials = (0..2 * settings.legs.clamp(1, MAX_LEGS)).map(Dial::new).collect();
        let (sessions, session, programs, is_failing, fault) = Default::default();
        Self {
            settings,
            sessions,
            session,
            began_at: None,
            brief_sessions: 0,
            dials,
            programs,
            is_failing,
            fault,
            rng: StdRng::from_seed(seed),
        }
    }

    #[inline]
    pub fn handle(&mut self, conn: Conn, event: Event<'_>, now: Instant, host: &mut impl Host) {
        if let Some(place) = self.sessions.find(conn) {
            self.sessions.handle(conn, place, event, now, host);
            self.follow_session(now, host);
        } else if let Some(position) = self.dials.iter().position(|dial| dial.conn() == Some(conn))
        {
            self.handle_dial(position, conn, event, now, host);
        } else {
            self.handle_program(conn, event, now, host);
        }
    }

    pub fn end_turn(&mut self, now: Instant, host: &mut impl Host) {
        let mut has_ended = false;
        self.sessions.end_turn(now, host, |slot, _| {
            has_ended |= self.session.take_if(|own| *own == slot).is_some()
        });
        if has_ended {
            self.end_session(now, host);
        }
        self.follow_session(now, host);
        self.start_dials(now, host);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_dial().into_iter().chain(self.sessions.poll_timeout()).min()
    }

    /// Whether no program is using it.
    pub fn is_idle(&self) -> bool {
        self.programs.is_empty() && self.sessions.census().streams == 0
    }

    /// Closes all that it has.
    pub fn stop(mut self, now: Instant, host: &mut impl Host) {
        self.end_session(now, host);
        self.refuse_programs(true, host);
    }

    pub fn standing(&self) -> Standing {
        let legs = self.session.map_or(0, |slot| self.sessions.get(slot).legs.all.len());
        Standing { census: self.sessions.census(), legs, fault: self.fault }
    }
}
