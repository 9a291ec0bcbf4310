//! The frames in a binary message, and what an ERROR holds.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::limits::MAX_PAYLOAD_LEN;

pub const HEADER_LEN: usize = 13;
/// The type and the stream, which the length counts.
const COUNTED_LEN: usize = 9;

/// 0 is the connection itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

impl StreamId {
    pub const CONNECTION: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    RequestHead = 0x01,
    RequestBody = 0x02,
    RequestEnd = 0x03,
    ResponseHead = 0x11,
    ResponseBody = 0x12,
    ResponseEnd = 0x13,
    Heartbeat = 0x30,
    Error = 0x40,
    /// Only where it has been negotiated: so many more bytes of body may be sent, in 32 bits.
    Credit = 0x60,
    /// Only where it has been negotiated: the agent is to make a new link, and keep this one too.
    Move = 0x61,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// `None` is to be skipped.
    pub kind: Option<Kind>,
    pub stream: StreamId,
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// From the front of a message that is not empty. An error ends the connection.
    #[inline]
    pub fn take(message: &mut &'a [u8]) -> Result<Self, Fault> {
        const CUT_OFF: Fault = Fault::protocol("a frame is cut off");
        let (len, rest) = message.split_first_chunk().ok_or(CUT_OFF)?;
        let len = u32::from_be_bytes(*len) as usize;
        if len > COUNTED_LEN + MAX_PAYLOAD_LEN {
            return Err(Fault::new(code::TOO_LARGE, 413, "a frame's payload is over 64 KiB"));
        }
        let (frame, rest) = rest.split_at_checked(len).ok_or(CUT_OFF)?;
        let (&[kind, stream @ ..], payload) = frame
            .split_first_chunk::<COUNTED_LEN>()
            .ok_or(Fault::protocol("a frame's length is under 9"))?;
        *message = rest;
        let kind = match kind {
            0x01 => Some(Kind::RequestHead),
            0x02 => Some(Kind::RequestBody),
            0x03 => Some(Kind::RequestEnd),
            0x11 => Some(Kind::ResponseHead),
            0x12 => Some(Kind::ResponseBody),
            0x13 => Some(Kind::ResponseEnd),
            0x30 => Some(Kind::Heartbeat),
            0x40 => Some(Kind::Error),
            0x60 => Some(Kind::Credit),
            0x61 => Some(Kind::Move),
            _ => None,
        };
        Ok(Self { kind, stream: StreamId(u64::from_be_bytes(stream)), payload })
    }
}

/// What goes before a payload of `len` bytes, which is at most [`MAX_PAYLOAD_LEN`].
#[inline]
pub fn header(kind: Kind, stream: StreamId, len: usize) -> [u8; HEADER_LEN] {
    debug_assert!(len <= MAX_PAYLOAD_LEN);
    let mut header = [kind as u8; HEADER_LEN];
    header[..4].copy_from_slice(&((COUNTED_LEN + len) as u32).to_be_bytes());
    header[5..].copy_from_slice(&stream.0.to_be_bytes());
    header
}

#[inline]
pub fn push(out: &mut Vec<u8>, kind: Kind, stream: StreamId, payload: &[u8]) {
    out.extend_from_slice(&header(kind, stream, payload.len()));
    penstock_primitives::append(out, payload);
}

pub mod code {
    pub const BAD_AUTH: &str = "bad-auth";
    pub const TOO_LARGE: &str = "stream-too-large";
    pub const UNSUPPORTED_VERSION: &str = "unsupported-version";
    pub const BAD_HANDSHAKE: &str = "bad-handshake";
    pub const CONFLICT: &str = "hostname-conflict";
    pub const TOO_MANY_STREAMS: &str = "too-many-streams";
    pub const IDLE_TIMEOUT: &str = "idle-timeout";
    pub const ORIGIN_UNREACHABLE: &str = "origin-unreachable";
    pub const CANCELLED: &str = "cancelled";
    pub const PROTOCOL_ERROR: &str = "protocol-error";
    /// Ours. The tunnel has been deleted, or its agent replaced, so it is not to come back.
    pub const DELETED: &str = "tunnel-deleted";
    /// Ours. The edge has no room; try later.
    pub const UNAVAILABLE: &str = "unavailable";
}

/// An ERROR's payload. One from the other end is its text, and may hold anything.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    pub code: Cow<'static, str>,
    #[serde(default)]
    pub message: Cow<'static, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
}

impl Fault {
    pub const fn new(code: &'static str, status: u16, message: &'static str) -> Self {
        Self { code: Cow::Borrowed(code), message: Cow::Borrowed(message), status: Some(status) }
    }

    pub const fn protocol(message: &'static str) -> Self {
        Self::new(code::PROTOCOL_ERROR, 400, message)
    }

    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it is only text and a number")
    }
}
