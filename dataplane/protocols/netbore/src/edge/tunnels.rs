//! A name's life: pending, active, down, gone.

use std::collections::BTreeMap;

use penstock_primitives::Instant;
use penstock_websocket::close;
use penstock_websocket::http::Refusal;

use super::admission::CONFLICT;
use super::agents::{Applicant, Link};
use super::upgrade::Mobility;
use super::{Edge, TunnelKey, ViewerKey};
use crate::frame::{Fault, code};
use crate::limits::{CONTEST, MAX_NOTICES};
use crate::{Dropped, Ending, Host, Notice, Reservation, Settings, Standing, State};

pub const NOT_FOUND: Refusal = Refusal { status: 404, text: "no tunnel has this name" };
const DELETED: Fault = Fault::new(code::DELETED, 410, "the tunnel has been deleted");
pub const REPLACED: Fault = Fault::new(code::DELETED, 409, "a newer agent has taken the tunnel");

pub(super) struct Tunnel {
    pub name: Box<str>,
    pub id: String,
    /// Without one, it goes when its grace ends.
    pub reservation: Option<Reservation>,
    pub link: Option<Box<Link>>,
    /// `None` until it has had an agent.
    pub down_since: Option<Instant>,
    /// Its agent is on its way from the process that served before this one.
    pub is_awaited: bool,
    /// With when the present agent was pinged for it.
    pub contender: Option<Box<(Applicant, Instant)>>,
    /// In the order that they came.
    pub waiting: BTreeMap<u64, ViewerKey>,
}

impl Tunnel {
    /// It has more than one viewer.
    pub fn is_shared(&self) -> bool {
        self.link.as_ref().map_or(0, |link| link.streams.len()) + self.waiting.len() > 1
    }
}

impl Edge {
    /// Agents are sent away only if the domain changes.
    pub fn configure(&mut self, settings: Settings, host: &mut impl Host) {
        let has_moved =
            std::mem::replace(&mut self.settings, settings).domain != self.settings.domain;
        let gone = Fault::new(code::UNAVAILABLE, 503, "the edge no longer serves this domain");
        for key in Vec::from_iter(self.tunnels.iter().map(|(key, _)| TunnelKey(key))) {
            if has_moved {
                self.clear(key, &gone, host);
            }
            // Its timeouts may be shorter now.
            self.tunnel_timers.wake_by(key.0 as u32, host.now().instant);
        }
        for (key, _) in &self.viewers {
            self.viewer_timers.wake_by(key as u32, self.deadline(ViewerKey(key)));
        }
    }

    /// Only the shard that owns the name takes note.
    pub fn reserve(&mut self, name: &str, reservation: Option<&Reservation>, host: &mut impl Host) {
        let id = reservation.map(|reservation| &reservation.id);
        if let Some(&key) = self.by_name.get(name).filter(|key| Some(&self.tunnels[key.0].id) != id)
        {
            self.clear(key, &DELETED, host);
            self.remove_tunnel(key);
        }
        let is_ours = self.owner_of(name) == self.placement.shard;
        let Some(reservation) = reservation.filter(|_| is_ours) else { return };
        let key = self.tunnel_named(name, &reservation.id);
        let tunnel = &mut self.tunnels[key.0];
        if reservation.has_connected {
            tunnel.down_since.get_or_insert(host.now().instant);
        }
        tunnel.reservation = Some(reservation.clone());
    }

    pub fn standing(&self, name: &str, now: Instant) -> Option<Standing> {
        let tunnel = self.by_name.get(name).map(|key| &self.tunnels[key.0]);
        if let Some(remote) = self.remote(name)
            && tunnel.is_none_or(|tunnel| tunnel.link.is_none())
        {
            let state = if remote.left_at.is_none() { State::Active } else { State::Down };
            return Some(Standing { id: remote.at.presence.id.clone(), state, is_held: true });
        }
        let tunnel = tunnel?;
        let state = match (&tunnel.link, tunnel.down_since) {
            (Some(_), _) => State::Active,
            (None, Some(_)) => State::Down,
            (None, None) => State::Pending,
        };
        let is_held = state != State::Pending && self.is_routed(tunnel, now);
        Some(Standing { id: tunnel.id.clone(), state, is_held })
    }

    #[inline]
    pub(super) fn is_routed(&self, tunnel: &Tunnel, now: Instant) -> bool {
        tunnel.link.is_some() || tunnel.down_since.is_none_or(|at| now < at + self.grace(tunnel))
    }

    /// It is made, with `id`, if there is none.
    pub(super) fn tunnel_named(&mut self, name: &str, id: &str) -> TunnelKey {
        *self.by_name.entry(name.into()).or_insert_with(|| {
            let (reservation, link, down_since, is_awaited, contender, waiting) =
                Default::default();
            let (name, id) = (name.into(), id.into());
            let tunnel =
                Tunnel { name, id, reservation, link, down_since, is_awaited, contender, waiting };
            TunnelKey(self.tunnels.insert(tunnel))
        })
    }

    /// Sends away all who use it or wait for it.
    pub(super) fn clear(&mut self, key: TunnelKey, fault: &Fault, host: &mut impl Host) {
        self.refuse_contender(key, fault, host);
        self.drop_link(key, fault, Some(Ending::Code(close::GOING_AWAY)), host);
        while let Some((_, &viewer)) = self.tunnels[key.0].waiting.first_key_value() {
            self.fail(viewer, NOT_FOUND, None, host);
        }
    }

    pub(super) fn remove_tunnel(&mut self, key: TunnelKey) {
        self.tunnel_timers.cancel(key.0 as u32);
        self.by_name.remove(&self.tunnels.remove(key.0).name);
    }

    fn refuse_contender(&mut self, key: TunnelKey, fault: &Fault, host: &mut impl Host) {
        if let Some(contender) = self.tunnels[key.0].contender.take() {
            self.refuse(contender.0.conn, fault, host);
        }
    }

    pub(super) fn notify(&mut self, key: TunnelKey, departure: Option<&str>) {
        self.note_presence(key);
        let Tunnel { name, id, .. } = &self.tunnels[key.0];
        if self.notices.len() < MAX_NOTICES {
            let departure = departure.map(String::from);
            self.notices.push(Notice { name: name.to_string(), id: id.clone(), departure });
        }
    }

    pub(super) fn handle_tunnel_timeout(&mut self, key: TunnelKey, host: &mut impl Host) {
        let grace = self.grace(&self.tunnels[key.0]);
        let (now, tunnel) = (host.now().instant, &mut self.tunnels[key.0]);
        let Some(link) = &mut tunnel.link else {
            let end = tunnel.down_since.map(|at| at + grace);
            match end.filter(|_| tunnel.reservation.is_none()) {
                Some(end) if now < end => self.tunnel_timers.wake_by(key.0 as u32, end),
                Some(_) => {
                    self.clear(key, &DELETED, host);
                    self.remove_tunnel(key);
                }
                None => {}
            }
            return;
        };
        // It cannot be heard while we do not read it.
        let is_paused = !link.blockers.is_empty();
        if is_paused {
            link.last_frame = now;
        }
        let silent_at = link.last_frame + self.settings.heartbeat_timeout;
        let asked_at = tunnel.contender.as_ref().map(|contender| contender.1);
        // One that was told to move may come back here, if the drain is called off.
        let is_told = link.mobility == Mobility::Told;
        let yields = is_told && link.streams.is_empty();
        let has_answered = |at| !is_told && (is_paused || host.last_heard(link.conn) > at);
        match asked_at {
            _ if now >= silent_at => {
                host.count(Dropped::TimedOut);
                let fault = Fault::new(code::IDLE_TIMEOUT, 408, "no heartbeat has come");
                return self.drop_link(key, &fault, Some(Ending::Code(close::POLICY)), host);
            }
            Some(at) if has_answered(at) => self.refuse_contender(key, &CONFLICT, host),
            Some(at) if yields || now >= at + CONTEST => {
                return self.drop_link(key, &REPLACED, Some(Ending::Code(close::GOING_AWAY)), host);
            }
            Some(_) => self.tunnel_timers.wake_by(key.0 as u32, now + CONTEST / 32),
            None => {}
        }
        self.tunnel_timers.wake_by(key.0 as u32, silent_at);
    }
}
