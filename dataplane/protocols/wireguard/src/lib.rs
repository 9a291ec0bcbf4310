//! WireGuard, as a state machine that does no I/O and reads no clock.
//!
//! A [`Device`] is one shard's part of an interface. It reaches the world through a [`Host`].
#![forbid(unsafe_code)]

mod cookie;
mod device;
mod gate;
mod host;
mod ids;
mod keys;
pub mod limits;
mod noise;
mod peer;
mod session;
#[cfg(test)]
mod tests;
mod timers;
pub mod wire;

pub use device::{Device, PeerSettings, Seeds};
pub use host::{Event, Host, Refusal};
pub use ids::PeerId;
pub use keys::{InvalidKey, PresharedKey, PrivateKey, PublicKey};
pub use noise::Initiation;
pub use peer::{Activity, Live};
