//! The two text messages with which a connection begins.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Where agents connect, at `control.DOMAIN` or at any address of the edge.
pub const PATH: &str = "/tunnels/connect";

/// The member of `meta` that holds an [`Offer`].
pub const OFFER: &str = "penstock";
pub const CREDIT: &str = "credit";
/// Only with [`CREDIT`].
pub const UPGRADE: &str = "upgrade";
pub const MOVE: &str = "move";

/// It has no `Debug`, because it holds a token.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Handshake {
    /// `handshake`.
    #[serde(rename = "type")]
    pub kind: String,
    pub ephemeral_token: String,
    pub requested_hostname: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent_version: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub meta: Option<Map<String, Value>>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Offer {
    pub extensions: Vec<String>,
    /// More than 32 only with [`CREDIT`].
    pub max_streams: Option<u32>,
}

/// An edge of Milestone 1 sends neither `code`, `limits` nor `extensions`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Response {
    /// `handshake_response`.
    #[serde(rename = "type")]
    pub kind: String,
    /// `ok` or `error`.
    pub status: String,
    pub tunnel_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    pub server_time: String,
    pub grace_seconds: Option<serde_json::Number>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Limits>,
    /// Those of the offer that are in force.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub extensions: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    pub max_concurrent_streams: u32,
    /// With [`CREDIT`], what each direction of a stream may send before it is given more.
    pub stream_window_bytes: u32,
    pub stream_idle_timeout_seconds: u64,
    pub heartbeat_interval_seconds: u64,
    pub heartbeat_timeout_seconds: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_concurrent_streams: crate::limits::M1_STREAMS,
            stream_window_bytes: 1 << 20,
            stream_idle_timeout_seconds: 60,
            heartbeat_interval_seconds: 15,
            heartbeat_timeout_seconds: 45,
        }
    }
}
