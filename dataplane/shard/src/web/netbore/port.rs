//! The world as an edge sees it from a shard.

use penstock_link::{DropReason, RoleCounters};
use penstock_netbore::limits::MAX_MESSAGE_LEN;
use penstock_netbore::{self as netbore, Conn, Dropped, Host};
use penstock_primitives::{Instant, Now};
use penstock_websocket::Opcode;

use crate::net::{ConnId, Ending, Net};
use crate::web::Owner;

pub struct Port<'a, 'n>(pub &'a mut Net<'n>, pub &'a mut RoleCounters);

impl Host for Port<'_, '_> {
    #[inline]
    fn now(&self) -> Now {
        self.0.io.now
    }

    #[inline]
    fn backlog(&self, conn: Conn) -> usize {
        self.0.backlog(ConnId(conn.0))
    }

    fn pause(&mut self, conn: Conn, is_paused: bool) {
        self.0.pause(ConnId(conn.0), is_paused);
    }

    fn close(&mut self, conn: Conn, ending: netbore::Ending) {
        let ending = match ending {
            netbore::Ending::Orderly => Ending::Orderly,
            netbore::Ending::Cut => Ending::Cut,
            netbore::Ending::Code(code) => Ending::Code(code, ""),
        };
        self.0.close(ConnId(conn.0), ending);
    }

    #[inline]
    fn output(&mut self, viewer: Conn) -> &mut Vec<u8> {
        self.0.output(ConnId(viewer.0))
    }

    #[inline]
    fn release(&mut self, viewer: Conn, input: Vec<u8>) {
        self.0.release(ConnId(viewer.0), input);
    }

    #[inline]
    fn message(&mut self, agent: Conn, len: usize, fill: impl FnOnce(&mut Vec<u8>)) {
        self.0.send_with(ConnId(agent.0), Opcode::Binary, len, fill);
    }

    fn text(&mut self, agent: Conn, text: &str) {
        self.0.send(ConnId(agent.0), Opcode::Text, text.as_bytes());
    }

    fn ping(&mut self, agent: Conn) {
        self.0.send(ConnId(agent.0), Opcode::Ping, &[]);
    }

    fn last_heard(&self, agent: Conn) -> Instant {
        self.0.last_heard(ConnId(agent.0))
    }

    fn settle(&mut self, agent: Conn) {
        self.0.assign(ConnId(agent.0), Owner::Netbore);
        self.0.allow_messages(ConnId(agent.0), MAX_MESSAGE_LEN);
        self.0.settle(ConnId(agent.0), false);
    }

    fn move_agent(&mut self, agent: Conn, shard: u8) {
        self.0.move_to(ConnId(agent.0), shard);
    }

    fn count(&mut self, reason: Dropped) {
        let reason = match reason {
            Dropped::BadHandshake => DropReason::BadHandshake,
            Dropped::Unauthorized => DropReason::Unauthorized,
            Dropped::NameInUse => DropReason::IdInUse,
            Dropped::Malformed => DropReason::Malformed,
            Dropped::BadRequest => DropReason::BadRequest,
            Dropped::UnknownName => DropReason::UnknownDestination,
            Dropped::NoAgent => DropReason::NoSession,
            Dropped::Full => DropReason::TableFull,
            Dropped::TimedOut => DropReason::TimedOut,
            Dropped::Overflow => DropReason::StreamOverflow,
        };
        self.1.count_drops(reason, 1);
    }
}
