//! Agents that are at other edges, and those that leave this one for them.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use foldhash::HashMap;
use penstock_primitives::{Instant, Now};
use penstock_websocket::close;
use penstock_websocket::http::Refusal;

use super::admission::{CONFLICT, is_foreign};
use super::agents::send;
use super::tunnels::{REPLACED, Tunnel};
use super::upgrade::Mobility;
use super::{Edge, TunnelKey};
use crate::frame::{Fault, Kind, StreamId, code};
use crate::limits::{LEAVE_AFTER, LEAVE_CHECK, MAX_TUNNELS};
use crate::{Dropped, Ending, Host, Presence, Whereabouts, name};

pub const DRAINING: Fault =
    Fault::new(code::UNAVAILABLE, 503, "the edge is draining; connect to another");
pub const MOVED_AWAY: Refusal =
    Refusal { status: 503, text: "the tunnel has moved to another edge; try again" };

pub(super) struct Remote {
    pub at: Whereabouts,
    /// Its edge is still asked during the grace: it may only have lost its control for a while.
    pub left_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Directory {
    remotes: HashMap<Box<str>, Remote>,
    /// In the order that they left.
    departures: VecDeque<(Instant, Box<str>)>,
    /// Names whose agents have come here or gone since control last asked.
    changed: BTreeSet<Box<str>>,
}

/// What control tells and asks.
impl Edge {
    /// Where the name's newest agent at another edge is. Only the shard that owns it takes note.
    pub fn locate(&mut self, name: &str, at: Option<&Whereabouts>, host: &mut impl Host) {
        let now = host.now().instant;
        let Some(at) = at.filter(|_| self.owner_of(name) == self.placement.shard) else {
            if let Some(remote) = self.directory.remotes.get_mut(name) {
                self.directory.departures.push_back((now, name.into()));
                remote.left_at = Some(now);
            }
            return;
        };
        self.directory.remotes.insert(name.into(), Remote { at: at.clone(), left_at: None });
        let Some(&key) = self.by_name.get(name) else { return };
        let (tunnel, theirs) = (&self.tunnels[key.0], &at.presence);
        if tunnel.id == theirs.id {
            self.tunnel_timers.wake_by(key.0 as u32, now);
            // What is left of their requests cannot be passed on.
            while let Tunnel { link: None, waiting, .. } = &self.tunnels[key.0]
                && let Some((_, &viewer)) = waiting.first_key_value()
            {
                host.count(Dropped::NoAgent);
                self.fail(viewer, MOVED_AWAY, None, host);
            }
        } else if tunnel.reservation.is_none()
            && is_foreign(&theirs.id)
            && (tunnel.link.as_ref())
                .is_none_or(|link| (theirs.since_ms, &theirs.id) < (link.since_ms, &tunnel.id))
        {
            // Two edges gave the name away before either had heard of the other. The first has it.
            self.clear(key, &CONFLICT, host);
            self.remove_tunnel(key);
        }
    }

    /// Some of the names whose agents have come or gone. `reset` first counts all that are here.
    pub fn take_presences(&mut self, reset: bool, most: usize) -> Vec<(String, Option<Presence>)> {
        if reset {
            let active = self.tunnels.iter().filter(|(_, tunnel)| tunnel.link.is_some());
            self.directory.changed = active.map(|(_, tunnel)| tunnel.name.clone()).collect();
        }
        let presence = |name: &str| {
            let tunnel = &self.tunnels[self.by_name.get(name)?.0];
            Some(Presence { id: tunnel.id.clone(), since_ms: tunnel.link.as_ref()?.since_ms })
        };
        let names = std::iter::from_fn(|| self.directory.changed.pop_first());
        names.take(most).map(|name| (name.to_string(), presence(&name))).collect()
    }

    /// Only a dead control lets the limit be reached, and the next one begins with a reset.
    pub(super) fn note_presence(&mut self, key: TunnelKey) {
        if self.settings.fleet.is_some() && self.directory.changed.len() < MAX_TUNNELS {
            self.directory.changed.insert(self.tunnels[key.0].name.clone());
        }
    }

    pub(super) fn next_departure(&self) -> Option<Instant> {
        self.directory.departures.front().map(|(at, _)| *at + self.settings.grace)
    }

    pub(super) fn forget_departed(&mut self, now: Instant) {
        while self.next_departure().is_some_and(|end| now >= end)
            && let Some((at, name)) = self.directory.departures.pop_front()
        {
            if self.directory.remotes.get(&name).is_some_and(|own| own.left_at == Some(at)) {
                self.directory.remotes.remove(&name);
            }
        }
    }
}

/// What follows from it.
impl Edge {
    /// Not if it is of a tunnel that has been deleted, or has lost the name.
    pub(super) fn remote(&self, name: &str) -> Option<&Remote> {
        self.directory.remotes.get(name).filter(|remote| match self.by_name.get(name) {
            Some(key) => self.tunnels[key.0].id == remote.at.presence.id,
            None => is_foreign(&remote.at.presence.id),
        })
    }

    /// For an agent that binds now: later than any that is known, whatever the edges' clocks say.
    pub(super) fn binding_time_ms(&self, key: TunnelKey, now: Now) -> u64 {
        let known = self.remote(&self.tunnels[key.0].name).map(|own| own.at.presence.since_ms);
        known.unwrap_or(0).saturating_add(1).max(now.unix.as_millis() as u64)
    }

    /// The edge that has, or last had, the tunnel's newest agent, unless that is this one.
    fn better_edge(&self, name: &str) -> Option<SocketAddr> {
        let Remote { at, left_at } = self.remote(name)?;
        let is_better = match self.by_name.get(name).map(|key| &self.tunnels[key.0]) {
            Some(Tunnel { link: Some(link), .. }) => {
                left_at.is_none() && at.presence.since_ms > link.since_ms
            }
            Some(tunnel) => left_at.is_none() || tunnel.down_since <= *left_at,
            None => true,
        };
        is_better.then_some(at.edge)
    }

    /// Where a viewer of this host is to be carried. Ask the shard that [`Edge::shard_for`] names.
    #[inline]
    pub fn hop_for(&self, host_name: &str) -> Option<SocketAddr> {
        if self.directory.remotes.is_empty() {
            return None;
        }
        let name = name::under(host_name, &self.settings.domain)?;
        match name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => self.better_edge(&name.to_ascii_lowercase()),
            false => self.better_edge(name),
        }
    }

    /// Whether an agent of this host is here, though a newer one may be elsewhere.
    pub fn has_agent(&self, host_name: &str) -> bool {
        let name = name::under(host_name, &self.settings.domain).map(str::to_ascii_lowercase);
        let key = name.and_then(|name| self.by_name.get(&*name));
        key.is_some_and(|key| self.tunnels[key.0].link.is_some())
    }

    /// Sends an agent away once it is idle, if it has a successor or this edge is draining. In a
    /// fleet, one that can hold two links serves here until its new one is known.
    pub(super) fn see_off(&mut self, key: TunnelKey, host: &mut impl Host) {
        let is_replaced = self.better_edge(&self.tunnels[key.0].name).is_some();
        let (now, settings) = (host.now().instant, &self.settings);
        let Tunnel { link: Some(link), waiting, .. } = &mut self.tunnels[key.0] else { return };
        if settings.is_draining && link.mobility == Mobility::Able {
            link.mobility = Mobility::Told;
            send(link.conn, Kind::Move, StreamId::CONNECTION, &[], host);
        }
        let has_nothing_to_await = link.mobility == Mobility::Unable || settings.fleet.is_none();
        if !(is_replaced || settings.is_draining && has_nothing_to_await) {
            link.leaves_at = None;
        } else if now >= *link.leaves_at.get_or_insert(now + LEAVE_AFTER)
            && link.streams.is_empty()
            && waiting.is_empty()
        {
            let fault = if is_replaced { REPLACED } else { DRAINING };
            self.drop_link(key, &fault, Some(Ending::Code(close::GOING_AWAY)), host);
        } else {
            self.tunnel_timers.wake_by(key.0 as u32, now + LEAVE_CHECK);
        }
    }
}
