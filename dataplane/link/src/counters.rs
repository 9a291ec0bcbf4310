use penstock_pilot::node::Census;
use serde::{Deserialize, Serialize};

/// Totals since the data-plane process started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub shards: Vec<ShardCounters>,
    pub dns: DnsCounters,
    /// The name of the code that does ChaCha20-Poly1305.
    pub cipher: Option<String>,
    pub sandbox: Option<penstock_sandbox::Report>,
    /// The process that served before an upgrade still has streams.
    pub is_draining: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShardCounters {
    /// The core it is pinned to.
    pub core: Option<usize>,
    pub submissions: u64,
    /// Made while handling packets and timers, not while applying changes.
    pub allocations: u64,
    pub segmentation_fallbacks: u64,
    pub beacon_nodes: usize,
    pub pilot: Census,
    pub zero_copy_sends: u64,
    /// TCP connections, whichever end made them.
    pub connections: usize,
    pub half_tunnel_server: penstock_half_tunnel::Census,
    pub half_tunnel_client: Option<ClientCounters>,
    pub netbore: penstock_netbore::Census,
    pub aero: penstock_aero::Census,
    /// Of an exit whose egress is in user space.
    pub exit_nat: Option<penstock_nat::Census>,
    pub roles: Vec<(Role, RoleCounters)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ClientCounters {
    pub census: penstock_half_tunnel::Census,
    pub legs: usize,
    /// Why the latest leg to fail did.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    WireGuard,
    Forwarder,
    Beacon,
    Pilot,
    Http,
    HalfTunnelServer,
    HalfTunnelClient,
    Netbore,
    Aero,
}

impl Role {
    pub fn label(self) -> &'static str {
        match self {
            Self::WireGuard => "wireguard",
            Self::Forwarder => "forwarder",
            Self::Beacon => "beacon",
            Self::Pilot => "pilot",
            Self::Http => "http",
            Self::HalfTunnelServer => "half_tunnel_server",
            Self::HalfTunnelClient => "half_tunnel_client",
            Self::Netbore => "netbore",
            Self::Aero => "aero",
        }
    }
}

/// Packets and bytes are the ones carried inside the tunnel; "received" is from peers.
/// A forwarder counts whole frames, and "received" is from the client's side.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RoleCounters {
    pub received_packets: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub handshakes: u64,
    pub cookie_replies: u64,
    pub handed_over: u64,
    /// Legs that have taken the place of a lost one.
    pub resumes: u64,
    drops: Drops,
}

/// By reason.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Drops(Vec<u64>);

impl Default for Drops {
    fn default() -> Self {
        Self(vec![0; DropReason::ALL.len()])
    }
}

impl RoleCounters {
    pub fn count_drops(&mut self, reason: DropReason, packets: u64) {
        self.drops.0[reason as usize] += packets;
    }

    /// Packets for another shard, which has taken them or been too far behind.
    #[inline]
    pub fn count_handover(&mut self, is_taken: bool, packets: u64) {
        if is_taken {
            self.handed_over += packets;
        } else {
            self.count_drops(DropReason::HandoverFull, packets);
        }
    }

    pub fn add_drops(&mut self, other: &Self) {
        other.drops().for_each(|(reason, packets)| self.count_drops(reason, packets));
    }

    pub fn drops(&self) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL.iter().copied().zip(self.drops.0.iter().copied())
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DnsCounters {
    pub answered: u64,
    /// No resolver answered.
    pub failed: u64,
    /// Not a plain query, or over a limit.
    pub refused: u64,
    /// For a name or an address that the egress policy forbids.
    pub blocked: u64,
}

macro_rules! drop_reasons {
    ($($name:ident $label:literal)*) => {
        /// Why a packet was dropped. The labels appear in metrics; docs/metrics.md explains each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $($name),*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label),*
                }
            }
        }
    };
}

drop_reasons! {
    Malformed "malformed"
    BadMac "bad_mac"
    HandshakeRateLimited "handshake_rate_limited"
    HandshakeQueueFull "handshake_queue_full"
    BadHandshake "bad_handshake"
    UnknownPeer "unknown_peer"
    UnknownIndex "unknown_index"
    BadTag "bad_tag"
    Replay "replay"
    SpoofedSource "spoofed_source"
    NoRoute "no_route"
    NoEndpoint "no_endpoint"
    NoSession "no_session"
    TooLarge "too_large"
    EgressReserved "egress_reserved"
    EgressHost "egress_host"
    EgressClient "egress_client"
    EgressDenied "egress_denied"
    EgressPort "egress_port"
    EgressDomain "egress_domain"
    Unsupported "unsupported"
    UnknownFlow "unknown_flow"
    RateLimited "rate_limited"
    CohortRateLimited "cohort_rate_limited"
    QuotaExceeded "quota_exceeded"
    Expired "expired"
    UnknownChain "unknown_chain"
    SourceMismatch "src_mismatch"
    ExpiredLease "expired_lease"
    WrongSender "wrong_sender"
    IdInUse "id_in_use"
    TableFull "table_full"
    UnknownDestination "unknown_destination"
    BadVersion "bad_version"
    BadChecksum "bad_checksum"
    Plaintext "plaintext"
    Untrusted "untrusted"
    ClosedPort "closed_port"
    DriverBehind "driver_behind"
    BadFlags "bad_flags"
    BadRequest "bad_request"
    Unauthorized "unauthorized"
    TimedOut "timed_out"
    ConnectFailed "connect_failed"
    StreamOverflow "stream_overflow"
    HandoverFull "handover_full"
    SocketOverflow "socket_overflow"
    SendFailed "send_failed"
    TunWriteFailed "tun_write_failed"
}

#[cfg(test)]
mod tests {
    use super::DropReason;

    #[test]
    fn the_manual_explains_every_drop_reason() {
        let manual = include_str!("../../../docs/metrics.md");
        for reason in DropReason::ALL {
            assert!(manual.contains(&format!("| `{}` |", reason.label())), "{reason:?}");
        }
    }
}
