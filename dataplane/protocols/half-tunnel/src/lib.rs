//! Half-Tunnel, with no I/O and no clock. docs/half-tunnel-protocol.md has our extension.
#![forbid(unsafe_code)]

mod client;
mod host;
pub mod keys;
pub mod limits;
mod server;
mod session;
mod sessions;
pub mod socks;
pub mod wire;

pub use client::{Client, ClientSettings, Encryption, Front, Standing};
pub use host::{Conn, Direction, Ending, Event, Failure, Host, Refusal, Traffic};
pub use server::{Server, ServerSettings, Ticket};
pub use session::{Departure, MovedSession, MovedStream};
pub use sessions::Census;

/// The WebSocket subprotocol by which our two ends know each other.
pub const EXTENSION: &str = "half-tunnel.penstock.1";
