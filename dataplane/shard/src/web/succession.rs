//! The stream services' part in an upgrade, and in a stop.

use penstock_half_tunnel::{MovedSession, MovedStream};
use penstock_link::succession::{Record, Share};

use super::{Order, Service, Services};
use crate::net::{Emigrant, Net};
use crate::shard::Io;

/// What a draining process knows at one of its looks at what is left.
#[derive(Clone, Default)]
pub struct Sweep {
    /// Clients that are busy have had time to leave by themselves.
    pub is_quiet: bool,
    /// On any shard.
    pub has_arrivals: bool,
    /// Sorted names of the Netbore tunnels that viewers wait for in the new process.
    pub wanted: Vec<String>,
}

impl Service {
    pub fn export(&mut self, io: &Io) -> Vec<Record> {
        let edge = &mut self.services.netbore.edge;
        let claims = edge.claims(io.now.instant).map(Record::Claim);
        let records = claims.chain(edge.spent_tokens().map(Record::SpentToken)).collect();
        edge.set_draining(true);
        records
    }

    pub fn abdicate(&mut self, io: &mut Io) {
        let net = &mut Net { table: &mut self.table, io };
        net.stop_listening();
        self.services.aero.give_up_port(net);
    }

    pub fn drain(&mut self, sweep: &Sweep, io: &mut Io) -> Share {
        let net = &mut Net { table: &mut self.table, io };
        let Services { half_tunnel, netbore, .. } = &mut self.services;
        if sweep.is_quiet {
            net.close_idle();
        }
        netbore.drain(net, sweep);
        let mut share = half_tunnel.drain(net, sweep.is_quiet);
        share.extend(
            netbore.edge.claims(net.io.now.instant).map(|claim| (Record::Claim(claim), None)),
        );
        share
    }

    pub fn has_arrivals(&mut self, io: &mut Io) -> bool {
        Net { table: &mut self.table, io }.has_arrivals()
    }

    pub fn is_moving(&self) -> bool {
        self.services.half_tunnel.is_moving()
    }

    pub fn take_over(&mut self, io: &Io) {
        self.services.half_tunnel.expect_sessions(io.now.instant);
    }

    pub fn import_stream(&mut self, stream: MovedStream, socket: Option<Emigrant>) {
        self.services.half_tunnel.import_stream(stream, socket);
    }

    pub fn import_session(&mut self, session: MovedSession, io: &mut Io) {
        self.services.half_tunnel.import_session(&mut Net { table: &mut self.table, io }, session);
    }

    /// Ends every tunnel as its protocol says a server that is going away does.
    pub fn dismiss(&mut self, io: &mut Io) {
        let orders = [
            Order::Aero(None),
            Order::Netbore(None),
            Order::HalfTunnelServer(None),
            Order::HalfTunnelClient(None),
        ];
        orders.iter().for_each(|order| self.obey(order, io));
        let net = &mut Net { table: &mut self.table, io };
        net.stop_listening();
        net.close_idle();
    }
}
