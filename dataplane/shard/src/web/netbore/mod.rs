//! Netbore's edge on a shard.

mod hop;
mod port;

use hop::Hops;
use penstock_link::{DropReason, Role, RoleCounters, ShardCounters};
use penstock_netbore::limits::{HANDSHAKE_TIMEOUT, MAX_HANDSHAKE_LEN};
use penstock_netbore::{
    self as netbore, Conn, Edge, MOVED_AWAY, Reservation, Settings, Ticket, Whereabouts,
};
use penstock_primitives::{Instant, Placement};
use penstock_websocket::http::{Refusal, Request};
use penstock_websocket::proxy::Visitor;
use port::Port;

use super::Owner;
use crate::net::{ConnId, Ending, Event, Net, Taken, Upgrade};

pub struct Service {
    pub edge: Edge,
    pub hops: Hops,
    shard: u8,
    is_serving: bool,
    drops: RoleCounters,
}

impl Service {
    pub fn new(placement: Placement) -> Self {
        let (edge, drops) = (Edge::new(placement), RoleCounters::default());
        Self { edge, hops: Hops::default(), shard: placement.shard, is_serving: false, drops }
    }

    pub fn configure(&mut self, net: &mut Net<'_>, settings: Option<Settings>) {
        self.is_serving = settings.is_some();
        let settings = settings.unwrap_or_default();
        self.hops.configure(net, &settings);
        self.edge.configure(settings, &mut Port(net, &mut self.drops));
    }

    pub fn reserve(&mut self, net: &mut Net<'_>, name: &str, reservation: Option<&Reservation>) {
        self.edge.reserve(name, reservation, &mut Port(net, &mut self.drops));
    }

    pub fn locate(&mut self, net: &mut Net<'_>, name: &str, at: Option<&Whereabouts>) {
        self.edge.locate(name, at, &mut Port(net, &mut self.drops));
    }

    pub fn drain(&mut self, net: &mut Net<'_>, sweep: &super::Sweep) {
        let port = &mut Port(net, &mut self.drops);
        self.edge.drain(sweep.is_quiet, sweep.has_arrivals, &sweep.wanted, port);
    }

    pub fn upgrade(&self, request: &Request<'_>) -> Result<Upgrade, Refusal> {
        if self.edge.settings().is_draining {
            return Err(Refusal { status: 503, text: "the edge is draining; connect to another" });
        }
        let (ticket, protocol) = Ticket::of(request);
        Ok(Upgrade {
            owner: Owner::NetboreArrival(Box::new(ticket)),
            protocol: protocol.map(|protocol| protocol.to_owned().into()),
            max_message_len: MAX_HANDSHAKE_LEN,
        })
    }

    #[inline]
    pub fn serve(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        request: &Request<'_>,
        visitor: Visitor,
    ) -> Taken {
        let owner = self.edge.shard_for(request.host());
        if owner != self.shard {
            return Taken::Elsewhere(owner);
        }
        if net.is_carried(conn) {
            return self.serve_hopped(net, conn, request, visitor);
        } else if let Some(edge) = self.edge.hop_for(request.host())
            && let Some(taken) = self.hops.begin(net, (conn, visitor), request, edge)
        {
            return taken;
        }
        net.assign(conn, Owner::Netbore);
        self.edge.handle_request(Conn(conn.0), request, visitor, &mut Port(net, &mut self.drops));
        Taken::Served
    }

    /// There is no second hop. A connection that has been used ends as an idle one may, so that
    /// its viewer asks again on a new one.
    fn serve_hopped(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        request: &Request<'_>,
        visitor: Visitor,
    ) -> Taken {
        if self.edge.hop_for(request.host()).is_none() || self.edge.has_agent(request.host()) {
            net.assign(conn, Owner::Netbore);
            let port = &mut Port(net, &mut self.drops);
            self.edge.handle_hopped_request(Conn(conn.0), request, visitor, port);
            return Taken::Served;
        }
        if !net.has_been_served(conn) {
            self.drops.count_drops(DropReason::NoSession, 1);
            let is_head = request.method() == "HEAD";
            net.write(conn, &if is_head { MOVED_AWAY.head() } else { MOVED_AWAY.response() });
        }
        net.close(conn, Ending::Orderly);
        Taken::Served
    }

    #[inline]
    pub fn handle(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        ticket: Option<&Ticket>,
        event: Event<'_>,
    ) {
        let event = match event {
            Event::Opened { .. } => return net.allow(conn, HANDSHAKE_TIMEOUT),
            Event::Data(bytes) => netbore::Event::Data(bytes),
            Event::Binary(message) => netbore::Event::Binary(message),
            Event::Text(text) => netbore::Event::Text(text),
            Event::Sent => netbore::Event::Sent,
            Event::Finished => netbore::Event::Finished,
            Event::Closed(_) => netbore::Event::Closed,
        };
        self.edge.handle(Conn(conn.0), ticket, event, &mut Port(net, &mut self.drops));
    }

    #[inline]
    pub fn end_turn(&mut self, net: &mut Net<'_>) {
        self.edge.handle_timeout(&mut Port(net, &mut self.drops));
    }

    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.edge.poll_timeout()
    }

    pub fn count(&self, counters: &mut ShardCounters) {
        let (mut own, traffic) = (self.drops.clone(), self.edge.traffic() + self.hops.traffic);
        counters.netbore = self.edge.census() + self.hops.census();
        (own.received_packets, own.received_bytes) =
            (traffic.received_packets, traffic.received_bytes);
        (own.sent_packets, own.sent_bytes) = (traffic.sent_packets, traffic.sent_bytes);
        own.handshakes = counters.netbore.connections;
        counters.roles.extend(self.is_serving.then_some((Role::Netbore, own)));
    }
}
