//! The services on the stream layer, and which of them each connection is for.

pub mod aero;
mod door;
mod echo;
mod half_tunnel;
mod netbore;
mod succession;

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

pub use half_tunnel::ClientPlan;
use penstock_half_tunnel::{Direction, ServerSettings, Ticket};
use penstock_link::web::Service as Routed;
use penstock_link::{Role, ShardCounters};
use penstock_nat::GuestId;
use penstock_netbore::{Edge, Reservation, Whereabouts};
use penstock_primitives::{Instant, Placement};
use penstock_ring::{ListenerId, Ring, SetupError, StreamEvent, Waker};
use penstock_websocket::http::{Refusal, Request};
use penstock_websocket::proxy::Visitor;
pub use succession::Sweep;

use crate::egress::Policy;
use crate::net::{ConnId, Ending, Event, Handler, Net, Sites, Table, Taken, Traveller};
use crate::shard::Io;

pub enum Order {
    Listen(SocketAddr, Vec<Arc<OwnedFd>>),
    Sites(Arc<Sites>),
    Egress(Arc<Policy>),
    HalfTunnelServer(Option<ServerSettings>),
    HalfTunnelClient(Option<Arc<ClientPlan>>),
    Netbore(Option<Box<penstock_netbore::Settings>>),
    Tunnel(String, Option<Reservation>),
    Agent(String, Option<Whereabouts>),
    Door(Option<Arc<OwnedFd>>),
    Aero(Option<Box<penstock_aero::Settings>>),
    WebRtcSockets(Vec<Arc<OwnedFd>>),
}

#[derive(Clone)]
pub enum Owner {
    Echo,
    /// A leg that has no session yet.
    HalfTunnelArrival(Box<Ticket>),
    HalfTunnelServer,
    /// A leg whose session is on its way to another process.
    HalfTunnelParted,
    /// A program that the client has not been told of yet.
    HalfTunnelFront(SocketAddr),
    HalfTunnelClient,
    /// An agent that has no tunnel yet.
    NetboreArrival(Box<penstock_netbore::Ticket>),
    Netbore,
    /// A connection to another edge, and the viewer that it carries.
    NetboreHop,
    NetboreHopViewer(ConnId),
    AeroTunnel(GuestId),
    /// A request whose body is being read, or a signalling socket.
    AeroCaller,
    /// The two ends of a request to control, each with the other.
    ControlVisitor(ConnId),
    Control(ConnId),
}

pub struct Service {
    pub table: Table,
    services: Services,
    shard: u8,
}

struct Services {
    half_tunnel: half_tunnel::Service,
    netbore: netbore::Service,
    aero: aero::Service,
    door: Option<Arc<OwnedFd>>,
}

impl Handler for Services {
    fn accept(&mut self, address: SocketAddr) -> Owner {
        Owner::HalfTunnelFront(address)
    }

    fn take(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        service: Routed,
        request: &Request<'_>,
        visitor: Visitor,
    ) -> Result<Taken, Refusal> {
        let leg = |direction| {
            request.check_upgrade().and_then(|()| self.half_tunnel.upgrade(direction, request))
        };
        Ok(match service {
            // Its next connection reaches the edge that it meant.
            _ if service != Routed::NetboreViewer && net.is_carried(conn) => {
                net.close(conn, Ending::Orderly);
                Taken::Served
            }
            Routed::Echo => Taken::Upgrade(echo::UPGRADE),
            Routed::HalfTunnelUpstream => Taken::Upgrade(leg(Direction::Upstream)?),
            Routed::HalfTunnelDownstream => Taken::Upgrade(leg(Direction::Downstream)?),
            Routed::NetboreAgent => Taken::Upgrade(self.netbore.upgrade(request)?),
            Routed::NetboreHop => self.netbore.hops.receive(net, conn, request)?,
            Routed::NetboreViewer => self.netbore.serve(net, conn, request, visitor),
            Routed::Aero => self.aero.take(net, conn, request, visitor)?,
            Routed::Control => door::open(net, conn, visitor.address, self.door.as_deref())?,
        })
    }

    #[inline]
    fn handle(&mut self, net: &mut Net<'_>, conn: ConnId, owner: &Owner, event: Event<'_>) {
        match owner {
            Owner::Echo => echo::handle(net, conn, event),
            Owner::HalfTunnelArrival(ticket) => {
                self.half_tunnel.handle_server(net, conn, Some(ticket), event)
            }
            Owner::HalfTunnelServer => self.half_tunnel.handle_server(net, conn, None, event),
            Owner::HalfTunnelParted if matches!(event, Event::Closed(_)) => {
                self.half_tunnel.forget_parted(conn)
            }
            Owner::HalfTunnelParted => {}
            Owner::HalfTunnelFront(address) => self.half_tunnel.accept(net, conn, *address),
            Owner::HalfTunnelClient => self.half_tunnel.handle_client(net, conn, event),
            Owner::NetboreArrival(ticket) => self.netbore.handle(net, conn, Some(ticket), event),
            Owner::Netbore => self.netbore.handle(net, conn, None, event),
            Owner::NetboreHop => self.netbore.hops.handle_edge(net, conn, event),
            Owner::NetboreHopViewer(far) => self.netbore.hops.handle_viewer(net, conn, *far, event),
            Owner::AeroTunnel(id) => self.aero.handle_socket(net, *id, event),
            Owner::AeroCaller => self.aero.handle_caller(net, conn, event),
            Owner::ControlVisitor(control) => door::handle(net, conn, *control, false, event),
            Owner::Control(visitor) => door::handle(net, conn, *visitor, true, event),
        }
    }
}

impl Service {
    pub fn new(placement: Placement, waker: &Waker, ring: &mut Ring) -> Result<Self, SetupError> {
        let services = Services {
            half_tunnel: half_tunnel::Service::new(placement),
            netbore: netbore::Service::new(placement),
            aero: aero::Service::new(placement, ring)?,
            door: None,
        };
        Ok(Self { table: Table::new(waker, ring)?, services, shard: placement.shard })
    }

    pub fn handle_accepted(&mut self, listener: ListenerId, socket: OwnedFd, io: &mut Io) {
        Net { table: &mut self.table, io }.handle_accepted(listener, socket, &mut self.services);
    }

    #[inline]
    pub fn handle_stream(&mut self, conn: ConnId, event: StreamEvent, io: &mut Io) {
        Net { table: &mut self.table, io }.handle_stream(conn, event, &mut self.services);
    }

    pub fn handle_handover(&mut self, traveller: Traveller, io: &mut Io) {
        Net { table: &mut self.table, io }.handle_traveller(traveller, &mut self.services);
    }

    #[inline]
    pub fn end_turn(&mut self, io: &mut Io) {
        let net = &mut Net { table: &mut self.table, io };
        net.handle_timeout(&mut self.services);
        self.services.half_tunnel.end_turn(net);
        self.services.netbore.end_turn(net);
        self.services.aero.end_turn(net);
        net.flush();
    }

    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Services { half_tunnel, netbore, aero, .. } = &self.services;
        let all = [
            self.table.poll_timeout(),
            half_tunnel.poll_timeout(),
            netbore.poll_timeout(),
            aero.poll_timeout(),
        ];
        all.into_iter().flatten().min()
    }

    pub fn edge(&mut self) -> &mut Edge {
        &mut self.services.netbore.edge
    }

    #[inline]
    pub fn aero(&self) -> &aero::Service {
        &self.services.aero
    }

    #[inline]
    pub fn with_aero(&mut self, io: &mut Io, work: impl FnOnce(&mut aero::Service, &mut Net<'_>)) {
        work(&mut self.services.aero, &mut Net { table: &mut self.table, io });
    }

    pub fn obey(&mut self, order: &Order, io: &mut Io) {
        let net = &mut Net { table: &mut self.table, io };
        let Services { half_tunnel, netbore, aero, door } = &mut self.services;
        match order {
            Order::Listen(address, group) => net.listen(*address, group, self.shard),
            Order::Sites(sites) => net.table.sites = sites.clone(),
            Order::Egress(policy) => {
                net.table.policy = Some(policy.clone());
                aero.follow_policy(net);
            }
            Order::Aero(settings) => aero.configure(net, settings.as_deref().cloned()),
            Order::WebRtcSockets(group) => aero.replace_sockets(net, group),
            Order::HalfTunnelServer(settings) => {
                half_tunnel.configure_server(net, settings.clone())
            }
            Order::HalfTunnelClient(plan) => {
                half_tunnel.configure_client(net, plan.clone().filter(|_| self.shard == 0))
            }
            Order::Netbore(settings) => netbore.configure(net, settings.as_deref().cloned()),
            Order::Tunnel(name, reservation) => netbore.reserve(net, name, reservation.as_ref()),
            Order::Agent(name, at) => netbore.locate(net, name, at.as_ref()),
            Order::Door(file) => door.clone_from(file),
        }
    }

    pub fn count(&mut self, counters: &mut ShardCounters, ring: &mut Ring) {
        let before = counters.roles.len();
        self.services.half_tunnel.count(counters);
        self.services.netbore.count(counters);
        self.services.aero.count(counters, ring);
        if counters.roles.len() > before || !self.table.sites.is_empty() {
            counters.roles.push((Role::Http, self.table.counters.clone()));
        }
        counters.connections = self.table.connections();
    }
}
