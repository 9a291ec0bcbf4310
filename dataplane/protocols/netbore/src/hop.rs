//! What one edge says to another before it passes on a viewer's connection.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use penstock_websocket::http::{Refusal, Request};
use penstock_websocket::proxy::Visitor;
use serde::{Deserialize, Serialize};

/// Asked for in TLS. No public authority can vouch for it, and no route can have it.
pub const HOST: &str = "netbore-hop.invalid";
pub const PATH: &str = "/tunnels/hop";
/// The whole answer. What follows it is the viewer's.
pub const WELCOME: &[u8] = b"HTTP/1.1 200 OK\r\n\r\n";
pub const FORGED: Refusal = Refusal { status: 403, text: "this is for the fleet's own edges" };

const VIEWER: &str = "Netbore-Viewer";
const PROXY: &str = "Netbore-Proxy";

/// What the edges of a fleet know of each other.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Fleet {
    pub token: String,
    /// The one that each shows for [`HOST`], in DER.
    pub certificate: Vec<u8>,
    /// The others' listeners.
    pub edges: Vec<SocketAddr>,
}

impl fmt::Debug for Fleet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fleet").field("edges", &self.edges).finish_non_exhaustive()
    }
}

impl Fleet {
    pub fn preface(&self, Visitor { address, proxy }: Visitor) -> String {
        let proxy = proxy.map(|proxy| format!("{PROXY}: {proxy}\r\n")).unwrap_or_default();
        format!(
            "POST {PATH} HTTP/1.1\r\nHost: {HOST}\r\nAuthorization: Bearer {}\r\n\
             {VIEWER}: {address}\r\n{proxy}\r\n",
            self.token
        )
    }

    /// The viewer that a preface vouches for, if it is from one of the fleet.
    pub fn check(&self, request: &Request<'_>) -> Option<Visitor> {
        verify_slices_are_equal(request.bearer()?.as_bytes(), self.token.as_bytes()).ok()?;
        let proxy = request.header(PROXY).map(str::parse::<IpAddr>).transpose().ok()?;
        Some(Visitor { address: request.header(VIEWER)?.parse().ok()?, proxy })
    }
}
