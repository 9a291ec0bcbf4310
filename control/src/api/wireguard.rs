//! WireGuard's requests, and the answers that `--json` prints.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;
use penstock_link::{Activity, Limits, Peer};
use penstock_wireguard::PublicKey;
use penstock_wireguard::limits::REJECT_AFTER_TIME;
use serde::{Deserialize, Serialize};

use crate::config::{Config, ExitEgress};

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
