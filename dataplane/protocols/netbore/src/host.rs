use penstock_primitives::{Instant, Now};

/// An agent's or a viewer's. It may name another once it has been closed or released.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conn(pub u32);

/// Everything that an edge needs from outside: a shard, or a test. No call causes an event before
/// it has returned.
pub trait Host {
    fn now(&self) -> Now;
    /// Output that the kernel has not taken yet.
    fn backlog(&self, conn: Conn) -> usize;
    /// Input that has been read already may still come.
    fn pause(&mut self, conn: Conn, is_paused: bool);
    /// What it has is still sent. No event follows.
    fn close(&mut self, conn: Conn, ending: Ending);

    /// To be appended to.
    fn output(&mut self, viewer: Conn) -> &mut Vec<u8>;
    /// Gives it back to wait for its next request, which starts with `input`. No event follows.
    fn release(&mut self, viewer: Conn, input: Vec<u8>);

    /// One binary message, of which `fill` appends exactly `len` bytes.
    fn message(&mut self, agent: Conn, len: usize, fill: impl FnOnce(&mut Vec<u8>));
    fn text(&mut self, agent: Conn, text: &str);
    fn ping(&mut self, agent: Conn);
    /// Of any byte, a pong's included.
    fn last_heard(&self, agent: Conn) -> Instant;
    /// Ends the handshake's limits on time and length.
    fn settle(&mut self, agent: Conn);
    /// The other shard's edge is given the message that this one has just had. No event follows.
    fn move_agent(&mut self, agent: Conn, shard: u8);

    fn count(&mut self, reason: Dropped);
}

pub enum Event<'a> {
    /// From an agent.
    Text(&'a str),
    Binary(&'a [u8]),
    /// From a viewer.
    Data(&'a [u8]),
    /// Its backlog has shrunk.
    Sent,
    /// A viewer has no more to send.
    Finished,
    /// It is gone, and is not to be named again.
    Closed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Orderly,
    /// The other end is to see that it has not had everything.
    Cut,
    /// A WebSocket's close code.
    Code(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dropped {
    BadHandshake,
    Unauthorized,
    NameInUse,
    /// A frame or a response.
    Malformed,
    BadRequest,
    UnknownName,
    NoAgent,
    Full,
    TimedOut,
    /// A stream beyond its credit, or whose viewer holds up the others.
    Overflow,
}

/// Body chunks and their bytes; "received" is from agents.
#[derive(Clone, Copy, Debug, Default, derive_more::Add)]
pub struct Traffic {
    pub received_packets: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
}
