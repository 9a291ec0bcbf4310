use std::time::Duration;

use crate::wire::{HEADER_LEN, TAG_LEN};

pub const MAX_MESSAGE_LEN: usize = HEADER_LEN + u16::MAX as usize + TAG_LEN;
/// The most that deployed peers send, and all that a v1.0.12 client can take.
pub const USUAL_PAYLOAD: u16 = 32 << 10;
pub const SAFE_PAYLOAD: u16 = 1024;

/// On a shard, in a session, and in each of its directions.
pub const MAX_SESSIONS: usize = 1 << 16;
pub const MAX_STREAMS: usize = 8192;
pub const MAX_LEGS: u8 = 8;

/// A leg is given data while it is less than this behind, so that other packets get ahead.
pub const LEG_WINDOW: usize = 256 << 10;
/// Beyond this it is given nothing at all.
pub const MAX_LEG_BACKLOG: usize = 4 << 20;
/// What one stream sends before the next has its turn.
pub const QUANTUM: usize = 64 << 10;
/// A socket is not read while its stream has this much that it could not send.
pub const MAX_UNSENT: usize = 512 << 10;

/// A stream's credit is its share of the session's, within these. It bounds the replay buffer too.
pub const MIN_WINDOW: usize = 128 << 10;
pub const MAX_WINDOW: usize = 4 << 20;
pub const SESSION_WINDOW: usize = 64 << 20;
/// Packets of a stream that are not acknowledged, or that wait for an earlier one.
pub const MAX_PACKETS: usize = 8192;
/// Received bytes that are acknowledged at once, and not at the next tick.
pub const ACK_AFTER: u64 = 128 << 10;

/// With no credit, a socket this far behind stops its leg. If it then takes nothing for so long,
/// its stream ends: a deployed client gives up a session whose leg is stopped for 10 s.
pub const MAX_SOCKET_BACKLOG: usize = 4 << 20;
pub const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// For a packet that later ones have overtaken, which such a peer will not send again.
pub const GAP_TIMEOUT: Duration = Duration::from_secs(30);
/// For credit to send what a broken socket has left. The abort then goes without it.
pub const ABORT_TIMEOUT: Duration = Duration::from_secs(30);
/// A deployed client can miss a reply that comes sooner after its open.
pub const FIRST_REPLY_AFTER: Duration = Duration::from_millis(5);

/// For the second leg.
pub const PAIRING_TIMEOUT: Duration = Duration::from_secs(15);
/// For a session to come from the old process of an upgrade.
pub const MOVE_TIMEOUT: Duration = Duration::from_secs(3);
/// Between a busy session's chores.
pub const TICK: Duration = Duration::from_millis(500);
