//! An agent's connection: its handshake, its frames and its end.

use std::collections::VecDeque;

use foldhash::HashMap;
use penstock_primitives::{Instant, Now};
use penstock_websocket::close;
use penstock_websocket::http::Refusal;
use serde::Deserialize;

use super::admission::{CONFLICT, Grant};
use super::fleet::DRAINING;
use super::upgrade::{MOVED, Mobility};
use super::{Edge, Place, Ticket, TunnelKey, ViewerKey};
use crate::frame::{self, Fault, Frame, HEADER_LEN, Kind, StreamId, code};
use crate::handshake::{CREDIT, Handshake, Limits, MOVE, OFFER, Offer, Response, UPGRADE};
use crate::limits::{DEAF_BACKLOG, FIRST_WINDOW, LINK_WINDOW, M1_STREAMS};
use crate::{Conn, Dropped, Ending, Event, Host, name};

pub(super) struct Link {
    pub conn: Conn,
    pub has_credit: bool,
    pub has_upgrade: bool,
    pub mobility: Mobility,
    pub max_streams: u32,
    pub first_window: u32,
    pub last_stream: StreamId,
    pub streams: HashMap<StreamId, ViewerKey>,
    /// Streams whose bodies wait for it to catch up, in turn.
    pub uploads: VecDeque<StreamId>,
    /// Without credit, those whose viewers are too far behind. It is not read while there is one.
    pub blockers: Vec<StreamId>,
    pub last_frame: Instant,
    /// As in its [`Presence`](crate::Presence).
    pub since_ms: u64,
    /// From then on it is sent away when it is idle.
    pub leaves_at: Option<Instant>,
}

/// An agent whose token has passed.
pub(super) struct Applicant {
    pub conn: Conn,
    grant: Grant,
    offer: Offer,
}

#[inline]
pub(super) fn send(agent: Conn, kind: Kind, id: StreamId, payload: &[u8], host: &mut impl Host) {
    host.message(agent, HEADER_LEN + payload.len(), |out| frame::push(out, kind, id, payload));
}

fn bad_handshake(text: &'static str) -> Fault {
    Fault::new(code::BAD_HANDSHAKE, 400, text)
}

impl Edge {
    pub(super) fn handle_arrival(
        &mut self,
        conn: Conn,
        ticket: &Ticket,
        event: Event<'_>,
        host: &mut impl Host,
    ) {
        let outcome = match event {
            Event::Text(text) => self.handle_handshake(conn, ticket, text, host),
            Event::Binary(_) => Err(bad_handshake("the first message is the handshake, as text")),
            _ => Ok(()),
        };
        outcome.unwrap_or_else(|fault| self.refuse(conn, &fault, host));
    }

    fn handle_handshake(
        &mut self,
        conn: Conn,
        ticket: &Ticket,
        text: &str,
        host: &mut impl Host,
    ) -> Result<(), Fault> {
        if self.settings.is_draining {
            return Err(DRAINING);
        } else if ticket.has_unknown_version {
            return Err(Fault::new(code::UNSUPPORTED_VERSION, 400, "only version 1 is supported"));
        }
        let is_object = text.trim_start().starts_with('{');
        let handshake = serde_json::from_str::<Handshake>(text).ok();
        let handshake = handshake.filter(|own| is_object && own.kind == "handshake").ok_or(bad_handshake(
            "a handshake has type, ephemeral_token and requested_hostname, and may have only agent_id, agent_version and meta",
        ))?;
        if ticket.token.as_ref().is_some_and(|token| *token != handshake.ephemeral_token) {
            let text = "the upgrade and the handshake have different tokens";
            return Err(Fault::new(code::BAD_AUTH, 401, text));
        }
        let name = name::under(&handshake.requested_hostname, &self.settings.domain)
            .ok_or("the host name is not one of this edge's")
            .and_then(name::parse)
            .map_err(bad_handshake)?;
        if self.owner_of(&name) != self.placement.shard {
            host.move_agent(conn, self.owner_of(&name));
            return Ok(());
        }

        if self.is_draining {
            return Err(MOVED);
        }

        let now = host.now();
        let grant = self.admit(&handshake.ephemeral_token, &name, now.unix.as_secs())?;
        let offer = handshake.meta.and_then(|meta| Offer::deserialize(meta.get(OFFER)?).ok());
        let key = self.tunnel_named(&name, &grant.id);
        let applicant = Applicant { conn, grant, offer: offer.unwrap_or_default() };
        let tunnel = &mut self.tunnels[key.0];
        match (&tunnel.link, &tunnel.contender) {
            (None, _) => self.bind(key, applicant, host),
            (Some(_), Some(_)) => return Err(CONFLICT),
            (Some(link), None) => {
                host.ping(link.conn);
                tunnel.contender = Some(Box::new((applicant, now.instant)));
                self.place(conn, Some(Place::Contender(key)));
                self.tunnel_timers.wake_by(key.0 as u32, now.instant);
            }
        }
        Ok(())
    }

    fn bind(&mut self, key: TunnelKey, applicant: Applicant, host: &mut impl Host) {
        let (Applicant { conn, grant, offer }, settings) = (applicant, &self.settings);
        let offers = |name| offer.extensions.iter().any(|offered| offered == name);
        let (has_credit, has_upgrade) = (offers(CREDIT), offers(CREDIT) && offers(UPGRADE));
        let can_move = offers(MOVE);
        let max_streams = offer.max_streams.filter(|_| has_credit).unwrap_or(M1_STREAMS);
        let first_window = if has_credit { FIRST_WINDOW } else { u32::MAX };
        let limits = Limits {
            max_concurrent_streams: max_streams.min(settings.max_streams).max(1),
            stream_window_bytes: first_window.min(settings.stream_window),
            stream_idle_timeout_seconds: settings.stream_idle_timeout.as_secs(),
            heartbeat_interval_seconds: (settings.heartbeat_timeout.as_secs() / 3).max(1),
            heartbeat_timeout_seconds: settings.heartbeat_timeout.as_secs(),
        };
        let agreed = [
            has_credit.then_some(CREDIT),
            has_upgrade.then_some(UPGRADE),
            can_move.then_some(MOVE),
        ];
        let response = Response {
            tunnel_id: self.tunnels[key.0].id.clone(),
            limits: Some(limits),
            extensions: agreed.into_iter().flatten().map(String::from).collect(),
            ..self.response("ok", host.now())
        };
        host.text(conn, &serde_json::to_string(&response).expect("it is text and numbers"));
        host.settle(conn);

        let (now, (last_stream, streams, uploads, blockers)) = (host.now(), Default::default());
        let since_ms = self.binding_time_ms(key, now);
        self.tunnels[key.0].link = Some(Box::new(Link {
            conn,
            has_credit,
            has_upgrade,
            mobility: if can_move { Mobility::Able } else { Mobility::Unable },
            max_streams: limits.max_concurrent_streams,
            first_window: limits.stream_window_bytes,
            last_stream,
            streams,
            uploads,
            blockers,
            last_frame: now.instant,
            since_ms,
            leaves_at: None,
        }));
        self.tunnel_timers.wake_by(key.0 as u32, now.instant + settings.heartbeat_timeout);
        self.tunnels[key.0].is_awaited = false;
        self.spent.add(&grant);
        self.place(conn, Some(Place::Agent(key)));
        self.census.connections += 1;
        self.census.active_tunnels += 1;
        self.notify(key, None);
        self.due.push(key);
    }

    fn response(&self, status: &str, now: Now) -> Response {
        let time = jiff::Timestamp::from_second(now.unix.as_secs() as i64).unwrap_or_default();
        Response {
            kind: "handshake_response".into(),
            status: status.into(),
            server_time: time.to_string(),
            grace_seconds: Some(self.settings.grace.as_secs().into()),
            ..Response::default()
        }
    }

    /// In each of the three ways that an agent may look for.
    pub(super) fn refuse(&mut self, conn: Conn, fault: &Fault, host: &mut impl Host) {
        host.count(match &*fault.code {
            code::BAD_AUTH | code::DELETED => Dropped::Unauthorized,
            code::CONFLICT => Dropped::NameInUse,
            code::UNAVAILABLE => Dropped::Full,
            _ => Dropped::BadHandshake,
        });
        let (note, code) = (Some(fault.message.to_string()), Some(fault.code.to_string()));
        let response = Response { note, code, ..self.response("error", host.now()) };
        host.text(conn, &serde_json::to_string(&response).expect("it is text and numbers"));
        send(conn, Kind::Error, StreamId::CONNECTION, &fault.to_json(), host);
        host.close(conn, Ending::Code(close::POLICY));
        self.place(conn, None);
    }

    #[inline]
    pub(super) fn handle_agent(&mut self, key: TunnelKey, event: Event<'_>, host: &mut impl Host) {
        let (fault, ending) = match event {
            Event::Binary(message) => match self.handle_frames(key, message, host) {
                Ok(()) => return,
                Err(fault) if fault.code == code::CANCELLED => (fault, Some(Ending::Orderly)),
                Err(fault) => {
                    host.count(Dropped::Malformed);
                    let is_large = fault.code == code::TOO_LARGE;
                    let code = if is_large { close::TOO_BIG } else { close::PROTOCOL_ERROR };
                    (fault, Some(Ending::Code(code)))
                }
            },
            Event::Text(_) => {
                host.count(Dropped::Malformed);
                let fault = Fault::protocol("only the handshake is text");
                (fault, Some(Ending::Code(close::UNSUPPORTED_DATA)))
            }
            Event::Closed => (Fault::new(code::CANCELLED, 502, "the connection ended"), None),
            Event::Sent => return self.handle_link_room(key, host),
            Event::Data(_) | Event::Finished => return,
        };
        self.drop_link(key, &fault, ending, host);
    }

    #[inline]
    fn handle_frames(
        &mut self,
        key: TunnelKey,
        mut message: &[u8],
        host: &mut impl Host,
    ) -> Result<(), Fault> {
        let link = self.link(key);
        link.last_frame = host.now().instant;
        if message.is_empty() {
            return Err(Fault::protocol("a message has no frame"));
        } else if host.backlog(link.conn) > DEAF_BACKLOG {
            return Err(Fault::protocol("the agent does not read"));
        }
        while !message.is_empty() {
            let Frame { kind, stream, payload } = Frame::take(&mut message)?;
            let link = self.link(key);
            match (kind, stream) {
                (None | Some(Kind::Move), _) => {}
                (Some(Kind::Credit), _) if !link.has_credit => {}
                (Some(Kind::Heartbeat), StreamId::CONNECTION) => {
                    if host.backlog(link.conn) < LINK_WINDOW {
                        send(link.conn, Kind::Heartbeat, stream, payload, host);
                    }
                }
                (Some(Kind::Error), StreamId::CONNECTION) => {
                    return Err(Fault::new(code::CANCELLED, 502, "the agent sent an error"));
                }
                (Some(Kind::Heartbeat), _) => {
                    return Err(Fault::protocol("a heartbeat has a stream"));
                }
                _ if stream == StreamId::CONNECTION || stream > link.last_stream => {
                    return Err(Fault::protocol("a frame is for a stream that was never opened"));
                }
                (Some(kind), _) => {
                    if let Some(&viewer) = link.streams.get(&stream) {
                        self.handle_frame(viewer, kind, payload, host);
                    }
                }
            }
        }
        Ok(())
    }

    /// Only an active tunnel has an agent's events, or streams.
    #[inline]
    pub(super) fn link(&mut self, key: TunnelKey) -> &mut Link {
        self.tunnels[key.0].link.as_mut().expect("the tunnel is active")
    }

    /// Without an `ending` it has closed by itself. With a code, the agent is told the fault.
    pub(super) fn drop_link(
        &mut self,
        key: TunnelKey,
        fault: &Fault,
        ending: Option<Ending>,
        host: &mut impl Host,
    ) {
        let Some(link) = self.tunnels[key.0].link.take() else { return };
        if let Some(Ending::Code(_)) = ending {
            send(link.conn, Kind::Error, StreamId::CONNECTION, &fault.to_json(), host);
        }
        ending.into_iter().for_each(|ending| host.close(link.conn, ending));
        self.place(link.conn, None);
        self.tunnels[key.0].down_since = Some(host.now().instant);
        self.tunnel_timers.wake_by(key.0 as u32, host.now().instant);
        self.census.active_tunnels -= 1;
        self.notify(key, Some(&fault.message));
        let mut streams = Vec::from_iter(link.streams);
        streams.sort_by_key(|(stream, _)| *stream);
        for (_, viewer) in streams {
            self.fail(
                viewer,
                Refusal { status: 502, text: "the tunnel's agent has gone" },
                None,
                host,
            );
        }
        self.due.push(key);
        if let Some(contender) = self.tunnels[key.0].contender.take() {
            self.bind(key, contender.0, host);
        }
    }
}
