//! The agents' move from an edge that is draining to the one that has taken its listeners.

use std::time::Duration;

use penstock_primitives::Instant;
use penstock_websocket::close;
use serde::{Deserialize, Serialize};

use super::admission::is_foreign;
use super::agents::send;
use super::tunnels::Tunnel;
use super::{Edge, TunnelKey};
use crate::frame::{Fault, Kind, StreamId, code};
use crate::limits::{MOVE_PATIENCE, MOVE_WAIT};
use crate::{Ending, Host};

pub(super) const MOVED: Fault =
    Fault::new(code::UNAVAILABLE, 503, "the edge has been upgraded; connect again");

/// Whether an agent can make a new link while it has the old one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mobility {
    Unable,
    Able,
    Told,
}

/// A name that the old edge holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Claim {
    name: String,
    id: String,
    /// `None` while it has an agent there.
    down_since: Option<Instant>,
}

/// Its digest, and when it expires.
#[derive(Serialize, Deserialize)]
pub struct SpentToken([u8; 16], u64);

/// The old edge's side.
impl Edge {
    pub fn spent_tokens(&self) -> impl Iterator<Item = SpentToken> {
        self.spent.until.iter().map(|(digest, until)| SpentToken(*digest, *until))
    }

    /// While it is set, no token is spent here, since the other edge would not know.
    pub fn set_draining(&mut self, is_draining: bool) {
        self.is_draining = is_draining;
    }

    /// Once it drains, only those whose agents are still here, or in a process before this one.
    pub fn claims(&self, now: Instant) -> impl Iterator<Item = Claim> {
        self.tunnels.iter().filter_map(move |(_, tunnel)| {
            let is_lately = |at: Instant| now < at + MOVE_PATIENCE;
            let down_since = match tunnel.link {
                Some(_) => None,
                None if tunnel.is_awaited && tunnel.down_since.is_some_and(is_lately) => None,
                None => Some(tunnel.down_since.filter(|_| !self.is_draining)?),
            };
            Some(Claim { name: tunnel.name.to_string(), id: tunnel.id.clone(), down_since })
        })
    }

    /// Call it until no agent is left. An idle one is sent away once `is_quiet`, unless it has
    /// another link by now and a request `may_come` for this one. A busy one that can have only
    /// one link is sent away if its name is `wanted`, which is sorted.
    pub fn drain(
        &mut self,
        is_quiet: bool,
        may_come: bool,
        wanted: &[String],
        host: &mut impl Host,
    ) {
        self.wanted = wanted.to_vec();
        for key in Vec::from_iter(self.tunnels.iter().map(|(key, _)| TunnelKey(key))) {
            let Tunnel { name, link: Some(link), waiting, .. } = &mut self.tunnels[key.0] else {
                continue;
            };
            let is_idle = is_quiet && link.streams.is_empty() && waiting.is_empty();
            let is_done = match link.mobility {
                Mobility::Able => {
                    link.mobility = Mobility::Told;
                    send(link.conn, Kind::Move, StreamId::CONNECTION, &[], host);
                    false
                }
                Mobility::Told => is_idle && !may_come,
                Mobility::Unable => {
                    is_idle || wanted.binary_search_by(|it| (**it).cmp(name)).is_ok()
                }
            };
            if is_done {
                self.drop_link(key, &MOVED, Some(Ending::Code(close::GOING_AWAY)), host);
            }
        }
    }
}

/// The new edge's side.
impl Edge {
    pub fn remember(&mut self, SpentToken(digest, until): SpentToken) {
        self.spent.until.insert(digest, until);
    }

    /// Keeps the name for its agent. Returns it if a viewer has waited long for that.
    pub fn honour<'a>(&mut self, claim: &'a Claim, now: Instant) -> Option<&'a str> {
        let Claim { name, id, down_since } = claim;
        // One that control reserved is here already, unless it has been deleted since.
        let is_known = self.by_name.contains_key(&**name) || is_foreign(id);
        if !is_known || self.owner_of(name) != self.placement.shard {
            return None;
        }
        let key = self.tunnel_named(name, id);
        let tunnel =
            Some(&mut self.tunnels[key.0]).filter(|it| it.id == *id && it.link.is_none())?;
        (tunnel.down_since, tunnel.is_awaited) = (down_since.or(Some(now)), down_since.is_none());
        self.tunnel_timers.wake_by(key.0 as u32, now);
        let first = tunnel.waiting.first_key_value().map(|(_, key)| &self.viewers[key.0]);
        let has_waited = first.is_some_and(|viewer| now >= viewer.moved_at + MOVE_PATIENCE);
        (has_waited || self.wanted.binary_search(name).is_ok()).then_some(name)
    }

    /// For a viewer that comes at this time.
    #[inline]
    pub(super) fn agent_wait(&self, tunnel: &Tunnel, at: Instant) -> Duration {
        let is_due = tunnel.is_awaited && tunnel.down_since.is_some_and(|it| at < it + MOVE_WAIT);
        match (self.is_draining, is_due) {
            (true, _) => Duration::ZERO,
            (_, true) => self.settings.agent_wait.max(MOVE_WAIT),
            _ => self.settings.agent_wait,
        }
    }

    pub(super) fn grace(&self, tunnel: &Tunnel) -> Duration {
        self.settings.grace.max(if tunnel.is_awaited { MOVE_WAIT } else { Duration::ZERO })
    }
}
