//! Readers of outside input that are otherwise private, for `fuzz/`.

pub use crate::acme::Zones;
pub use crate::api::decode as decode_request;
pub use crate::pilot::node::TrustMessage;
pub use crate::pilot::registry::{Authority, Directory, Envelope};
pub use crate::store::archive::read as read_archive;
pub use crate::store::{Draft, Records, Turn, Values};
pub use crate::wireguard::uapi::Setting;
