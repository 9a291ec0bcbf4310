use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Shared, has_room, message};
use crate::commons::Client;

/// Queries waiting for an answer: in all, and from one client.
pub const MAX_PENDING: [usize; 2] = [1024, 128];
/// Far above any real query, which is one name and some options.
pub const MAX_QUERY_LEN: usize = 4096;

pub type Reply = Box<dyn FnOnce(Vec<u8>) + Send>;

pub struct Server {
    shared: Arc<Shared>,
    pending: Vec<Pending>,
    buffer: Vec<u8>,
}

struct Query {
    asker: Client,
    reply: Reply,
    message: Vec<u8>,
    plan: Vec<(SocketAddr, Duration)>,
}

struct Pending {
    query: Query,
    resolver: SocketAddr,
    /// Its own, so that each query has a random source port (RFC 5452).
    socket: UdpSocket,
    deadline: Instant,
}

impl Server {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, pending: Vec::new(), buffer: vec![0; 1 << 16] }
    }

    /// Waits for an answer, a deadline or one of `others`, and says which of those are readable.
    pub fn turn<const N: usize>(&mut self, others: [BorrowedFd<'_>; N]) -> [bool; N] {
        let files =
            others.into_iter().chain(self.pending.iter().map(|pending| pending.socket.as_fd()));
        let mut files: Vec<_> =
            files.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let deadline = self.pending.iter().map(|pending| pending.deadline).min();
        let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
        // After a failure nothing is marked ready, and the next turn tries again.
        let _ = poll(&mut files, timeout.and_then(|span| Timespec::try_from(span).ok()).as_ref());
        let ready: Vec<_> = files.iter().map(|file| !file.revents().is_empty()).collect();
        let now = Instant::now();
        for (pending, &is_ready) in std::mem::take(&mut self.pending).into_iter().zip(&ready[N..]) {
            self.advance(pending, is_ready, now);
        }
        std::array::from_fn(|at| ready[at])
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn start(&mut self, asker: Client, message: Vec<u8>, reply: Reply) {
        let own = self.pending.iter().filter(|pending| pending.query.asker == asker).count();
        if message.len() > MAX_QUERY_LEN
            || message::plain_query(&message).is_none()
            || !has_room(self.pending.len(), own, MAX_PENDING)
        {
            self.shared.lock().counters.refused += 1;
        } else if let Some(answer) = self.shared.screen(&message) {
            reply(answer);
        } else {
            self.ask_next(Query { asker, reply, message, plan: self.shared.plan() });
        }
    }

    fn ask_next(&mut self, mut query: Query) {
        while let Some((resolver, timeout)) = query.plan.pop() {
            if let Ok(socket) = ask(resolver, &query.message) {
                let deadline = Instant::now() + timeout;
                return self.pending.push(Pending { query, resolver, socket, deadline });
            }
        }
        self.shared.lock().counters.failed += 1;
        (query.reply)(message::empty_answer(&query.message, message::SERVER_FAILURE));
    }

    fn advance(&mut self, pending: Pending, is_ready: bool, now: Instant) {
        match is_ready.then(|| pending.socket.recv(&mut self.buffer)) {
            Some(Ok(len)) if message::answers(&self.buffer[..len], &pending.query.message) => {
                let Query { reply, message, .. } = pending.query;
                reply(self.shared.pass(pending.resolver, &message, &self.buffer[..len]));
            }
            Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => {
                self.ask_next(pending.query)
            }
            _ if now >= pending.deadline => self.ask_next(pending.query),
            _ => self.pending.push(pending),
        }
    }
}

fn ask(resolver: SocketAddr, query: &[u8]) -> io::Result<UdpSocket> {
    let any = if resolver.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0u8; 16]) };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_nonblocking(true)?;
    socket.connect(resolver)?;
    socket.send(query)?;
    Ok(socket)
}
