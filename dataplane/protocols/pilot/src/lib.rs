//! Pilot, with no I/O and no clock.
//!
//! It has two state machines, each with its own `Host` and limits: [`beacon`] and [`node`]. In a
//! node, a [`tunnel`] to each peer carries [`packet`]s, which are datagrams or parts of a `stream`.
//! A stream ends at one of the [`services`], or at a local program on the [`driver`] socket.
#![forbid(unsafe_code)]

mod address;
pub mod beacon;
pub mod driver;
pub mod keys;
pub mod node;
pub mod packet;
mod reader;
pub mod services;
mod stream;
pub mod tunnel;

pub use address::{Address, InvalidAddress, NodeId, Socket};
pub use reader::Reader;
