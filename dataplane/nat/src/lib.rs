//! Ends guests' TCP, UDP and ICMP echo, and carries each flow on through an ordinary socket.
//!
//! [`Nat`] works on IP packets. A guest that speaks Ethernet has a [`Lan`] in front of it.
#![forbid(unsafe_code)]

mod buffer;
mod datagrams;
mod guest;
mod host;
pub mod lan;
pub mod limits;
mod nat;
mod ranges;
mod reassembly;
mod tcp;

pub use guest::Key as FlowKey;
pub use host::{Arrival, Dropped, FlowId, GuestId, Host, Kind, Link, Readiness, Refusal};
pub use lan::Lan;
pub use nat::{Census, Nat, Settings};
