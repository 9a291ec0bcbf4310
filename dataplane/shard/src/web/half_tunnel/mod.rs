//! Half-Tunnel on a shard. The server is on all of them, and the client on the first.

mod port;
mod succession;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use penstock_half_tunnel::limits::MAX_MESSAGE_LEN;
use penstock_half_tunnel::{
    Client, ClientSettings, Conn, Direction, EXTENSION, Front, Server, ServerSettings, Ticket,
};
use penstock_link::web::HalfTunnelClient;
use penstock_link::{ClientCounters, Role, ShardCounters};
use penstock_primitives::{Instant, Placement};
use penstock_websocket::http::{Refusal, Request, unescape};
use port::{Port, Tally};

use super::Owner;
use crate::entropy::entropy;
use crate::net::{ConnId, Ending, Event, Net, Upgrade, Upstream};

/// A client's settings, ready for its shard.
pub struct ClientPlan {
    settings: ClientSettings,
    legs: [Upstream; 2],
    token: Option<String>,
    fronts: BTreeMap<SocketAddr, Arc<Front>>,
}

impl ClientPlan {
    pub fn new(
        HalfTunnelClient { settings, legs: [up, down], shows_token, fronts }: HalfTunnelClient,
    ) -> Result<Self, penstock_tls::Error> {
        let (token, fronts) = (
            shows_token.then(|| settings.key.token()),
            fronts.into_iter().map(|(address, front)| (address, Arc::new(front))),
        );
        Ok(Self {
            settings,
            legs: [Upstream::new(up)?, Upstream::new(down)?],
            token,
            fronts: fronts.collect(),
        })
    }

    fn keeps_the_session_of(&self, old: &Self) -> bool {
        self.settings == old.settings
            && self.legs.iter().zip(&old.legs).all(|(new, old)| new.remote == old.remote)
    }
}

pub struct Service {
    server: Server,
    is_serving: bool,
    served: Tally,
    client: Option<(Client, Arc<ClientPlan>)>,
    carried: Tally,
    moves: succession::Moves,
}

impl Service {
    pub fn new(placement: Placement) -> Self {
        let (served, carried, moves) = Default::default();
        Self {
            server: Server::new(placement, entropy()),
            is_serving: false,
            served,
            client: None,
            carried,
            moves,
        }
    }

    pub fn configure_server(&mut self, net: &mut Net<'_>, settings: Option<ServerSettings>) {
        self.is_serving = settings.is_some();
        self.server.configure(
            settings.unwrap_or_default(),
            net.io.now.instant,
            &mut Port::new(net, &mut self.served, None),
        );
    }

    pub fn configure_client(&mut self, net: &mut Net<'_>, plan: Option<Arc<ClientPlan>>) {
        let is_kept =
            |old: &ClientPlan| plan.as_ref().is_some_and(|new| new.keeps_the_session_of(old));
        if let Some((client, old)) = self.client.take_if(|(_, old)| !is_kept(old)) {
            client.stop(net.io.now.instant, &mut Port::new(net, &mut self.carried, Some(&old)));
        }
        let kept = self.client.take().map(|(client, _)| client);
        self.client = plan.map(|plan| {
            (kept.unwrap_or_else(|| Client::new(plan.settings.clone(), entropy())), plan)
        });
    }

    pub fn upgrade(&self, direction: Direction, request: &Request<'_>) -> Result<Upgrade, Refusal> {
        let is_extended = request.protocols().any(|offered| offered == EXTENSION);
        // People paste a secret into a URL as it is, or escape it. Our client proves the latter.
        let secret = request.query("token").map(|text| (text.as_bytes(), unescape(text)));
        let forms = secret.iter().flat_map(|(written, unescaped)| [*written, unescaped]);
        let secrets = Vec::from_iter(forms.skip(is_extended.into()));
        let ticket = self.server.admit(direction, &secrets, request.bearer(), is_extended);
        let owner = Owner::HalfTunnelArrival(Box::new(
            ticket.map_err(|(status, text)| Refusal { status, text })?,
        ));
        Ok(Upgrade {
            owner,
            protocol: is_extended.then_some(EXTENSION.into()),
            max_message_len: MAX_MESSAGE_LEN,
        })
    }

    #[inline]
    pub fn handle_server(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        ticket: Option<&Ticket>,
        event: Event<'_>,
    ) {
        let (now, port) = (net.io.now.instant, &mut Port::new(net, &mut self.served, None));
        let event = port.translate(conn, event);
        self.server.handle(Conn(conn.0), ticket, event, now, port);
    }

    pub fn accept(&mut self, net: &mut Net<'_>, conn: ConnId, address: SocketAddr) {
        let Some((client, plan)) =
            self.client.as_mut().filter(|(_, plan)| plan.fronts.contains_key(&address))
        else {
            return net.close(conn, Ending::Cut);
        };
        net.assign(conn, Owner::HalfTunnelClient);
        client.accept(
            Conn(conn.0),
            plan.fronts[&address].clone(),
            net.io.now.instant,
            &mut Port::new(net, &mut self.carried, Some(plan)),
        );
    }

    #[inline]
    pub fn handle_client(&mut self, net: &mut Net<'_>, conn: ConnId, event: Event<'_>) {
        let Some((client, plan)) = &mut self.client else { return };
        let (now, port) = (net.io.now.instant, &mut Port::new(net, &mut self.carried, Some(plan)));
        let event = port.translate(conn, event);
        client.handle(Conn(conn.0), event, now, port);
    }

    #[inline]
    pub fn end_turn(&mut self, net: &mut Net<'_>) {
        let now = net.io.now.instant;
        self.server.end_turn(now, &mut Port::new(net, &mut self.served, None));
        if let Some((client, plan)) = &mut self.client {
            client.end_turn(now, &mut Port::new(net, &mut self.carried, Some(plan)));
        }
    }

    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        let client = self.client.as_ref().and_then(|(client, _)| client.poll_timeout());
        self.server.poll_timeout().into_iter().chain(client).min()
    }

    pub fn count(&self, counters: &mut ShardCounters) {
        counters.half_tunnel_server = self.server.census();
        counters
            .roles
            .extend(self.is_serving.then(|| (Role::HalfTunnelServer, self.served.counters())));
        if let Some(standing) = self.client.as_ref().map(|(client, _)| client.standing()) {
            let error = standing.fault.map(String::from).or(self.carried.last_error.clone());
            counters.half_tunnel_client =
                Some(ClientCounters { census: standing.census, legs: standing.legs, error });
            counters.roles.push((Role::HalfTunnelClient, self.carried.counters()));
        }
    }
}
