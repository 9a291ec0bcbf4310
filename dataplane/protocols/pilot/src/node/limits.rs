use std::time::Duration;

use crate::beacon::wire::RELAY_HEADER_LEN;
use crate::tunnel::wire::SEALED_OVERHEAD;

/// The most in one packet that a UDP datagram holds once it is sealed and relayed.
pub const MAX_PAYLOAD: usize = 65_507 - SEALED_OVERHEAD - RELAY_HEADER_LEN;
pub const DEFAULT_MSS: u16 = crate::stream::limits::USUAL_MSS as u16;
/// Real nodes have been seen to take 9000.
pub const MSS_RANGE: std::ops::RangeInclusive<u16> = 512..=9000;

/// Streams on a shard, and with one peer, counting those that closed within the last 10 s.
pub const MAX_STREAMS: usize = 1 << 18;
pub const MAX_STREAMS_PER_PEER: usize = 1 << 14;
/// What a stream holds in each direction, and what it does while memory is short.
pub const WINDOW: usize = 2 << 20;
pub const SMALL_WINDOW: usize = 16 << 10;
/// Memory is short beyond these. At twice as much, a stream that grows is reset.
pub const MEMORY: usize = 512 << 20;
pub const MEMORY_PER_PEER: usize = 64 << 20;
/// A subscriber this far behind is reset, so that it knows it has missed events.
pub const MAX_SUBSCRIBER_BACKLOG: usize = 32 << 20;
pub const MAX_TRUST_MESSAGE_LEN: usize = 8 << 10;

/// For a stream of one of our services, or a closed one, on which nothing moves.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// For a full stream whose peer takes nothing, while that stops its driver's other work.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// For a trust message, and for the secure channel's handshake.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For a trust message of ours, which can go through the registry instead.
pub const DELIVERY_TIMEOUT: Duration = Duration::from_secs(4);
/// For the word that a datagram has been sent. A tunnel fails within 30 s.
pub const CONFIRM_TIMEOUT: Duration = Duration::from_secs(35);

pub const MAX_DRIVERS: usize = 4096;
/// A driver is given stream data while its socket is less than this behind.
pub const DRIVER_WINDOW: usize = 256 << 10;
/// Beyond this it is given no datagrams or new streams, and its requests wait.
pub const MAX_DRIVER_BACKLOG: usize = 4 << 20;
/// Its requests wait too while it has this many unanswered. At twice as many they are refused.
pub const MAX_REQUESTS: usize = 64;
/// Peers and streams that Info lists, from each shard.
pub const MAX_ROWS: usize = 1000;
