//! Requests, and the answers that `--json` prints.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;
use penstock_link::{Activity, DnsCounters, Limits, Peer, RoleCounters, ShardCounters};
use penstock_wireguard::PublicKey;
use penstock_wireguard::limits::REJECT_AFTER_TIME;
use serde::{Deserialize, Serialize};

use super::{
    BeaconStatus, CoordinatorStatus, CredentialRequest, HalfTunnelClientStatus,
    HalfTunnelServerStatus, InviteRequest, NetboreStatus, NodeStatus, PilotNodeStatus,
    RegistryStatus,
};
use crate::config::{Config, ExitEgress};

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
    Store(super::StoreRequest),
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerRequest {
    List,
    Add { name: String, public_key: Option<PublicKey>, limits: Limits },
    Set { name: String, limits: LimitChanges, reset_usage: bool },
    Remove { name: String },
}

impl PeerRequest {
    pub(crate) fn check_role(&self, config: &Config) -> anyhow::Result<()> {
        anyhow::ensure!(
            config.is_exit() || !matches!(self, Self::Add { .. } | Self::Set { .. }),
            "there is no WireGuard exit here; add a [wireguard] table to the config file, or see `penstock invite`"
        );
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Update<T> {
    #[default]
    Keep,
    Clear,
    Set(T),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LimitChanges {
    pub bytes_per_second: Update<u64>,
    pub quota_bytes: Update<u64>,
    pub expires: Update<Duration>,
}

impl LimitChanges {
    pub fn apply_to(self, limits: &mut Limits) {
        fn apply<T>(update: Update<T>, limit: &mut Option<T>) {
            match update {
                Update::Keep => {}
                Update::Clear => *limit = None,
                Update::Set(value) => *limit = Some(value),
            }
        }
        apply(self.bytes_per_second, &mut limits.bytes_per_second);
        apply(self.quota_bytes, &mut limits.quota_bytes);
        apply(self.expires, &mut limits.expires);
    }
}

#[derive(Serialize, Deserialize)]
pub struct AddedPeer {
    pub name: String,
    pub public_key: PublicKey,
    pub addresses: Vec<IpNet>,
    /// The wg-quick file. Its private key exists nowhere else.
    pub file: String,
    pub warning: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Store,
    File,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerState {
    /// Its latest session is still valid.
    Connected,
    Idle,
    OverQuota,
    Expired,
}

impl PeerState {
    pub const ALL: [Self; 4] = [Self::Connected, Self::Idle, Self::OverQuota, Self::Expired];

    pub(crate) fn of(peer: &Peer, activity: &Activity, unix: Duration) -> Self {
        if peer.limits.has_expired(unix) {
            Self::Expired
        } else if peer.limits.is_exhausted_by(activity.used_bytes) {
            Self::OverQuota
        } else if activity.last_handshake.is_some_and(|at| unix < at + REJECT_AFTER_TIME) {
            Self::Connected
        } else {
            Self::Idle
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::Idle => "idle",
            Self::OverQuota => "over_quota",
            Self::Expired => "expired",
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub public_key: PublicKey,
    pub addresses: Vec<IpNet>,
    pub origin: Origin,
    pub state: PeerState,
    pub endpoint: Option<SocketAddr>,
    pub last_handshake: Option<Timestamp>,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    pub used_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub bytes_per_second: Option<u64>,
    pub expires: Option<Timestamp>,
}

impl PeerStatus {
    pub(crate) fn new(name: &str, origin: Origin, peer: &Peer, activity: &Activity) -> Self {
        let timestamp =
            |unix: Duration| Timestamp::from_second(unix.as_secs().try_into().ok()?).ok();
        Self {
            name: name.to_owned(),
            public_key: peer.public_key,
            addresses: peer.allowed_ips.clone(),
            origin,
            state: PeerState::of(peer, activity, penstock_ring::now().unix),
            endpoint: activity.endpoint.map(Into::into),
            last_handshake: activity.last_handshake.and_then(timestamp),
            received_bytes: activity.received_bytes,
            sent_bytes: activity.sent_bytes,
            used_bytes: activity.used_bytes,
            quota_bytes: peer.limits.quota_bytes,
            bytes_per_second: peer.limits.bytes_per_second,
            expires: peer.limits.expires.and_then(timestamp),
        }
    }
}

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
    pub aero: Option<super::AeroStatus>,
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
    pub fleet: Option<super::FleetStatus>,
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
pub struct WireGuardStatus {
    pub egress: ExitEgress,
    /// With the egress in user space.
    pub nat: Option<penstock_nat::Census>,
    pub interface: String,
    pub listen: SocketAddr,
    pub public_key: PublicKey,
    pub addresses: Vec<IpNet>,
    pub peers: BTreeMap<PeerState, usize>,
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
        let ShardCounters {
            core,
            submissions,
            allocations,
            segmentation_fallbacks,
            zero_copy_sends,
            connections,
            roles,
            ..
        } = shard;
        let roles = roles
            .iter()
            .map(|(role, counters)| (role.label().to_owned(), counters.into()))
            .collect();
        Self {
            core,
            submissions,
            allocations,
            segmentation_fallbacks,
            zero_copy_sends,
            connections,
            roles,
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
