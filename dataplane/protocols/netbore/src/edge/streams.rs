//! One request of a viewer's, from its head until the connection is free again.

use std::collections::VecDeque;
use std::time::Duration;

use penstock_primitives::Instant;
use penstock_websocket::http::{Refusal, Request};
use penstock_websocket::proxy::Visitor;

use super::agents::send;
use super::tunnels::NOT_FOUND;
use super::{Edge, Place, TunnelKey, ViewerKey};
use crate::body::Body;
use crate::frame::{self, Fault, HEADER_LEN, Kind, StreamId, code};
use crate::limits::{HOLD_UP, MAX_LINK_BACKLOG, MAX_WAITING, STREAM_WAIT};
use crate::request::{self, Asked, NO_UPGRADE};
use crate::response::Framing;
use crate::{Conn, Dropped, Ending, Event, Host, name};

const NO_AGENT: Refusal = Refusal { status: 502, text: "the tunnel's agent is not connected" };
const BUSY: Refusal = Refusal { status: 503, text: "the tunnel has too many requests" };

pub(super) struct Viewer {
    pub conn: Conn,
    /// It means nothing once the viewer is draining.
    pub tunnel: TunnelKey,
    pub stage: Stage,
    pub asked: Asked,
    /// When it came, or its stream last moved.
    pub moved_at: Instant,

    pub body: Body,
    /// What has not been passed on: more of the body, or further requests.
    pub input: VecDeque<u8>,
    pub uploaded: u64,
    /// How much more we may send.
    pub credit: u64,
    pub has_sent_end: bool,
    /// A WebSocket's viewer has no more to send.
    pub has_finished: bool,
    pub is_paused: bool,
    /// Among its link's uploads.
    pub is_queued: bool,

    /// `None` until the response has begun.
    pub framing: Option<Framing>,
    /// How much the agent has sent, and how much more it may.
    pub downloaded: u64,
    pub granted: usize,
    /// While its link is stopped for it: until when the others put up with that.
    pub blocks_until: Option<Instant>,
    /// What it has left of [`HOLD_UP`] for the next time.
    pub leeway: Duration,
}

pub(super) enum Stage {
    /// For a stream or an agent, with its number in the queue and its head.
    Waiting(u64, Box<[u8]>),
    Open(StreamId),
    /// Its stream has ended well, but it is too far behind to be given another.
    Draining,
}

impl Edge {
    /// Which shard is to be given a request for this host.
    #[inline]
    pub fn shard_for(&self, host_name: &str) -> u8 {
        let name = name::under(host_name, &self.settings.domain);
        name.map_or(self.placement.shard, |name| self.owner_of(name))
    }

    /// What follows the head comes as [`Event::Data`].
    pub fn handle_request(
        &mut self,
        conn: Conn,
        request: &Request<'_>,
        visitor: Visitor,
        host: &mut impl Host,
    ) {
        self.answer(conn, request, visitor, false, host);
    }

    /// The same, for a viewer that another edge has carried here. Its connection ends with the
    /// response if its next request may belong elsewhere, as a proxy's may.
    pub fn handle_hopped_request(
        &mut self,
        conn: Conn,
        request: &Request<'_>,
        visitor: Visitor,
        host: &mut impl Host,
    ) {
        let is_last = visitor.proxy.is_some() || self.hop_for(request.host()).is_some();
        self.answer(conn, request, visitor, is_last, host);
    }

    #[inline]
    fn answer(
        &mut self,
        conn: Conn,
        request: &Request<'_>,
        visitor: Visitor,
        is_last: bool,
        host: &mut impl Host,
    ) {
        let is_last = is_last || self.is_draining || self.settings.is_draining;
        if let Err((refusal, reason)) = self.take_request(conn, request, visitor, is_last, host) {
            host.count(reason);
            turn_away(conn, refusal, request.method() == "HEAD", host);
        }
    }

    #[inline]
    fn take_request(
        &mut self,
        conn: Conn,
        request: &Request<'_>,
        visitor: Visitor,
        is_last: bool,
        host: &mut impl Host,
    ) -> Result<(), (Refusal, Dropped)> {
        let (now, most) = (host.now().instant, self.settings.max_request_body.unwrap_or(u64::MAX));
        let (asked, body) = request::translate(request, visitor, most, &mut self.json)
            .map_err(|refusal| (refusal, Dropped::BadRequest))?;
        let asked = Asked { keeps_alive: asked.keeps_alive && !is_last, ..asked };
        let find = |name: &str| self.by_name.get(name).copied();
        let tunnel = name::under(request.host(), &self.settings.domain)
            .and_then(|name| find(name).or_else(|| find(&name.to_ascii_lowercase())))
            .filter(|key| self.is_routed(&self.tunnels[key.0], now))
            .ok_or((NOT_FOUND, Dropped::UnknownName))?;
        let own = &self.tunnels[tunnel.0];
        if own.link.is_none() && self.agent_wait(own, now).is_zero() {
            return Err((NO_AGENT, Dropped::NoAgent));
        } else if own.waiting.len() >= MAX_WAITING {
            return Err((BUSY, Dropped::Full));
        }
        let must_wait = !own.waiting.is_empty() || !self.has_room(tunnel, host);
        let key = ViewerKey(self.viewers.insert(Viewer {
            conn,
            tunnel,
            stage: Stage::Draining,
            asked,
            moved_at: now,
            body,
            input: VecDeque::new(),
            uploaded: 0,
            credit: 0,
            has_sent_end: false,
            has_finished: false,
            is_paused: false,
            is_queued: false,
            framing: None,
            downloaded: 0,
            granted: 0,
            blocks_until: None,
            leeway: HOLD_UP,
        }));
        self.place(conn, Some(Place::Viewer(key)));
        if must_wait {
            self.arrivals += 1;
            self.census.viewers_waiting += 1;
            self.viewers[key.0].stage = Stage::Waiting(self.arrivals, self.json[..].into());
            self.tunnels[tunnel.0].waiting.insert(self.arrivals, key);
            self.viewer_timers.wake_by(key.0 as u32, self.deadline(key));
        } else {
            let json = std::mem::take(&mut self.json);
            self.open(key, &json, host);
            self.json = json;
        }
        Ok(())
    }

    #[inline]
    fn has_room(&self, tunnel: TunnelKey, host: &impl Host) -> bool {
        self.tunnels[tunnel.0].link.as_ref().is_some_and(|link| {
            link.streams.len() < link.max_streams as usize
                && host.backlog(link.conn) < MAX_LINK_BACKLOG
        })
    }

    /// The tunnel may have gone since it was due.
    pub(super) fn admit_waiting(&mut self, tunnel: TunnelKey, host: &mut impl Host) {
        while let Some(own) = self.tunnels.get(tunnel.0)
            && let Some((_, &key)) = own.waiting.first_key_value()
        {
            if own.link.is_none() && self.agent_wait(own, host.now().instant).is_zero() {
                host.count(Dropped::NoAgent);
                self.fail(key, NO_AGENT, None, host);
            } else if !self.has_room(tunnel, host) {
                break;
            } else if let Stage::Waiting(_, json) = self.leave(key, host) {
                self.open(key, &json, host);
            }
        }
    }

    #[inline]
    fn open(&mut self, key: ViewerKey, json: &[u8], host: &mut impl Host) {
        let viewer = &mut self.viewers[key.0];
        let link = self.tunnels[viewer.tunnel.0].link.as_mut().expect("it has room");
        if viewer.asked.wants_upgrade && !link.has_upgrade {
            host.count(Dropped::BadRequest);
            return self.fail(key, NO_UPGRADE, None, host);
        }
        link.last_stream.0 += 1;
        let (stream, ends) =
            (link.last_stream, viewer.body.is_done() && !viewer.asked.wants_upgrade);
        link.streams.insert(stream, key);
        host.message(link.conn, HEADER_LEN * (1 + usize::from(ends)) + json.len(), |out| {
            frame::push(out, Kind::RequestHead, stream, json);
            if ends {
                frame::push(out, Kind::RequestEnd, stream, &[]);
            }
        });
        (viewer.stage, viewer.has_sent_end) = (Stage::Open(stream), ends);
        (viewer.moved_at, viewer.granted) = (host.now().instant, link.first_window as usize);
        viewer.credit = if link.has_credit { link.first_window.into() } else { u64::MAX };
        if viewer.asked.expects_continue && !ends {
            host.output(viewer.conn).extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        self.census.streams_open += 1;
        self.viewer_timers.wake_by(key.0 as u32, self.deadline(key));
        if !ends {
            self.upload(key, &[], host);
        }
    }

    #[inline]
    pub(super) fn handle_viewer(&mut self, key: ViewerKey, event: Event<'_>, host: &mut impl Host) {
        let viewer = &mut self.viewers[key.0];
        let ending = match event {
            Event::Data(bytes) => return self.upload(key, bytes, host),
            Event::Sent => return self.handle_viewer_room(key, host),
            Event::Finished if viewer.framing == Some(Framing::Upgraded) => {
                viewer.has_finished = true;
                return self.upload(key, &[], host);
            }
            Event::Finished if matches!(viewer.stage, Stage::Draining) => Some(Ending::Orderly),
            Event::Finished => Some(Ending::Cut),
            Event::Closed => None,
            Event::Text(_) | Event::Binary(_) => return,
        };
        self.tell(key, &Fault::new(code::CANCELLED, 499, "the viewer has left"), host);
        let conn = self.remove(key, host).conn;
        ending.into_iter().for_each(|ending| host.close(conn, ending));
    }

    /// Tells the agent, if there is still a stream.
    pub(super) fn tell(&mut self, key: ViewerKey, fault: &Fault, host: &mut impl Host) {
        let viewer = &self.viewers[key.0];
        if let Stage::Open(stream) = viewer.stage {
            send(self.link(viewer.tunnel).conn, Kind::Error, stream, &fault.to_json(), host);
        }
    }

    /// Takes it out of its tunnel, and returns what it was there.
    #[inline]
    pub(super) fn leave(&mut self, key: ViewerKey, host: &mut impl Host) -> Stage {
        self.unblock(key, host);
        let viewer = &mut self.viewers[key.0];
        let stage = std::mem::replace(&mut viewer.stage, Stage::Draining);
        match stage {
            Stage::Waiting(number, _) => {
                self.tunnels[viewer.tunnel.0].waiting.remove(&number);
                self.census.viewers_waiting -= 1;
            }
            Stage::Open(stream) => {
                let tunnel = &mut self.tunnels[viewer.tunnel.0];
                if let Some(link) = &mut tunnel.link {
                    link.streams.remove(&stream);
                    if viewer.is_queued {
                        link.uploads.retain(|queued| *queued != stream);
                    }
                }
                self.due.extend((!tunnel.waiting.is_empty()).then_some(viewer.tunnel));
                self.census.streams_open -= 1;
                self.census.streams_closed += 1;
            }
            Stage::Draining => {}
        }
        stage
    }

    #[inline]
    pub(super) fn remove(&mut self, key: ViewerKey, host: &mut impl Host) -> Viewer {
        self.leave(key, host);
        self.viewer_timers.cancel(key.0 as u32);
        let viewer = self.viewers.remove(key.0);
        self.place(viewer.conn, None);
        viewer
    }

    /// The viewer gets the refusal or, if its response has begun, a reset. The agent gets the fault.
    pub(super) fn fail(
        &mut self,
        key: ViewerKey,
        refusal: Refusal,
        fault: Option<Fault>,
        host: &mut impl Host,
    ) {
        fault.iter().for_each(|fault| self.tell(key, fault, host));
        self.census.stream_errors += u64::from(matches!(self.viewers[key.0].stage, Stage::Open(_)));
        let viewer = self.remove(key, host);
        match viewer.framing {
            None => turn_away(viewer.conn, refusal, viewer.asked.is_head, host),
            Some(_) => host.close(viewer.conn, Ending::Cut),
        }
    }

    #[inline]
    pub(super) fn deadline(&self, key: ViewerKey) -> Instant {
        let (viewer, settings) = (&self.viewers[key.0], &self.settings);
        let patience = match viewer.stage {
            Stage::Waiting(..) if self.tunnels[viewer.tunnel.0].link.is_none() => {
                self.agent_wait(&self.tunnels[viewer.tunnel.0], viewer.moved_at)
            }
            Stage::Waiting(..) => STREAM_WAIT,
            _ if viewer.framing == Some(Framing::Upgraded) => settings.websocket_idle_timeout,
            _ => settings.stream_idle_timeout,
        };
        viewer.moved_at + patience
    }

    pub(super) fn handle_viewer_timeout(&mut self, key: ViewerKey, host: &mut impl Host) {
        let (now, deadline) = (host.now().instant, self.deadline(key));
        let viewer = &mut self.viewers[key.0];
        if let Some(until) = &mut viewer.blocks_until {
            if !self.tunnels[viewer.tunnel.0].is_shared() {
                *until = now + HOLD_UP;
            } else if now >= *until {
                host.count(Dropped::Overflow);
                let fault = Fault::new(code::TOO_LARGE, 413, "the viewer holds up the others");
                return self.fail(key, BUSY, Some(fault), host);
            }
            self.viewer_timers.wake_by(key.0 as u32, (*until).min(now + HOLD_UP / 4));
        }
        if now < deadline {
            return self.viewer_timers.wake_by(key.0 as u32, deadline);
        }
        let (refusal, reason) = match viewer.stage {
            Stage::Waiting(..) if self.tunnels[viewer.tunnel.0].link.is_some() => {
                (BUSY, Dropped::Full)
            }
            Stage::Waiting(..) => (Refusal { status: 504, ..NO_AGENT }, Dropped::NoAgent),
            _ => (Refusal { status: 504, text: "the origin has not answered" }, Dropped::TimedOut),
        };
        host.count(reason);
        let fault = Fault::new(code::IDLE_TIMEOUT, 504, "the stream has been idle for too long");
        self.fail(key, refusal, Some(fault), host);
    }
}

fn turn_away(viewer: Conn, refusal: Refusal, is_head: bool, host: &mut impl Host) {
    host.output(viewer).extend(if is_head { refusal.head() } else { refusal.response() });
    host.close(viewer, Ending::Orderly);
}
