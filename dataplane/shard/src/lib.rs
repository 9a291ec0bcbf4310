//! The data-plane process: one thread that answers control, and a pinned thread for each shard.
#![forbid(unsafe_code)]

mod account;
mod beacon;
mod bibeam;
mod cohort;
mod commons;
mod confinement;
mod dns;
mod egress;
mod entropy;
mod faults;
mod mailbox;
mod names;
mod nat;
mod net;
mod pilot;
mod process;
mod relay;
mod shard;
mod shards;
mod sockets;
mod web;
mod wireguard;

pub use commons::SPARE_FILES;
pub use dns::MAX_DNS_SOCKETS;
pub use names::{RESOLVER_COMMAND, run_resolver};
pub use process::{Options, run};

/// Readers of outside input that are otherwise private, for `fuzz/`.
pub mod parsers {
    pub use crate::dns::{filter, message};
    pub use crate::egress::Policy;
}
