//! What control tells an edge, and what it can ask of one.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::hop::Fleet;
use crate::token::Key;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// In lower case, with no final dot.
    pub domain: String,
    pub keys: Vec<Key>,
    /// What tokens that are not our own must have.
    pub issuer: Option<String>,
    pub audience: Option<String>,
    /// Otherwise a used token can bind its own tunnel again.
    pub is_single_use: bool,
    pub grace: Duration,
    /// How long a viewer waits for a tunnel that is pending or down. With zero, it gets 502.
    pub agent_wait: Duration,
    /// For an agent with credit. Any other has at most 32.
    pub max_streams: u32,
    /// The most of a body that waits for one viewer.
    pub stream_window: u32,
    pub max_request_body: Option<u64>,
    pub stream_idle_timeout: Duration,
    pub websocket_idle_timeout: Duration,
    /// Agents are asked for three heartbeats in this time.
    pub heartbeat_timeout: Duration,
    /// `None` for an edge that is alone.
    pub fleet: Option<Fleet>,
    /// It takes no agent, and sends those that it has to other edges.
    pub is_draining: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            domain: String::new(),
            keys: Vec::new(),
            issuer: None,
            audience: None,
            is_single_use: false,
            grace: Duration::from_secs(30),
            agent_wait: Duration::ZERO,
            max_streams: 1024,
            stream_window: 1 << 20,
            max_request_body: None,
            stream_idle_timeout: Duration::from_secs(60),
            websocket_idle_timeout: Duration::from_secs(3600),
            heartbeat_timeout: Duration::from_secs(45),
            fleet: None,
            is_draining: false,
        }
    }
}

/// A name that control has given out. Our own tokens hold only while it stands, and taking it
/// away, or giving the name another id, closes the tunnel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reservation {
    pub id: String,
    /// The `jti` of the one recreate token that has not been retired.
    pub recreate_id: String,
    /// An edge that has not seen it then takes it to be down, and not pending.
    pub has_connected: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum State {
    Pending,
    Active,
    Down,
}

/// A name's tunnel, whether it was reserved or bound with a token from elsewhere.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub id: String,
    pub state: State,
    /// It is active, or within its grace.
    pub is_held: bool,
}

/// An agent has come or gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub name: String,
    pub id: String,
    /// Why it went, in our own words.
    pub departure: Option<String>,
}

/// An agent that is connected, as its edge tells the others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    /// Its tunnel's.
    pub id: String,
    /// Since the Unix epoch. It says which of two agents is the newer.
    pub since_ms: u64,
}

/// An agent at another edge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Whereabouts {
    pub presence: Presence,
    pub edge: SocketAddr,
}

/// The first four are what there is now, and the others totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, derive_more::Add)]
#[serde(default)]
pub struct Census {
    pub active_tunnels: u64,
    pub streams_open: u64,
    pub viewers_waiting: u64,
    pub hops_open: u64,
    /// Agents' handshakes that succeeded.
    pub connections: u64,
    pub streams_closed: u64,
    pub stream_errors: u64,
    /// Tokens that no key here had signed.
    pub unknown_signatures: u64,
    /// Viewers' connections that were carried to another edge, and those that it did not answer.
    pub hops_sent: u64,
    pub hops_failed: u64,
    /// Those that were carried here, and those that lacked the fleet's token.
    pub hops_received: u64,
    pub hops_refused: u64,
}
