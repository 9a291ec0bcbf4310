//! The control process. It decides and remembers, and never touches tunnel traffic.
//!
//! Its state lives on the main thread, which may block on the store or the data plane. Sockets
//! are served by tasks on a second thread, which reach that state through a channel.
#![forbid(unsafe_code)]

mod acme;
mod admin;
pub mod api;
pub mod appliance;
mod backoff;
pub mod bibeam;
pub mod config;
pub mod host;
pub mod live;
mod metrics;
mod netbore;
pub mod notify;
pub mod parsers;
mod pilot;
pub mod runtime;
mod socket_file;
mod store;
pub mod supervisor;
pub mod tls;
mod upgrade;
mod visitors;
pub mod web;
pub mod wireguard;

pub use backoff::Backoff;
pub use pilot::inbox::INBOX_COMMAND;
pub use pilot::registry::MAX_PER_SOURCE as MAX_REGISTRY_SOCKETS_PER_SOURCE;
pub use supervisor::DATA_PLANE_COMMAND;
pub use upgrade::INHERIT_FLAG;
