use std::net::SocketAddr;

use penstock_primitives::Path;

use crate::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Malformed,
    /// Not from the endpoint of the id that it names, or a sync that is not from a peer.
    WrongSender,
    /// A discover for an id whose endpoint is still heard from.
    IdInUse,
    TableFull,
    UnknownDestination,
    RateLimited,
}

/// Everything a [`Beacon`](super::Beacon) needs from outside: a shard, or a test.
pub trait Host {
    fn send(&mut self, path: Path, datagram: &[u8]);

    /// Sends this `range` of the bytes given to `handle_datagrams`, as frames of `stride` bytes
    /// that each lose their first `skip`.
    fn relay(
        &mut self,
        sender: NodeId,
        path: Path,
        range: std::ops::Range<usize>,
        stride: usize,
        skip: usize,
    );

    /// A datagram for `handle_datagrams` on another shard. It is never a relay frame.
    fn hand_over(&mut self, shard: u8, datagram: &[u8], path: Path);

    /// News for `learn` on every other shard.
    fn share(&mut self, news: News<'_>);

    fn refuse(&mut self, refusal: Refusal, datagrams: usize);
}

/// If a shard misses any, the next discover or sync brings it again.
#[derive(Clone, Copy)]
pub enum News<'a> {
    Node(NodeId, Path),
    /// A peer's whole list.
    Peer(SocketAddr, &'a [[u8; 4]]),
}
