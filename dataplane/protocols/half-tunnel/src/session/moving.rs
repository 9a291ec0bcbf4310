//! A session's move to another process, between our own ends. To the client it is as if every leg
//! had been cut.

use serde::{Deserialize, Serialize};

use super::incoming::Incoming;
use super::outgoing::Outgoing;
use super::stream::Stream;
use super::{Session, Terms};
use crate::keys::{ExportedKeys, Key, Keys};
use crate::limits::MAX_LEGS;
use crate::sessions::{Context, Place};
use crate::wire::SessionId;
use crate::{Conn, Event, Failure, Host};

#[derive(Serialize, Deserialize)]
pub struct MovedSession {
    id: [u8; 16],
    key: Key,
    keys: ExportedKeys,
    joins: [[u64; MAX_LEGS as usize]; 2],
    next_id: u32,
}

#[derive(Serialize, Deserialize)]
pub struct MovedStream {
    id: u32,
    outgoing: Outgoing,
    incoming: Incoming,
    owes_result: bool,
    has_peer_finished: bool,
    had_socket: bool,
}

/// Its connections are the host's from now on. The legs are to be closed once the other process
/// has the session, and not before, or the client would be told that there is none.
pub struct Departure {
    pub session: MovedSession,
    pub streams: Vec<(MovedStream, Option<Conn>)>,
    pub legs: Vec<Conn>,
}

impl Session {
    /// `None` for one that cannot move, or not yet: a socket that is connecting cannot.
    pub fn depart(&mut self, cx: &mut Context<'_, impl Host>) -> Option<Departure> {
        let is_connecting = |stream: &Stream| stream.owes_result && stream.socket.is_some();
        if self.has_ended || !self.was_paired || self.streams.values().any(is_connecting) {
            return None;
        }
        let session = MovedSession {
            id: self.legs.session.0,
            key: self.key.clone(),
            keys: self.legs.keys.take()?.export(),
            joins: self.joins,
            next_id: self.next_id,
        };
        let streams = std::mem::take(&mut self.streams).into_iter().map(|(id, stream)| {
            let Stream { socket, outgoing, incoming, owes_result, has_peer_finished, .. } = stream;
            let had_socket = socket.is_some();
            (
                MovedStream { id, outgoing, incoming, owes_result, has_peer_finished, had_socket },
                socket,
            )
        });
        let streams = Vec::from_iter(streams);
        let legs = Vec::from_iter(self.legs.all.drain(..).map(|leg| leg.conn));
        let sockets = streams.iter().filter_map(|(_, socket)| *socket);
        legs.iter().copied().chain(sockets).for_each(|conn| cx.release(conn, None));
        self.end(cx);
        Some(Departure { session, streams, legs })
    }

    pub fn arrive(moved: MovedSession, terms: Terms, now: penstock_primitives::Instant) -> Self {
        let keys = Some(Keys::import(moved.keys, terms.sending));
        let mut session = Self::new(SessionId(moved.id), moved.key, keys, terms, now);
        (session.joins, session.next_id, session.was_paired) = (moved.joins, moved.next_id, true);
        // What the client sent after the session had left was read by nobody.
        session.has_asked_resync = true;
        session
    }

    /// A stream whose socket has not come with it fails.
    pub fn take_in(
        &mut self,
        moved: MovedStream,
        socket: Option<Conn>,
        cx: &mut Context<'_, impl Host>,
    ) {
        let MovedStream { id, mut outgoing, incoming, owes_result, has_peer_finished, had_socket } =
            moved;
        outgoing.rewind();
        let mut stream = Stream::new(true, 0, cx.now);
        (stream.socket, stream.outgoing, stream.incoming) = (socket, outgoing, incoming);
        (stream.owes_result, stream.has_peer_finished) = (owes_result, has_peer_finished);
        self.streams.insert(id, stream);
        match socket {
            Some(socket) => {
                cx.place(socket, Place::Socket(id));
                if has_peer_finished {
                    cx.host.finish(socket);
                }
            }
            None if had_socket => self.handle_socket(id, Event::Closed(Failure::General), cx),
            None => {}
        }
    }
}
