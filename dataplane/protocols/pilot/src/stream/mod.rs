//! One reliable stream: how it opens and closes, and when it acknowledges.

mod congestion;
mod figures;
pub mod limits;
mod receiver;
mod sack;
mod sender;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

pub use figures::Figures;
use limits::{KEEPALIVE, MAX_TRIES, PATIENCE, REORDERING, SYN_WAITS_SECS, TIME_WAIT};
use penstock_primitives::Instant;
use receiver::Receiver;
use sender::Sender;
use serde::{Deserialize, Serialize};

use crate::Socket;
use crate::packet::{ACK, EMPTY, FIN, Header, Payload, Protocol, RST, SYN};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum State {
    SynSent,
    /// Data may flow already, as a real dialler does not repeat its first ACK.
    SynRecv,
    Established,
    FinWait,
    /// The peer's FIN has come ahead of some of its data.
    CloseWait,
    TimeWait,
    Closed,
}

/// Why a stream did not end with a FIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Reset,
    TimedOut,
}

/// Give it packets and timeouts, read and write, and then call [`Stream::transmit`], which makes
/// all its output. There is no half-close: a FIN ends both directions.
pub struct Stream {
    pub local: Socket,
    pub remote: Socket,
    state: State,
    failure: Option<Failure>,
    sender: Sender,
    receiver: Receiver,
    /// The peer's first byte, and the place of its FIN.
    peer_first: u64,
    peer_end: Option<u64>,
    is_closing: bool,
    /// The flags of a SYN, FIN or RST that is to be sent.
    owed: Option<u8>,
    owed_acks: u8,
    /// The window as last sent.
    advertised: u16,
    /// Probes still to be answered, in case the news of a reopened window was lost.
    reopenings: u8,
    /// Of the present state, and how often it has passed.
    deadline: Option<Instant>,
    tries: u8,
    last_sent: Instant,
    sacks_sent: u64,
    sacks_received: u64,
}

/// The 64-bit position that has these low bits and is nearest to `near`.
#[inline]
fn widen(seq: u32, near: u64) -> u64 {
    near.wrapping_add_signed((seq.wrapping_sub(near as u32) as i32).into())
}

/// Positions start high enough that none goes below zero.
fn first_after(syn: u32) -> u64 {
    (1 << 32) + u64::from(syn) + 1
}

impl Stream {
    pub fn dial(local: Socket, remote: Socket, seq: u32, mss: usize, now: Instant) -> Self {
        Self {
            local,
            remote,
            state: State::SynSent,
            failure: None,
            deadline: Some(now + Duration::from_secs(SYN_WAITS_SECS[0])),
            sender: Sender::new(first_after(seq), mss),
            receiver: Receiver::default(),
            peer_first: 0,
            peer_end: None,
            is_closing: false,
            owed: Some(SYN),
            owed_acks: 0,
            advertised: 0,
            reopenings: 0,
            tries: 0,
            last_sent: now,
            sacks_sent: 0,
            sacks_received: 0,
        }
    }

    pub fn accept(syn: &Header, seq: u32, mss: usize, now: Instant) -> Self {
        let mut stream = Self::dial(syn.destination, syn.source, seq, mss, now);
        stream.synchronise(syn);
        stream.enter(State::SynRecv, Some(SYN | ACK), Some(now + PATIENCE));
        stream
    }

    fn synchronise(&mut self, syn: &Header) {
        self.peer_first = first_after(syn.seq);
        (self.receiver.next, self.sender.window) = (self.peer_first, syn.window);
    }

    fn enter(&mut self, state: State, owed: Option<u8>, deadline: Option<Instant>) {
        (self.state, self.owed, self.deadline, self.tries) = (state, owed, deadline, 0);
        if self.has_ended() {
            self.sender.stop();
            self.receiver.drop_early();
        }
    }

    /// Whether this SYN opened the stream, and is not a new one for the same ports. A real node
    /// starts every stream at zero, so once this one has ended, such a SYN is taken for new.
    pub fn began_with(&self, syn: &Header) -> bool {
        first_after(syn.seq) == self.peer_first && (syn.seq != 0 || !self.has_ended())
    }

    /// `limit` is the most that it may hold of the peer's bytes.
    #[inline]
    pub fn handle_packet(&mut self, header: &Header, payload: &[u8], limit: usize, now: Instant) {
        let ack = widen(header.ack, self.sender.next);
        match self.state {
            State::Closed => {}
            State::TimeWait if header.has(RST) => self.enter(State::Closed, None, None),
            _ if header.has(RST) => self.fail(Failure::Reset, None),
            State::SynSent if header.flags == SYN | ACK && ack == self.sender.first => {
                self.synchronise(header);
                self.enter(State::Established, None, None);
                self.owed_acks = 1;
            }
            State::SynSent => {}
            // Answering a FIN+ACK would keep a 1.7 node answering ours.
            State::TimeWait if header.flags == FIN => {
                self.peer_end = Some(widen(header.seq, self.receiver.next));
                self.owed = Some(FIN | ACK);
            }
            State::TimeWait => {}
            _ if header.flags == SYN => self.owed = Some(SYN | ACK),
            _ if header.has(SYN) => self.owed_acks = 1,
            State::FinWait if header.has(ACK) && ack == self.sender.next + 1 => {
                self.enter(State::TimeWait, None, Some(now + TIME_WAIT));
            }
            _ if header.has(FIN) => self.peer_end = Some(widen(header.seq, self.receiver.next)),
            _ if header.has(ACK) => self.handle_segment(header, ack, payload, limit, now),
            _ => {}
        }
        match self.peer_end.filter(|_| !self.has_ended()) {
            None => {}
            Some(end) if end <= self.receiver.next => {
                self.enter(State::TimeWait, Some(FIN | ACK), Some(now + TIME_WAIT));
            }
            Some(_) if self.state == State::FinWait => {}
            Some(_) => (self.state, self.deadline) = (State::CloseWait, Some(now + PATIENCE)),
        }
    }

    #[inline]
    fn handle_segment(
        &mut self,
        header: &Header,
        ack: u64,
        payload: &[u8],
        limit: usize,
        now: Instant,
    ) {
        if self.state == State::SynRecv {
            (self.state, self.deadline) = (State::Established, None);
        }
        let blocks = sack::parse(payload, self.sender.first..self.sender.next);
        self.sacks_received += u64::from(blocks.is_some());
        let selected = blocks.as_deref().unwrap_or_default();
        self.sender.handle_ack(ack, header.window, selected, payload.is_empty(), now);
        if payload.is_empty() && self.reopenings > 0 {
            (self.reopenings, self.owed_acks) = (self.reopenings - 1, 1);
        } else if blocks.is_none() && !payload.is_empty() {
            let is_next =
                self.receiver.accept(widen(header.seq, self.receiver.next), payload, limit);
            // A real sender counts the acknowledgements of a gap before it acts on them.
            let most =
                if is_next || self.receiver.early_segments() == 0 { 1 } else { REORDERING as u8 };
            (self.reopenings, self.owed_acks) =
                (0, self.owed_acks.max(most.min(self.owed_acks + 1)));
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if !self.sender.handle_timeout(now) {
            return self.fail(Failure::TimedOut, Some(RST));
        }
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            match self.state {
                State::SynSent if usize::from(self.tries) + 1 < SYN_WAITS_SECS.len() => {
                    let wait = SYN_WAITS_SECS[usize::from(self.tries) + 1];
                    self.repeat(SYN, now + Duration::from_secs(wait));
                }
                State::FinWait if self.tries < MAX_TRIES => {
                    self.sender.rtt.back_off();
                    self.repeat(FIN, now + self.sender.rtt.timeout());
                }
                State::TimeWait => self.enter(State::Closed, None, None),
                _ => self.fail(Failure::TimedOut, Some(RST)),
            }
        }
        if self.state == State::Established && now >= self.last_sent + KEEPALIVE {
            self.owed_acks = 1;
            self.shrink(0);
        }
    }

    fn repeat(&mut self, flags: u8, deadline: Instant) {
        (self.owed, self.tries, self.deadline) = (Some(flags), self.tries + 1, Some(deadline));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let keepalive = (self.state == State::Established).then(|| self.last_sent + KEEPALIVE);
        [self.deadline, self.sender.deadline, keepalive].into_iter().flatten().min()
    }

    /// Sends all that is due.
    pub fn transmit(
        &mut self,
        limit: usize,
        now: Instant,
        mut send: impl FnMut(&Header, Payload<'_>),
    ) {
        let mut has_sent = self.owed.is_some();
        if let Some(flags) = self.owed.take() {
            send(&self.signal(flags, limit), EMPTY);
        }
        if self.state == State::SynSent || self.has_ended() {
            return;
        }
        let mut header = self.header(limit);
        if header.window / 2 >= self.advertised.max(1) || self.advertised == 0 && header.window > 0
        {
            self.owed_acks = self.owed_acks.max(1);
            self.reopenings = if self.advertised == 0 { 3 } else { 0 };
        }
        let has_gap = self.receiver.early_segments() > 0;
        self.sender.transmit(now, |start, payload| {
            header.seq = start as u32;
            send(&header, payload);
            (has_sent, self.advertised) = (true, header.window);
            self.owed_acks *= u8::from(has_gap);
        });
        if self.flush_acks(limit, &mut send) || has_sent {
            self.last_sent = now;
        }
        // A 1.7 node would act on a FIN that overtook data.
        if self.is_closing && self.is_open() && self.sender.bytes.is_empty() {
            self.enter(State::FinWait, None, Some(now + self.sender.rtt.timeout()));
            send(&self.signal(FIN, limit), EMPTY);
        }
    }

    fn flush_acks(&mut self, limit: usize, send: &mut impl FnMut(&Header, Payload<'_>)) -> bool {
        let count = std::mem::take(&mut self.owed_acks);
        if count > 0 {
            let (header, sack) = (self.header(limit), sack::encode(&self.receiver.blocks()));
            (0..count).for_each(|_| send(&header, [&sack, &[]]));
            self.sacks_sent += if sack.is_empty() { 0 } else { count.into() };
            self.advertised = header.window;
        }
        count > 0
    }

    fn header(&self, limit: usize) -> Header {
        Header {
            flags: ACK,
            seq: self.sender.next as u32,
            ack: self.receiver.next as u32,
            window: self.receiver.window(limit),
            ..Header::new(Protocol::Stream, self.local, self.remote)
        }
    }

    fn signal(&mut self, flags: u8, limit: usize) -> Header {
        let usual = self.header(limit);
        let (seq, ack, window) = match (flags & !ACK, flags & ACK != 0) {
            (SYN, has_ack) => {
                self.advertised = usual.window;
                (
                    (self.sender.first - 1) as u32,
                    if has_ack { self.peer_first as u32 } else { 0 },
                    usual.window,
                )
            }
            (FIN, false) => (usual.seq, 0, 0),
            (FIN, true) => (usual.seq, self.peer_end.map_or(0, |end| end + 1) as u32, 0),
            _ => (0, 0, 0),
        };
        Header { flags, seq, ack, window, ..usual }
    }

    /// What has arrived, to be taken from the front, and what is to be sent, to be appended to.
    /// There is nowhere to append once the stream has ended or been closed.
    #[inline]
    pub fn queues(&mut self) -> (&mut VecDeque<u8>, Option<&mut VecDeque<u8>>) {
        let may_write = !self.is_closing && !self.has_ended();
        (&mut self.receiver.ready, may_write.then_some(&mut self.sender.bytes))
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        self.queues().1.into_iter().for_each(|queue| penstock_primitives::append(queue, bytes));
    }

    /// Bytes that have been written and not acknowledged.
    pub fn backlog(&self) -> usize {
        self.sender.bytes.len()
    }

    /// What has been written is delivered first.
    pub fn close(&mut self) {
        self.is_closing = true;
        if self.state == State::SynSent {
            self.abort();
        }
    }

    pub fn abort(&mut self) {
        self.fail(Failure::Reset, Some(RST));
    }

    /// The peer has lost all that it knew. Only a dial goes on.
    pub fn handle_restart(&mut self) {
        match self.state {
            State::SynSent => self.owed = Some(SYN),
            _ => self.abandon(),
        }
    }

    /// What has gone unanswered was lost with the old route, so it need not wait for its timeout.
    pub fn handle_new_route(&mut self) {
        match self.state {
            State::SynSent => self.owed = Some(SYN),
            State::FinWait => self.owed = Some(FIN),
            _ => self.sender.handle_new_route(),
        }
    }

    /// Ends it without a word to the peer, which has gone.
    pub fn abandon(&mut self) {
        self.fail(Failure::TimedOut, None);
    }

    fn fail(&mut self, failure: Failure, owed: Option<u8>) {
        if !self.has_ended() {
            self.failure = Some(failure);
            self.enter(State::Closed, owed, None);
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn failure(&self) -> Option<Failure> {
        self.failure
    }

    /// The peer's SYN or SYN+ACK has come.
    pub fn has_opened(&self) -> bool {
        self.peer_first != 0
    }

    fn is_open(&self) -> bool {
        matches!(self.state, State::SynRecv | State::Established | State::CloseWait)
    }

    /// Nothing more will arrive.
    pub fn has_ended(&self) -> bool {
        matches!(self.state, State::TimeWait | State::Closed)
    }

    /// Bytes acknowledged and bytes received.
    pub fn progress(&self) -> (u64, u64) {
        (self.sender.acked - self.sender.first, self.receiver.next - self.peer_first)
    }

    pub fn memory(&self) -> usize {
        self.sender.memory() + self.receiver.memory()
    }

    /// Gives back the memory that it is not using, if that is over `slack`.
    pub fn shrink(&mut self, slack: usize) {
        if self.memory() > 2 * (self.sender.bytes.len() + self.receiver.ready.len()) + slack {
            self.sender.shrink();
            self.receiver.ready.shrink_to_fit();
        }
    }
}
