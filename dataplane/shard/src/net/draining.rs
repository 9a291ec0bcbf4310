//! The connections of a process whose listeners another has taken, and those that move there.

use std::os::fd::OwnedFd;

use super::{ConnId, Ending, Framing, Net, Phase};
use crate::web::Owner;

/// A plain socket between two processes.
pub struct Emigrant {
    pub socket: OwnedFd,
    /// What has been read from it, and what is still to be sent.
    pub input: Vec<u8>,
    pub output: Vec<u8>,
}

impl Net<'_> {
    /// Connections that have been accepted already still arrive, and find their listener.
    pub fn stop_listening(&mut self) {
        self.table.listeners.keys().for_each(|listener| self.io.ring.remove_listener(*listener));
    }

    pub fn close_idle(&mut self) {
        let open = self.table.conns.iter().filter(|(_, conn)| matches!(conn.phase, Phase::Open));
        let idle = open.filter(|(_, conn)| conn.is_between_requests());
        for id in Vec::from_iter(idle.map(|(id, _)| ConnId(id as u32))) {
            self.close(id, Ending::Orderly);
        }
    }

    /// Whether any is yet to make its request, or is on its way to another shard with one.
    pub fn has_arrivals(&self) -> bool {
        self.table.conns.iter().any(|(_, conn)| match conn.phase {
            Phase::Open => conn.owner.is_none(),
            Phase::Moving(_) => true,
            _ => false,
        })
    }

    /// No event follows. Call [`Net::take_emigrant`] once [`Net::has_left`].
    pub fn emigrate(&mut self, id: ConnId) {
        self.detach(id, None);
    }

    pub fn has_left(&self, id: ConnId) -> bool {
        self.table.conns[id.0 as usize].stream.is_none()
    }

    /// `None` if it has failed meanwhile.
    pub fn take_emigrant(&mut self, id: ConnId) -> Option<Emigrant> {
        let conn = self.take(id);
        let Phase::Moving(luggage) = conn.phase else { return None };
        let (socket, output) = luggage.detached.filter(|_| !conn.is_broken)?;
        Some(Emigrant { socket, input: luggage.input, output })
    }

    /// Its owner is to be given its input.
    pub fn immigrate(&mut self, socket: OwnedFd, output: &[u8], owner: Owner) -> ConnId {
        let id = self.insert(Some(owner), Phase::Open, Framing::Bytes);
        let stream = self.io.ring.add_tcp(socket, self.table.pool);
        self.set_stream(id, stream);
        self.write(id, output);
        self.settle(id, false);
        id
    }
}
