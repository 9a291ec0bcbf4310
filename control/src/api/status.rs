//! What `status --json` prints. Each role's part is in its own file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use penstock_link::{DnsCounters, RoleCounters, ShardCounters};
use serde::{Deserialize, Serialize};

use super::{
    AeroStatus, BeaconStatus, CoordinatorStatus, FleetStatus, HalfTunnelClientStatus,
    HalfTunnelServerStatus, NetboreStatus, NodeStatus, PilotNodeStatus, RegistryStatus,
    WireGuardStatus,
};

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub config: Option<PathBuf>,
    pub state_dir: PathBuf,
    pub uptime_seconds: u64,
    pub control_pid: u32,
    /// `None` while the data plane is being restarted, or if no role needs one.
    pub data_plane_pid: Option<u32>,
    pub data_plane_restarts: u64,
    pub roles: Vec<String>,
    pub wireguard: Option<WireGuardStatus>,
    pub coordinator: Option<CoordinatorStatus>,
    pub node: Option<NodeStatus>,
    pub registry: Option<RegistryStatus>,
    pub beacon: Option<BeaconStatus>,
    pub pilot_node: Option<PilotNodeStatus>,
    pub half_tunnel_server: Option<HalfTunnelServerStatus>,
    pub half_tunnel_client: Option<HalfTunnelClientStatus>,
    pub netbore: Option<NetboreStatus>,
    pub aero: Option<AeroStatus>,
    pub dns: DnsCounters,
    /// The code that does ChaCha20-Poly1305: `avx-512` or `aws-lc`.
    pub cipher: Option<String>,
    pub sandbox: Option<penstock_sandbox::Report>,
    /// The data plane from before an upgrade still has streams.
    #[serde(default)]
    pub draining: bool,
    /// `penstock drain` is in force.
    #[serde(default)]
    pub leaving: bool,
    pub fleet: Option<FleetStatus>,
    pub shards: Vec<ShardStatus>,
}

impl Status {
    pub fn has_data_plane(&self) -> bool {
        self.roles
            .iter()
            .any(|role| !["bibeam.coordinator", "pilot.registry"].contains(&role.as_str()))
    }

    pub fn is_ready(&self) -> bool {
        self.problems().is_empty()
    }

    /// None, if every shard has just answered, the store works, and a node or client has its server.
    pub fn problems(&self) -> Vec<&'static str> {
        let key_set = self.netbore.as_ref().and_then(|netbore| netbore.key_set.as_ref());
        let is_alone = |node: &NodeStatus| !node.coordinators.iter().any(|link| link.connected);
        let leaders = || self.fleet.iter().flat_map(|fleet| fleet.leaders.values());
        let problems = [
            ("it is being drained", self.leaving),
            ("a role has no leader in the fleet", leaders().any(Option::is_none)),
            ("the data plane is restarting", self.has_data_plane() && self.shards.is_empty()),
            (
                "the store is failing",
                self.coordinator.as_ref().is_some_and(|coordinator| !coordinator.ready)
                    || self.registry.as_ref().is_some_and(|registry| !registry.ready)
                    || self.netbore.as_ref().is_some_and(|netbore| !netbore.ready),
            ),
            (
                "the Netbore edge has not yet tried its jwks_url",
                key_set.is_some_and(|set| !set.tried),
            ),
            (
                "the Pilot node is not registered",
                self.pilot_node.as_ref().is_some_and(|node| !node.registered),
            ),
            (
                "the Half-Tunnel client has no session",
                self.half_tunnel_client.as_ref().is_some_and(|client| !client.connected),
            ),
            ("the BiBeam node has no coordinator", self.node.as_ref().is_some_and(is_alone)),
        ];
        problems.into_iter().filter_map(|(problem, holds)| holds.then_some(problem)).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct ShardStatus {
    pub core: Option<usize>,
    pub submissions: u64,
    pub allocations: u64,
    pub segmentation_fallbacks: u64,
    pub zero_copy_sends: u64,
    pub connections: usize,
    pub roles: BTreeMap<String, RoleStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct RoleStatus {
    pub received_packets: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub handshakes: u64,
    pub cookie_replies: u64,
    pub handed_over: u64,
    pub resumes: u64,
    pub drops: BTreeMap<String, u64>,
}

impl From<ShardCounters> for ShardStatus {
    fn from(shard: ShardCounters) -> Self {
        let roles =
            shard.roles.iter().map(|(role, counters)| (role.label().to_owned(), counters.into()));
        Self {
            core: shard.core,
            submissions: shard.submissions,
            allocations: shard.allocations,
            segmentation_fallbacks: shard.segmentation_fallbacks,
            zero_copy_sends: shard.zero_copy_sends,
            connections: shard.connections,
            roles: roles.collect(),
        }
    }
}

impl From<&RoleCounters> for RoleStatus {
    fn from(counters: &RoleCounters) -> Self {
        Self {
            received_packets: counters.received_packets,
            received_bytes: counters.received_bytes,
            sent_packets: counters.sent_packets,
            sent_bytes: counters.sent_bytes,
            handshakes: counters.handshakes,
            cookie_replies: counters.cookie_replies,
            handed_over: counters.handed_over,
            resumes: counters.resumes,
            drops: counters
                .drops()
                .map(|(reason, packets)| (reason.label().to_owned(), packets))
                .collect(),
        }
    }
}
