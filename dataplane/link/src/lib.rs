//! What control and the data plane say to each other, and the socket they say it on.
//!
//! The data plane opens with a [`Greeting`], then answers each [`Request`] with one [`Reply`].
//! Any change to these types needs a new [`VERSION`].
#![forbid(unsafe_code)]

mod connection;
mod counters;
pub mod frames;
mod messages;
pub mod succession;
pub mod web;

pub use connection::{Connection, Greeting, LinkError, VERSION, is_own_user};
pub use counters::{
    ClientCounters, Counters, DnsCounters, DropReason, Role, RoleCounters, ShardCounters,
};
pub use messages::{
    Activity, Change, CohortRates, Egress, Endpoint, Exit, Inbox, Limits, Membership, Peer, Reply,
    Request, Resource,
};

/// One resource's files for this many shards fit in a message (`SCM_MAX_FD` is 253).
pub const MAX_SHARDS: usize = 64;
pub const MAX_PEERS: usize = 1 << 20;
/// Peers in one message, which bounds how long a shard is kept from its packets.
pub const PEERS_PER_MESSAGE: usize = 256;

/// How a data plane uses the processor, for as long as it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Processor {
    /// Each shard to a core.
    pub pin: bool,
    /// For ChaCha20-Poly1305, where the processor has it.
    pub avx512: bool,
    /// A shard that has had input lately looks for more without sleeping.
    pub busy_poll: bool,
}

impl Processor {
    /// For a data plane that shares its host.
    pub const MODEST: Self = Self { pin: false, avx512: true, busy_poll: false };

    /// As `penstock wg` and the data plane's own command take them.
    pub fn flags(self) -> impl Iterator<Item = &'static str> {
        let flags =
            [(self.pin, "--pin"), (!self.avx512, "--no-avx512"), (self.busy_poll, "--busy-poll")];
        flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag))
    }
}
