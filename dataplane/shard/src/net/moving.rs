//! A connection's move to the shard that its request or its first message has named, with its TLS
//! and all that it has sent since.

use std::os::fd::OwnedFd;

use penstock_ring::StreamEvent;

use super::{ConnId, Connection, Handler, Net, Phase};
use crate::shard::Handover;

#[derive(Default)]
pub(super) struct Luggage {
    /// `None` if it is for another process.
    shard: Option<u8>,
    /// What had it moved, if it is a WebSocket.
    pub message: Option<Vec<u8>>,
    pub text: Option<String>,
    /// The plaintext that follows it.
    pub input: Vec<u8>,
    /// Its socket and backlog, until the other process is sent them.
    pub detached: Option<(OwnedFd, Vec<u8>)>,
}

pub struct Traveller {
    conn: Connection,
    socket: OwnedFd,
    backlog: Vec<u8>,
}

impl Net<'_> {
    /// Only while a message is being handled, which the other shard is then given.
    pub fn move_to(&mut self, id: ConnId, shard: u8) {
        self.detach(id, Some(shard));
    }

    pub(super) fn detach(&mut self, id: ConnId, shard: Option<u8>) {
        self.flush();
        let conn = &mut self.table.conns[id.0 as usize];
        conn.phase = Phase::Moving(Box::new(Luggage { shard, ..Luggage::default() }));
        conn.stream.into_iter().for_each(|stream| self.io.ring.detach_stream(stream));
    }

    /// An end that it meets meanwhile is met again by the other shard.
    pub(super) fn handle_moving(&mut self, id: ConnId, event: StreamEvent) {
        let conn = self.conn(id);
        // The kernel tells an error only once.
        conn.is_broken |= matches!(event, StreamEvent::Broken(_) | StreamEvent::Ended(Some(_)));
        let (StreamEvent::Detached(socket, backlog), Phase::Moving(luggage)) =
            (event, &mut conn.phase)
        else {
            return;
        };
        let Some(shard) = luggage.shard else {
            luggage.detached = Some((socket, backlog));
            self.take_stream(id);
            return;
        };
        self.take_stream(id);
        let traveller = Traveller { conn: self.take(id), socket, backlog };
        self.table.travellers.push((shard, Box::new(traveller)));
    }

    #[inline]
    pub(super) fn send_travellers(&mut self) {
        while let Some((shard, traveller)) =
            self.table.travellers.pop_if(|(shard, _)| self.io.post.has_room(*shard))
        {
            self.table.counters.handed_over +=
                u64::from(self.io.post.send(shard, Handover::Connection(traveller), &[]));
        }
    }

    pub fn handle_traveller(&mut self, traveller: Traveller, handler: &mut impl Handler) {
        let Traveller { mut conn, socket, backlog } = traveller;
        let (Phase::Moving(mut luggage), deadline) =
            (std::mem::replace(&mut conn.phase, Phase::Open), conn.deadline)
        else {
            return;
        };
        let (id, stream) = (
            ConnId(self.table.conns.insert(conn) as u32),
            self.io.ring.add_tcp(socket, self.table.pool),
        );
        self.set_stream(id, stream);
        self.io.ring.output(stream).extend(backlog);
        self.table.timers.wake_by(id.0, deadline.unwrap_or_default());
        luggage.message.iter_mut().for_each(|message| self.pass_message(id, message, handler));
        luggage.text.iter().for_each(|text| self.pass_text(id, text, handler));
        self.handle_plaintext(id, &mut luggage.input, handler);
    }
}
