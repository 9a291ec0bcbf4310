//! One shard's part of a server: who may come in, and which session each leg belongs to.

use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use foldhash::HashMap;
use penstock_primitives::{Instant, Placement};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use crate::keys::{Exchange, Key};
use crate::limits::{MAX_LEGS, MAX_SESSIONS, MOVE_TIMEOUT, SAFE_PAYLOAD, USUAL_PAYLOAD};
use crate::session::{
    Departure, Leg, MovedSession, MovedStream, Session, Terms, read_header, send_clear,
};
use crate::sessions::{Place, Sessions, Slot};
use crate::wire::*;
use crate::{Census, Conn, Direction, Ending, Event, Host, Refusal};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerSettings {
    /// Those of the secrets.
    pub keys: Vec<Key>,
    /// Lets in those that show none of them.
    pub is_open: bool,
    pub requires_sealing: bool,
    /// These two are for deployed clients.
    pub max_payload: u16,
    pub idle_timeout: Duration,
    pub resume_timeout: Duration,
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            keys: Vec::new(),
            is_open: false,
            requires_sealing: false,
            max_payload: SAFE_PAYLOAD,
            idle_timeout: Duration::from_secs(300),
            resume_timeout: Duration::from_secs(120),
        }
    }
}

/// What a leg's upgrade has shown. It goes with the leg to another shard.
#[derive(Clone)]
pub struct Ticket {
    direction: Direction,
    key: Key,
    pub is_extended: bool,
}

/// Call [`Server::end_turn`] after anything has happened, and by [`Server::poll_timeout`].
pub struct Server {
    placement: Placement,
    settings: ServerSettings,
    /// Of the keys.
    tokens: Vec<String>,
    sessions: Sessions,
    by_id: HashMap<SessionId, Slot>,
    /// Until then, a session that is not here may be in the other process of an upgrade.
    unsure_until: Instant,
    rng: StdRng,
}

impl Server {
    pub fn new(placement: Placement, seed: [u8; 32]) -> Self {
        let (settings, tokens, sessions, by_id, unsure_until) = Default::default();
        Self {
            placement,
            settings,
            tokens,
            sessions,
            by_id,
            unsure_until,
            rng: StdRng::from_seed(seed),
        }
    }

    /// Sessions that could not begin now are ended.
    pub fn configure(&mut self, settings: ServerSettings, now: Instant, host: &mut impl Host) {
        (self.tokens, self.settings) = (settings.keys.iter().map(Key::token).collect(), settings);
        for slot in self.sessions.slots() {
            let session = self.sessions.get(slot);
            let (may_stay, terms) =
                (self.may_stay(session), self.terms(session.legs.is_extended()));
            let (session, cx) = &mut self.sessions.enter(slot, now, host);
            session.terms = terms;
            if !may_stay {
                session.end(cx);
            }
        }
    }

    fn may_stay(&self, Session { key, legs, .. }: &Session) -> bool {
        let is_sealed = legs.keys.as_ref().is_some_and(|keys| keys.cipher.is_some());
        self.allows(key) && (is_sealed || !self.settings.requires_sealing)
    }

    fn allows(&self, key: &Key) -> bool {
        self.settings.keys.contains(key) || self.settings.is_open && *key == Key::default()
    }

    fn terms(&self, is_extended: bool) -> Terms {
        let ServerSettings { max_payload, idle_timeout, resume_timeout, .. } = self.settings;
        let max_payload = if is_extended { USUAL_PAYLOAD } else { max_payload.max(1) };
        Terms {
            sending: Direction::Downstream,
            max_payload,
            idle_timeout,
            keepalive: None,
            resume_timeout,
        }
    }

    /// `secrets` are the ways to read the one in the URL, and `token` is what our own client shows.
    /// The error is an HTTP status and its reason.
    pub fn admit(
        &self,
        direction: Direction,
        secrets: &[&[u8]],
        token: Option<&str>,
        is_extended: bool,
    ) -> Result<Ticket, (u16, &'static str)> {
        let is_shown = |known: &String| {
            token.is_some_and(|token| {
                verify_slices_are_equal(token.as_bytes(), known.as_bytes()).is_ok()
            })
        };
        let by_token = self
            .tokens
            .iter()
            .position(is_shown)
            .filter(|_| is_extended)
            .map(|at| self.settings.keys[at].clone());
        let by_secret = || {
            secrets
                .iter()
                .map(|secret| Key::of_secret(secret))
                .find(|key| self.settings.keys.contains(key))
        };
        // Our client would go on to prove a key that we do not have.
        let will_prove = is_extended && (token.is_some() || !secrets.is_empty());
        let is_anonymous = self.settings.is_open && !will_prove;
        let key = by_token.or_else(by_secret).or(is_anonymous.then(Key::default));
        let key = key.ok_or((401, "this needs the right secret, as ?token=SECRET"))?;
        if self.settings.requires_sealing && !is_extended {
            return Err((403, "this server requires encryption, which only Penstock's client has"));
        } else if self.sessions.len() >= MAX_SESSIONS && !is_extended {
            return Err((503, "there are too many sessions"));
        }
        Ok(Ticket { direction, key, is_extended })
    }

    /// A leg has its ticket, and a socket has none.
    #[inline]
    pub fn handle(
        &mut self,
        conn: Conn,
        ticket: Option<&Ticket>,
        event: Event<'_>,
        now: Instant,
        host: &mut impl Host,
    ) {
        let place = self.sessions.find(conn);
        match (place, ticket, event) {
            (None | Some((_, Place::Greeter)), Some(ticket), Event::Message(message)) => {
                let Err(ending) = self.handle_first(conn, ticket, message, now, host) else {
                    return;
                };
                let Some((slot, _)) = place else { return host.close(conn, ending) };
                let (session, cx) = &mut self.sessions.enter(slot, now, host);
                session.drop_leg(conn, Some(ending), cx);
            }
            (Some(place), _, event) => self.sessions.handle(conn, place, event, now, host),
            (None, ..) => {}
        }
    }

    fn handle_first(
        &mut self,
        leg: Conn,
        ticket: &Ticket,
        message: &mut [u8],
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Ending> {
        let (header, len) =
            read_header(message, host)?.ok_or(Ending::Refused("not a whole packet"))?;
        let (id, greeted) = (header.session, self.sessions.find(leg).map(|(slot, _)| slot));
        let owner = self.placement.owner_of(id.0[15].into());
        if owner != self.placement.shard && greeted.is_none() {
            host.move_leg(leg, owner);
            return Ok(());
        }
        let known = self.by_id.get(&id).copied().filter(|slot| !self.sessions.get(*slot).has_ended);
        let payload = &message[HEADER_LEN..HEADER_LEN + len];
        let result = match (ticket.is_extended, header.flags, known) {
            _ if !self.allows(&ticket.key) => Err(Refusal::Unauthorized),
            _ if greeted.is_some() && greeted != known => Err(Refusal::WrongSender),
            (true, JOIN, Some(slot)) => self.join(leg, ticket, slot, payload, now, host),
            (true, JOIN, None) => {
                if now >= self.unsure_until {
                    send_clear(leg, Header::control(GONE, id), [&[], &[]], host);
                }
                Err(Refusal::ClosedPort)
            }
            (_, _, None) if self.sessions.len() >= MAX_SESSIONS => Err(Refusal::TableFull),
            (true, HANDSHAKE, None) => self.greet(leg, ticket, id, payload, now, host),
            (true, ..) => Err(Refusal::BadHandshake),
            (false, ..) if self.settings.requires_sealing => Err(Refusal::Unauthorized),
            (false, ..) => self.pair(leg, ticket, (id, known), message, now, host),
        };
        result.map_err(|refusal| {
            host.refuse(refusal);
            Ending::Refused("the leg is not accepted")
        })
    }

    fn insert(&mut self, session: Session) -> Slot {
        let (id, slot) = (session.legs.session, self.sessions.insert(session));
        self.by_id.insert(id, slot);
        slot
    }

    /// A deployed client's session has one leg each way, with one secret, for good.
    fn pair(
        &mut self,
        conn: Conn,
        ticket: &Ticket,
        (id, known): (SessionId, Option<Slot>),
        message: &mut [u8],
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        let slot = known.unwrap_or_else(|| {
            self.insert(Session::new(id, ticket.key.clone(), None, self.terms(false), now))
        });
        let (session, cx) = &mut self.sessions.enter(slot, now, host);
        if session.key != ticket.key
            || session.legs.is_extended()
            || session.legs.has(ticket.direction)
        {
            return Err(Refusal::IdInUse);
        }
        session.attach(Leg { conn, direction: ticket.direction, place: 0 }, cx);
        if session.legs.are_paired() {
            session.legs.send_now(Header::control(RESULT, id), &[], cx.host);
        }
        session.handle_message(conn, message, cx);
        Ok(())
    }

    /// A hello can be replayed, so its leg is nobody until it has joined.
    fn greet(
        &mut self,
        leg: Conn,
        ticket: &Ticket,
        id: SessionId,
        hello: &[u8],
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        let exchange = Exchange::new(self.rng.random(), self.settings.requires_sealing);
        let (keys, welcome) =
            exchange.welcome(&ticket.key, id, hello).ok_or(Refusal::BadHandshake)?;
        send_clear(leg, Header::control(RESULT, id), [&welcome, &[]], host);
        let slot =
            self.insert(Session::new(id, ticket.key.clone(), Some(keys), self.terms(true), now));
        let (session, cx) = &mut self.sessions.enter(slot, now, host);
        session.greeter = Some(leg);
        cx.place(leg, Place::Greeter);
        Ok(())
    }

    fn join(
        &mut self,
        conn: Conn,
        ticket: &Ticket,
        slot: Slot,
        proof: &[u8],
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        let (session, cx) = &mut self.sessions.enter(slot, now, host);
        let (id, keys) =
            (session.legs.session, session.legs.keys.as_ref().ok_or(Refusal::BadHandshake)?);
        let join = keys
            .check("join", id, proof)
            .filter(|join| join.direction == ticket.direction && join.place < MAX_LEGS);
        let join = join.filter(|_| session.key == ticket.key).ok_or(Refusal::BadHandshake)?;
        let last = &mut session.joins[join.direction as usize][usize::from(join.place)];
        if join.number <= *last {
            return Err(Refusal::Replay);
        }
        cx.host.traffic().resumes += u64::from(std::mem::replace(last, join.number) > 0);
        send_clear(
            conn,
            Header::control(JOINED, id),
            [&keys.prove("joined", id, join), &[]],
            cx.host,
        );
        session.attach(Leg { conn, direction: join.direction, place: join.place }, cx);
        Ok(())
    }

    /// Another process has the listeners. Returns the sessions that can go there, and ends those
    /// that cannot and have no stream, once they `may_end`.
    pub fn drain(&mut self, may_end: bool, now: Instant, host: &mut impl Host) -> Vec<Departure> {
        self.expect_sessions(now);
        let slots = self.sessions.slots();
        let depart = |slot| {
            let (session, cx) = &mut self.sessions.enter(slot, now, host);
            let departure = session.depart(cx);
            if may_end && session.streams() == 0 {
                session.end(cx);
            }
            departure
        };
        slots.into_iter().filter_map(depart).collect()
    }

    /// For a while, a client whose session is not here is made to try again, and not to give it up.
    pub fn expect_sessions(&mut self, now: Instant) {
        self.unsure_until = now + MOVE_TIMEOUT;
    }

    /// A session from the process before. It ends at once if it could not begin now.
    pub fn take_in(
        &mut self,
        moved: MovedSession,
        streams: Vec<(MovedStream, Option<Conn>)>,
        now: Instant,
        host: &mut impl Host,
    ) {
        let slot = self.insert(Session::arrive(moved, self.terms(true), now));
        let may_stay = self.may_stay(self.sessions.get(slot));
        let (session, cx) = &mut self.sessions.enter(slot, now, host);
        streams.into_iter().for_each(|(stream, socket)| session.take_in(stream, socket, cx));
        if !may_stay {
            session.end(cx);
        }
    }

    pub fn end_turn(&mut self, now: Instant, host: &mut impl Host) {
        self.sessions.end_turn(now, host, |slot, session| {
            if self.by_id.get(&session.legs.session) == Some(&slot) {
                self.by_id.remove(&session.legs.session);
            }
        });
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.sessions.poll_timeout()
    }

    pub fn census(&self) -> Census {
        self.sessions.census()
    }
}
