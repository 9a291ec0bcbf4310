//! Carries a Netbore viewer's connection, whole, to the edge that has its tunnel's agent.

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use penstock_netbore::hop::{FORGED, Fleet, HOST, WELCOME};
use penstock_netbore::limits::{HOP_ANSWER_TIMEOUT, HOP_DIAL_TIMEOUT, HOP_WINDOW};
use penstock_netbore::{Census, Settings, Traffic};
use penstock_tls::{Connector, Trust};
use penstock_websocket::http::{Refusal, Request};
use penstock_websocket::proxy::Visitor;

use crate::net::limits::KEEP_ALIVE;
use crate::net::{ConnId, Ending, Event, Net, Taken};
use crate::web::Owner;

const UNREACHABLE: Refusal = Refusal { status: 502, text: "the tunnel's edge cannot be reached" };

#[derive(Default)]
pub struct Hops {
    fleet: Option<(Fleet, Connector)>,
    /// By the connection to the other edge.
    open: HashMap<u32, Hop>,
    /// For a viewer that takes nothing, and for a hop on which nothing moves. The other edge has
    /// the exact limits; these are for when it cannot be heard.
    stall_timeout: Duration,
    idle_timeout: Duration,
    census: Census,
    /// The other edge stands for the agent.
    pub traffic: Traffic,
}

struct Hop {
    viewer: ConnId,
    edge: SocketAddr,
    /// What has yet to come of the other edge's welcome.
    awaited: &'static [u8],
    is_head: bool,
    has_answered: bool,
}

impl Hops {
    /// Ends the hops to edges that have left the fleet, whose hosts may never say so.
    pub fn configure(&mut self, net: &mut Net<'_>, settings: &Settings) {
        self.fleet = settings.fleet.clone().and_then(|fleet| {
            let certificates = vec![fleet.certificate.clone().into()];
            let trust = Trust { certificates, is_exclusive: true, ..Trust::default() };
            Some((fleet, Connector::new(trust, HOST).ok()?))
        });
        self.stall_timeout = settings.stream_idle_timeout;
        self.idle_timeout = self.stall_timeout.max(settings.websocket_idle_timeout) + KEEP_ALIVE;
        let edges = settings.fleet.as_ref().map_or(&[][..], |fleet| &fleet.edges);
        net.table.carriers = edges.iter().map(|edge| edge.ip().to_canonical()).collect();
        let stranded = self.open.iter().filter(|(_, hop)| !edges.contains(&hop.edge));
        for far in Vec::from_iter(stranded.map(|(far, _)| ConnId(*far))) {
            net.close(far, Ending::Cut);
            self.fail(net, far);
        }
    }

    /// `None` if there is no fleet.
    pub fn begin(
        &mut self,
        net: &mut Net<'_>,
        (viewer, visitor): (ConnId, Visitor),
        request: &Request<'_>,
        edge: SocketAddr,
    ) -> Option<Taken> {
        let (fleet, connector) = self.fleet.as_ref()?;
        let far = net.dial_tls(edge, connector, Owner::NetboreHop);
        net.write(far, fleet.preface(visitor).as_bytes());
        net.allow(far, HOP_DIAL_TIMEOUT);
        net.assign(viewer, Owner::NetboreHopViewer(far));
        net.allow(viewer, self.idle_timeout);
        // What waits for the TLS handshake is no part of a backlog.
        net.pause(viewer, true);
        let is_head = request.method() == "HEAD";
        let hop = Hop { viewer, edge, awaited: WELCOME, is_head, has_answered: false };
        self.open.insert(far.0, hop);
        self.census.hops_sent += 1;
        Some(Taken::Passed)
    }

    /// The other edge's side: the requests that follow are the viewer's.
    pub fn receive(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        request: &Request<'_>,
    ) -> Result<Taken, Refusal> {
        let Some(visitor) = self.fleet.as_ref().and_then(|(fleet, _)| fleet.check(request)) else {
            self.census.hops_refused += 1;
            return Err(FORGED);
        };
        self.census.hops_received += 1;
        net.write(conn, WELCOME);
        Ok(Taken::Carried(visitor))
    }

    #[inline]
    pub fn handle_viewer(
        &mut self,
        net: &mut Net<'_>,
        viewer: ConnId,
        far: ConnId,
        event: Event<'_>,
    ) {
        let is_welcome = self.open.get(&far.0).is_some_and(|hop| hop.awaited.is_empty());
        match event {
            Event::Data(bytes) => {
                net.write(far, bytes);
                self.traffic.sent_packets += 1;
                self.traffic.sent_bytes += bytes.len() as u64;
                if net.backlog(far) > HOP_WINDOW {
                    net.pause(viewer, true);
                }
            }
            Event::Sent => net.pause(far, net.backlog(viewer) > HOP_WINDOW),
            Event::Finished if is_welcome => {
                net.flush();
                return net.finish(far);
            }
            Event::Finished | Event::Closed(_) => {
                if matches!(event, Event::Finished) {
                    net.close(viewer, Ending::Cut);
                }
                self.open.remove(&far.0);
                return net.close(far, Ending::Cut);
            }
            _ => return,
        }
        self.note_movement(net, viewer);
    }

    #[inline]
    pub fn handle_edge(&mut self, net: &mut Net<'_>, far: ConnId, event: Event<'_>) {
        let Some(hop) = self.open.get_mut(&far.0) else { return };
        let viewer = hop.viewer;
        match event {
            Event::Opened { .. } => net.allow(far, HOP_ANSWER_TIMEOUT),
            Event::Data(bytes) => {
                let (welcome, bytes) = bytes.split_at(bytes.len().min(hop.awaited.len()));
                let Some(awaited) = hop.awaited.strip_prefix(welcome) else {
                    net.close(far, Ending::Cut);
                    return self.fail(net, far);
                };
                hop.awaited = awaited;
                if !welcome.is_empty() && awaited.is_empty() {
                    net.settle(far, false);
                    net.pause(viewer, net.backlog(far) > HOP_WINDOW);
                }
                if !bytes.is_empty() {
                    hop.has_answered = true;
                    net.write(viewer, bytes);
                    self.traffic.received_packets += 1;
                    self.traffic.received_bytes += bytes.len() as u64;
                    if net.backlog(viewer) > HOP_WINDOW {
                        net.pause(far, true);
                    }
                    self.note_movement(net, viewer);
                }
            }
            Event::Sent if hop.awaited.is_empty() => {
                net.pause(viewer, net.backlog(far) > HOP_WINDOW);
            }
            // A process that dies ends its connections too, but without TLS's own end.
            Event::Finished if hop.has_answered && net.has_ended_tls(far) => {
                self.open.remove(&far.0);
                net.close(far, Ending::Orderly);
                net.close(viewer, Ending::Orderly);
            }
            Event::Finished => {
                net.close(far, Ending::Cut);
                self.fail(net, far);
            }
            Event::Closed(_) => self.fail(net, far),
            _ => {}
        }
    }

    #[inline]
    fn note_movement(&self, net: &mut Net<'_>, viewer: ConnId) {
        let is_behind = net.backlog(viewer) > HOP_WINDOW;
        net.allow(viewer, if is_behind { self.stall_timeout } else { self.idle_timeout });
    }

    /// `far` has been closed. A response that may have begun must not look complete.
    fn fail(&mut self, net: &mut Net<'_>, far: ConnId) {
        let Some(hop) = self.open.remove(&far.0) else { return };
        if hop.has_answered {
            return net.close(hop.viewer, Ending::Cut);
        }
        self.census.hops_failed += 1;
        let answer = if hop.is_head { UNREACHABLE.head() } else { UNREACHABLE.response() };
        net.write(hop.viewer, &answer);
        net.close(hop.viewer, Ending::Orderly);
    }

    pub fn census(&self) -> Census {
        Census { hops_open: self.open.len() as u64, ..self.census }
    }
}
