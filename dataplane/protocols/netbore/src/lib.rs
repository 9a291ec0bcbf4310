//! Netbore, with no I/O and no clock. docs/netbore-protocol.md has our extensions.
#![forbid(unsafe_code)]

pub mod body;
mod edge;
pub mod frame;
pub mod handshake;
pub mod head;
pub mod hop;
mod host;
pub mod limits;
pub mod name;
mod request;
mod response;
mod settings;
pub mod token;

pub use edge::{Claim, Edge, MOVED_AWAY, SpentToken, Ticket};
pub use host::{Conn, Dropped, Ending, Event, Host, Traffic};
pub use settings::{Census, Notice, Presence, Reservation, Settings, Standing, State, Whereabouts};
