use std::time::Duration;

/// Of a frame, whether it has a body's bytes or a head's JSON.
pub const MAX_PAYLOAD_LEN: usize = 64 << 10;
pub const MAX_HANDSHAKE_LEN: usize = 16 << 10;
pub const MAX_MESSAGE_LEN: usize = 1 << 20;
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Values in a head, and names in its `Connection`.
pub const MAX_FIELDS: usize = 1024;
pub const MAX_CONNECTION_NAMES: usize = 32;
pub const MAX_FIELD_NAME_LEN: usize = 256;

/// What an agent that negotiates nothing can take.
pub const M1_STREAMS: u32 = 32;
pub const MAX_STREAMS: u32 = 16_384;
/// Viewers that wait on one tunnel, and for how long a stream.
pub const MAX_WAITING: usize = 4096;
pub const STREAM_WAIT: Duration = Duration::from_secs(5);

/// With credit, a stream starts with the first, and then has its share of the second.
pub const FIRST_WINDOW: u32 = 256 << 10;
pub const TUNNEL_WINDOW: usize = 64 << 20;
/// Without credit, one slow viewer may keep the others waiting for this long. Each byte earns it
/// some of that back, so it is cut if it reads under 1 MB/s, or needs longer for one burst.
pub const HOLD_UP: Duration = Duration::from_secs(1);
pub const HOLD_UP_PER_BYTE: Duration = Duration::from_micros(1);
/// An agent is given bodies while it is less than this behind, so that heads get ahead.
pub const LINK_WINDOW: usize = 256 << 10;
/// Beyond this it is given no new request either.
pub const MAX_LINK_BACKLOG: usize = 4 << 20;
/// What is owed to it all the same can take it this far, and then it is cut off.
pub const DEAF_BACKLOG: usize = 16 << 20;
/// A viewer is not read while this much of its body has to wait. If it is so much of further
/// requests, they are dropped, and the connection ends after this one.
pub const MAX_HELD_LEN: usize = 128 << 10;
/// Of a chunk's size with its extensions, or of all trailers.
pub const MAX_CHUNK_LINE_LEN: usize = 16 << 10;

/// For an agent to answer a ping, when another has come with a token for its tunnel.
pub const CONTEST: Duration = Duration::from_secs(3);
pub const CLOCK_SKEW_SECS: u64 = 60;
/// On a shard: tunnels beyond which a token from elsewhere makes none, and used tokens that live.
pub const MAX_TUNNELS: usize = 1 << 20;
pub const MAX_SPENT: usize = 1 << 22;
/// That wait for control to fetch them.
pub const MAX_NOTICES: usize = 16_384;

/// At an upgrade: how long a viewer waits for its tunnel's agent to come over, and after how long
/// one that cannot hold two links has its old one cut for that.
pub const MOVE_WAIT: Duration = Duration::from_secs(15);
pub const MOVE_PATIENCE: Duration = Duration::from_secs(5);

/// An agent that is to leave serves for this long still, while other edges hear of its successor.
/// It then goes at the first look that finds it idle.
pub const LEAVE_AFTER: Duration = Duration::from_secs(3);
pub const LEAVE_CHECK: Duration = Duration::from_millis(200);
/// A token of ours that is this new may be for a tunnel that another edge has only just made.
pub const NEWS_SECS: u64 = 10;
/// For another edge to take a hop's connection, and then to welcome it.
pub const HOP_DIAL_TIMEOUT: Duration = Duration::from_secs(3);
pub const HOP_ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// One end of a hop is not read while the other is this far behind.
pub const HOP_WINDOW: usize = 256 << 10;
