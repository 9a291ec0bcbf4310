//! One session, as either end has it: its legs, its streams, and when it ends.

mod extended;
mod incoming;
mod legs;
mod moving;
mod outgoing;
mod plain;
mod stream;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use legs::{Leg, Legs, send_clear};
pub use moving::{Departure, MovedSession, MovedStream};
use penstock_primitives::Instant;
use stream::Stream;

use crate::keys::{Key, Keys};
use crate::limits::{MAX_LEG_BACKLOG, MAX_LEGS, PAIRING_TIMEOUT, TICK};
use crate::sessions::{Context, Place};
use crate::wire::*;
use crate::{Conn, Direction, Ending, Host, Refusal};

#[derive(Clone, Copy)]
pub struct Terms {
    /// The direction in which we send.
    pub sending: Direction,
    pub max_payload: u16,
    /// How long a deployed peer may be silent, and how often we ask it if we are the client.
    pub idle_timeout: Duration,
    pub keepalive: Option<Duration>,
    /// How long our own peer may be without a leg.
    pub resume_timeout: Duration,
}

pub struct Session {
    pub legs: Legs,
    /// That of the secret which its legs have shown.
    pub key: Key,
    pub terms: Terms,
    /// The number of the last join in each direction and place.
    pub joins: [[u64; MAX_LEGS as usize]; 2],
    /// A leg that has said hello, and has not joined yet.
    pub greeter: Option<Conn>,
    streams: BTreeMap<u32, Stream>,
    /// Between our own ends, ids are used in order, and this is the next.
    next_id: u32,
    /// Streams that may have something to send, in turn, and those that owe an acknowledgement.
    waiting: VecDeque<u32>,
    owing: Vec<u32>,
    plain: plain::State,
    /// The peer has asked for all that it has not acknowledged.
    owes_resync: bool,
    /// We have asked for the same. Nothing confirms that, so a change of legs has us ask again.
    has_asked_resync: bool,
    pub was_paired: bool,
    /// Since when it has lacked a leg, or a deployed peer has been silent.
    quiet_since: Instant,
    next_tick: Option<Instant>,
    pub has_ended: bool,
}

impl Session {
    pub fn new(id: SessionId, key: Key, keys: Option<Keys>, terms: Terms, now: Instant) -> Self {
        Self {
            legs: Legs {
                session: id,
                keys,
                all: Vec::new(),
                sending: terms.sending,
                is_out_of_step: false,
            },
            key,
            terms,
            joins: Default::default(),
            greeter: None,
            streams: BTreeMap::new(),
            next_id: 1,
            waiting: VecDeque::new(),
            owing: Vec::new(),
            plain: plain::State::new(now),
            owes_resync: false,
            has_asked_resync: false,
            was_paired: false,
            quiet_since: now,
            next_tick: None,
            has_ended: false,
        }
    }

    pub fn is_server(&self) -> bool {
        self.terms.sending == Direction::Downstream
    }

    pub fn streams(&self) -> usize {
        self.streams.len()
    }

    /// It takes the place of any leg that has the same.
    pub fn attach(&mut self, leg: Leg, cx: &mut Context<'_, impl Host>) {
        let old = self
            .legs
            .all
            .iter()
            .find(|old| (old.direction, old.place) == (leg.direction, leg.place));
        if let Some(old) = old.map(|old| old.conn) {
            self.drop_leg(old, Some(Ending::Cut), cx);
        }
        cx.place(leg.conn, Place::Leg);
        cx.host.settle(leg.conn, self.legs.is_extended());
        self.greeter.take_if(|greeter| *greeter == leg.conn);
        self.legs.all.push(leg);
        // The client may have had both legs at once, and opened streams, though we never had.
        let has_had_both = self.joins.iter().all(|places| places.iter().any(|last| *last > 0));
        if self.legs.are_paired() || has_had_both && !self.was_paired {
            cx.host.traffic().sessions += u64::from(!std::mem::replace(&mut self.was_paired, true));
            self.quiet_since = cx.now;
        }
        if self.legs.is_extended() {
            self.handle_change_of_legs(false);
        }
    }

    /// Without an `ending`, it has closed by itself. A deployed peer's session ends with it.
    pub fn drop_leg(
        &mut self,
        conn: Conn,
        ending: Option<Ending>,
        cx: &mut Context<'_, impl Host>,
    ) {
        cx.release(conn, ending);
        let is_greeter = self.greeter.take_if(|greeter| *greeter == conn).is_some();
        // A hello can be replayed, so it holds a session no longer than it holds a connection.
        if is_greeter && self.legs.all.is_empty() && !self.was_paired {
            return self.end(cx);
        }
        let Some(position) = self.legs.all.iter().position(|leg| leg.conn == conn) else { return };
        if self.legs.are_paired() {
            self.quiet_since = cx.now;
        }
        let leg = self.legs.all.remove(position);
        if self.legs.is_extended() {
            self.handle_change_of_legs(leg.direction == self.terms.sending);
        } else {
            self.end(cx);
        }
    }

    pub fn end(&mut self, cx: &mut Context<'_, impl Host>) {
        self.has_ended = true;
        std::mem::take(&mut self.streams).into_values().for_each(|mut stream| stream.let_go(cx));
        let legs = std::mem::take(&mut self.legs.all).into_iter().map(|leg| leg.conn);
        legs.chain(self.greeter.take()).for_each(|leg| cx.release(leg, Some(Ending::Orderly)));
    }

    #[inline]
    pub fn handle_message(
        &mut self,
        leg: Conn,
        message: &mut [u8],
        cx: &mut Context<'_, impl Host>,
    ) {
        match read_header(message, cx.host) {
            Ok(Some((header, len))) => self
                .handle_packet(leg, header, len, message, cx)
                .unwrap_or_else(|refusal| cx.host.refuse(refusal)),
            Ok(None) => self.legs.is_out_of_step = true,
            Err(ending) => self.drop_leg(leg, Some(ending), cx),
        }
    }

    #[inline]
    fn handle_packet(
        &mut self,
        leg: Conn,
        mut header: Header,
        len: usize,
        message: &mut [u8],
        cx: &mut Context<'_, impl Host>,
    ) -> Result<(), Refusal> {
        let payload = match self.legs.keys.as_ref().and_then(|keys| keys.cipher.as_ref()) {
            Some(cipher) => cipher.open(&header, len, message),
            None => (header.flags & HMAC == 0).then(|| &message[HEADER_LEN..HEADER_LEN + len]),
        };
        self.legs.is_out_of_step |= payload.is_none();
        let payload = payload.ok_or(Refusal::BadTag)?;
        header.flags &= !HMAC;
        let direction =
            self.legs.all.iter().find(|known| known.conn == leg).map(|leg| leg.direction);
        if header.session != self.legs.session {
            return Err(Refusal::WrongSender);
        } else if self.was_paired
            && !self.legs.is_extended()
            && (self.is_server() || header.flags == KEEPALIVE_ACK)
        {
            self.quiet_since = cx.now;
        }
        match header.flags {
            // On the downstream leg it is answered there.
            KEEPALIVE => {
                let answer =
                    Header { flags: KEEPALIVE_ACK, stream: header.stream, ..Header::default() };
                match direction {
                    Some(Direction::Upstream) if self.is_server() => {
                        self.legs.send_now(answer, &[], cx.host)
                    }
                    _ if cx.host.backlog(leg) < MAX_LEG_BACKLOG => {
                        self.legs.send_on(leg, answer, [&[], &[]], cx.host)
                    }
                    _ => return Err(Refusal::Overflow),
                }
            }
            KEEPALIVE_ACK => {}
            HANDSHAKE | RESULT | JOIN | JOINED if header.stream == 0 => {}
            RECONNECT if header.stream == 0 => self.owes_resync = true,
            _ if header.stream == 0 || direction == Some(self.terms.sending) => {
                return Err(Refusal::BadFlags);
            }
            _ if self.legs.is_extended() => self.handle_extended(header, payload, cx)?,
            _ => self.handle_plain(header, payload, cx)?,
        }
        Ok(())
    }

    /// Sends what is due. Call it after anything has happened, and by [`Session::poll_timeout`].
    pub fn end_turn(&mut self, is_busy: bool, cx: &mut Context<'_, impl Host>) {
        if cx.now >= self.expiry() {
            return self.end(cx);
        }
        if self.next_tick.take_if(|at| cx.now >= *at).is_some() && self.tick(cx) || is_busy {
            self.next_tick.get_or_insert(cx.now + TICK);
        }
        if !self.legs.is_extended() {
            self.handle_plain_timeout(cx);
        }
        self.send_data(cx);
        self.send_acknowledgements(cx);
    }

    /// True if another is needed.
    fn tick(&mut self, cx: &mut Context<'_, impl Host>) -> bool {
        let mut is_needed =
            if self.legs.is_extended() { self.tick_extended(cx) } else { self.tick_plain(cx) };
        for stream in self.streams.values_mut() {
            let was_busy = std::mem::take(&mut stream.is_busy);
            is_needed |= was_busy;
            if !was_busy {
                stream.outgoing.shrink();
            }
        }
        is_needed || self.legs.is_extended() && self.legs.is_out_of_step
    }

    fn expiry(&self) -> Instant {
        let patience = match (self.was_paired, self.legs.is_extended()) {
            (false, _) => PAIRING_TIMEOUT,
            (true, true) if self.legs.are_paired() => NEVER,
            (true, true) => self.terms.resume_timeout,
            (true, false) => self.terms.idle_timeout,
        };
        self.quiet_since + patience
    }

    pub fn poll_timeout(&self) -> Instant {
        let plain =
            (!self.legs.is_extended()).then(|| self.plain.poll_timeout(self.terms.keepalive));
        self.next_tick.into_iter().chain(plain.flatten()).fold(self.expiry(), Instant::min)
    }
}

/// A hundred years.
pub const NEVER: Duration = Duration::from_secs(100 * 365 * 86_400);

/// `None` for a message that is only to be dropped. An error is how its leg is to be closed.
#[inline]
pub fn read_header(
    message: &[u8],
    host: &mut impl Host,
) -> Result<Option<(Header, usize)>, Ending> {
    Header::parse(message).map(Some).or_else(|fault| {
        host.refuse(if fault == BadPacket::Version {
            Refusal::BadVersion
        } else {
            Refusal::Malformed
        });
        match fault {
            BadPacket::Magic => Err(Ending::Refused("not a Half-Tunnel packet")),
            BadPacket::Version => Err(Ending::Refused("only version 1 is supported")),
            BadPacket::ShortHeader | BadPacket::Truncated => Ok(None),
        }
    })
}
