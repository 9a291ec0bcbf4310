//! BiBeam's requests, and the answers that `--json` prints.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use penstock_bibeam::{Code, Moment, VerifyingKey};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum InviteRequest {
    Issue(InviteTerms),
    List,
    Revoke { id: String },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct InviteTerms {
    pub uses: u32,
    /// Since the Unix epoch.
    pub expires: Option<Duration>,
    /// It lets in exits and forwarders too.
    pub node: bool,
}

#[derive(Serialize, Deserialize)]
pub struct InviteStatus {
    pub id: String,
    pub issued_at: Moment,
    pub expires_at: Option<Moment>,
    pub uses: u32,
    pub uses_left: u32,
    pub node: bool,
    pub revoked: bool,
    /// The key that signed it is no longer trusted.
    #[serde(default)]
    pub void: bool,
}

#[derive(Serialize, Deserialize)]
pub struct NewInvite {
    /// All that `penstock join` or a node needs. The ledger cannot make it again.
    pub link: String,
    /// BiBeam's own text form, for other clients.
    pub invite: String,
    pub coordinator: String,
    #[serde(flatten)]
    pub status: InviteStatus,
    pub warning: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CoordinatorStatus {
    pub listen: Option<SocketAddr>,
    pub key: Option<VerifyingKey>,
    pub ready: bool,
    pub floor: usize,
    pub development: bool,
    /// Clients, whether or not they are in a cohort.
    pub registered: usize,
    pub waiting: usize,
    /// Those that have not been sent back to the gate, and their members.
    pub cohorts: usize,
    pub members: usize,
    pub event_sockets: usize,
    pub nodes: Vec<NodeSummary>,
    pub refusals: BTreeMap<Code, u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NodeSummary {
    pub identity: Option<VerifyingKey>,
    pub address: SocketAddr,
    pub region: String,
    pub exit: bool,
    pub forwarder: bool,
    /// It has been heard from lately, and has its event socket open.
    pub alive: bool,
    pub addresses_in_use: usize,
}

#[derive(Serialize, Deserialize)]
pub struct NodeStatus {
    pub identity: VerifyingKey,
    pub exit: bool,
    pub forwarder: bool,
    pub listen: Option<SocketAddr>,
    pub coordinators: Vec<CoordinatorLink>,
    pub cohorts: usize,
    pub sessions: usize,
    pub chains: usize,
    pub rotations: u64,
    pub reconnects: u64,
    pub refusals: BTreeMap<String, u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct CoordinatorLink {
    pub url: String,
    pub connected: bool,
    pub error: Option<String>,
}
