//! What a command can ask.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{CredentialRequest, InviteRequest, PeerRequest, StoreRequest};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    /// Without a path, the exit reads the file that it read last.
    Reload(Option<PathBuf>),
    Peer(PeerRequest),
    Busiest,
    Invite(InviteRequest),
    Credential(CredentialRequest),
    Stop,
    Upgrade(UpgradeRequest),
    Store(StoreRequest),
    /// False takes work again.
    Drain(bool),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UpgradeRequest {
    pub program: PathBuf,
    /// Without one, the new program reads the file that the old one read last.
    pub config: Option<PathBuf>,
    pub drain: Duration,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Upgraded {
    pub version: String,
    pub control_pid: u32,
    pub data_plane_pid: Option<u32>,
    /// The longest that a packet can have waited. `None` if there was no data plane.
    pub pause_microseconds: Option<u64>,
}
