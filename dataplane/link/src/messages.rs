use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use penstock_bibeam::{Chain, Id};
use penstock_half_tunnel::ServerSettings;
use penstock_netbore as netbore;
use penstock_pilot::{NodeId, beacon};
use penstock_primitives::{Path, Tag};
use penstock_wireguard::{PresharedKey, PrivateKey, PublicKey};
use serde::{Deserialize, Serialize};

use crate::Counters;
use crate::web::{HalfTunnelClient, Http};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Each shard makes all the changes between two turns. Answered once every shard has.
    Apply(Vec<Change>),
    /// Copies of the files last attached as this resource, for a control that has restarted.
    Files(Resource),
    /// Some of the peers whose activity has changed; none when there are no more.
    /// `reset` first counts every peer as changed.
    Activity {
        reset: bool,
    },
    Counters,
    Stop,
    /// The resources that it has files for.
    Resources,
    /// The Netbore tunnel of each name, if it has one.
    Tunnels(Vec<String>),
    /// The agents that have come and gone since this was last asked.
    TunnelNotices,
    /// These two come with their ends of a [`succession`](crate::succession). The old process
    /// answers at once and takes no more requests; it then drains for so long, or serves on if that
    /// fails or control closes the link.
    Bequeath {
        drain: Duration,
    },
    /// The new one's first request. It reads none of its files until `TakeOver`, and ends if
    /// control goes before that.
    Inherit,
    TakeOver,
    /// Some of the Netbore names whose agents have come or gone; none when there are no more.
    /// `reset` first counts every agent that is connected.
    Presences {
        reset: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Activity(Vec<(PublicKey, Activity)>),
    Counters(Counters),
    Refused(String),
    Resources(Vec<Resource>),
    Tunnels(Vec<Option<netbore::Standing>>),
    TunnelNotices(Vec<netbore::Notice>),
    /// With the longest that a packet can have waited.
    TookOver(Duration),
    Presences(Vec<(String, Option<netbore::Presence>)>),
}

/// Control opens every file, so the data plane needs no privilege, and both hold copies, so
/// the port and the interface outlive either process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Resource {
    /// A data socket for each shard, then a handshake socket for each.
    WireGuardSockets,
    /// A queue for each shard.
    Tun,
    /// A UDP socket and a TCP listener.
    DnsSockets,
    /// A socket for each shard's relay frames, then one for each shard's other messages. With
    /// none, there is no beacon.
    BeaconSockets,
    /// The same for a Pilot node's frames.
    NodeSockets,
    /// Where a Pilot node's drivers connect.
    DriverListener,
    /// For each shard, a stream of [`frames`](crate::frames): its node's reports one way, and
    /// orders the other. Only the shard keeps it, so that each end sees the other go.
    NodeLinks,
    /// A TCP listener for each shard, or only for the first. With none, the address is let go.
    Listeners(SocketAddr),
    /// A [hatch](penstock_sandbox::hatch) behind which control serves HTTP. Each connection has
    /// a PROXY line of version 1, and then all that the visitor sends.
    ControlDoor,
    /// Two sockets for each shard, on which Aero's peer connections run. With none, there are none.
    WebRtcSockets,
    /// The socket of the process that keeps what Pilot peers send. Only the shard keeps it.
    Inbox,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    /// Takes the next `files` of those sent with the message, in place of any earlier ones.
    Attach {
        resource: Resource,
        files: usize,
    },
    Interface {
        private_key: Option<PrivateKey>,
        mtu: u16,
    },
    /// Without this, the interface is a plain one that passes whatever its peers may send.
    Exit(Exit),
    Resolvers(Vec<SocketAddr>),
    /// Peers, chains and tunnels that are not set between this and `EndSnapshot` are removed.
    BeginSnapshot,
    EndSnapshot,
    /// Adds a peer, or changes one without disturbing its sessions. `history` is read only for
    /// a peer that the data plane does not have.
    SetPeer {
        peer: Peer,
        history: Activity,
    },
    RemovePeer(PublicKey),
    /// Applies even if the peer was configured with this endpoint and has roamed since.
    SetEndpoint(PublicKey, Endpoint),
    /// What counts against a peer's quota from now on.
    SetUsage(PublicKey, u64),
    /// `None` removes the chain.
    SetChain(Id, Option<Chain>),
    /// Whether the forwarder has counters of its own.
    Forwarder(bool),
    /// The only addresses that packets from the interface may come from; empty allows any.
    Sources(Vec<IpAddr>),
    Beacon(beacon::Settings),
    /// Has the beacon tell this node that its registry has something for it.
    Notify(NodeId),
    /// Where the shards' own connections may go.
    Egress(Egress),
    Http(Http),
    HalfTunnelServer(Option<ServerSettings>),
    HalfTunnelClient(Option<Box<HalfTunnelClient>>),
    Netbore(Option<Box<netbore::Settings>>),
    /// By name. `None` deletes the tunnel.
    SetTunnel(String, Option<netbore::Reservation>),
    /// The name's newest agent at another edge. A snapshot covers these too.
    SetAgent(String, Option<netbore::Whereabouts>),
    Aero(Option<Box<penstock_aero::Settings>>),
}

/// Where a Pilot node keeps what it is sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inbox {
    pub directory: PathBuf,
    pub quota_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub public_key: PublicKey,
    pub preshared_key: PresharedKey,
    pub allowed_ips: Vec<IpNet>,
    /// Applied when it changes; in between, the peer roams.
    pub endpoint: Option<Endpoint>,
    pub persistent_keepalive_secs: Option<NonZeroU16>,
    pub limits: Limits,
    pub membership: Option<Box<Membership>>,
}

impl Peer {
    pub fn new(public_key: PublicKey) -> Self {
        Self {
            public_key,
            preshared_key: PresharedKey::default(),
            allowed_ips: Vec::new(),
            endpoint: None,
            persistent_keepalive_secs: None,
            limits: Limits::default(),
            membership: None,
        }
    }
}

/// What a peer has because it is in a BiBeam cohort.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub cohort: Id,
    /// It comes through forwarders, whose chain id takes room from its packets.
    pub is_relayed: bool,
    pub rates: CohortRates,
}

/// Each is for one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CohortRates {
    pub peer_packets_per_second: Option<u64>,
    /// For all the cohort's members together, on all shards.
    pub cohort_packets_per_second: Option<u64>,
    pub cohort_bytes_per_second: Option<u64>,
}

/// Bytes here are those of the packets inside the tunnel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    /// For each direction.
    pub bytes_per_second: Option<u64>,
    /// For both directions together.
    pub quota_bytes: Option<u64>,
    /// Since the Unix epoch.
    pub expires: Option<Duration>,
}

impl Limits {
    pub fn has_expired(&self, unix: Duration) -> bool {
        self.expires.is_some_and(|expires| unix >= expires)
    }

    pub fn is_exhausted_by(&self, used_bytes: u64) -> bool {
        self.quota_bytes.is_some_and(|quota| used_bytes >= quota)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    pub endpoint: Option<Endpoint>,
    /// Our address that the peer writes to.
    pub local_address: Option<IpAddr>,
    /// Since the Unix epoch.
    pub last_handshake: Option<Duration>,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// What counts against the quota.
    pub used_bytes: u64,
}

impl From<Activity> for penstock_wireguard::Activity {
    fn from(own: Activity) -> Self {
        Self {
            path: own.endpoint.map(|remote| Path { local: own.local_address, ..remote.into() }),
            last_handshake: own.last_handshake,
            received_bytes: own.received_bytes,
            sent_bytes: own.sent_bytes,
        }
    }
}

/// A socket address that keeps its IPv6 scope, which serde's form of one drops, and the chain
/// that leads on from there if it is a forwarder's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint(IpAddr, u16, u32, Option<[u8; 16]>);

impl From<Path> for Endpoint {
    fn from(Path { remote, tag, .. }: Path) -> Self {
        let scope = if let SocketAddr::V6(address) = remote { address.scope_id() } else { 0 };
        Self(remote.ip().to_canonical(), remote.port(), scope, tag.map(|tag| tag.0))
    }
}

impl From<Endpoint> for Path {
    fn from(Endpoint(address, port, scope, tag): Endpoint) -> Self {
        let remote = match address {
            IpAddr::V4(address) => (address, port).into(),
            IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, scope).into(),
        };
        Self { remote, local: None, tag: tag.map(Tag) }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Path::to(address).into()
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(endpoint: Endpoint) -> Self {
        Path::from(endpoint).remote
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    /// The interface's own addresses. Clients may reach port 53 of the first, and nothing else.
    pub gateways: Vec<IpAddr>,
    pub egress: Egress,
    /// With this, there is no interface, and clients' flows are carried on through sockets.
    pub nat: Option<penstock_nat::Settings>,
}

/// Where clients may send.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Egress {
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
    /// Empty allows every port.
    pub allow_ports: Vec<RangeInclusive<u16>>,
    pub deny_ports: Vec<RangeInclusive<u16>>,
    /// In lower case, and each with its subdomains. With none allowed, all are.
    pub allow_domains: Vec<String>,
    pub deny_domains: Vec<String>,
    /// DNS answers lose the addresses that are refused.
    pub filters_dns: bool,
    /// Addresses that the host delivers to itself.
    pub host: Vec<IpNet>,
    /// Addresses that belong to clients.
    pub clients: Vec<IpNet>,
}
