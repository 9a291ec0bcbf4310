//! What the shards serve and dial over TCP.

use std::net::SocketAddr;

use ipnet::IpNet;
use penstock_half_tunnel::{ClientSettings, Front};
use penstock_tls::{Identity, Trust};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Http {
    pub sites: Vec<Site>,
    pub visitors: Visitors,
}

/// Who is taken to be at the other end of a connection, and how many each may have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Visitors {
    pub trusted_proxies: Vec<IpNet>,
    /// Their connections begin with the PROXY protocol.
    pub has_proxy_protocol: bool,
    pub forwarded_header: String,
    pub connections_per_ip: u32,
}

/// All that is on one address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub address: SocketAddr,
    /// By host name. With none, it has no TLS.
    pub identities: Vec<(Option<String>, Identity)>,
    pub routes: Vec<Route>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    /// `*.` stands for one label. `None` is any host. The closest host that has the path is taken.
    pub host: Option<String>,
    /// Empty is any that no other route of the host has.
    pub path: String,
    pub service: Service,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Service {
    Echo,
    HalfTunnelUpstream,
    HalfTunnelDownstream,
    NetboreAgent,
    NetboreViewer,
    Aero,
    /// Passed to [`Resource::ControlDoor`](crate::Resource::ControlDoor).
    Control,
    /// Another edge, with a viewer.
    NetboreHop,
}

/// A WebSocket to dial.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Remote {
    pub host: String,
    pub port: u16,
    pub authority: String,
    /// The path and the query, which may hold a secret.
    pub target: String,
    /// `None` without TLS.
    pub trust: Option<Trust>,
}

impl std::fmt::Debug for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.authority)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HalfTunnelClient {
    pub settings: ClientSettings,
    /// Upstream, then downstream.
    pub legs: [Remote; 2],
    /// Its secret is not in the URLs, so it shows a token.
    pub shows_token: bool,
    pub fronts: Vec<(SocketAddr, Front)>,
}
