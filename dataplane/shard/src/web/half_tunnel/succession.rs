//! At an upgrade, the server's sessions with our own clients move to the new process, with their sockets.

use penstock_half_tunnel::{Conn, Departure, Event, MovedSession, MovedStream};
use penstock_link::succession::{Record, Share};
use penstock_primitives::Instant;

use super::Service;
use super::port::Port;
use crate::net::{ConnId, Emigrant, Ending, Net};
use crate::web::Owner;

#[derive(Default)]
pub struct Moves {
    /// Those whose sockets the ring is letting go of.
    leaving: Vec<Departure>,
    /// Legs that are still open, each with whether its session has been sent.
    parted: Vec<(ConnId, bool)>,
    arriving: Vec<(MovedStream, Option<Emigrant>)>,
}

impl Service {
    /// The other process has all that earlier calls returned.
    pub fn drain(&mut self, net: &mut Net<'_>, is_quiet: bool) -> Share {
        let (now, moves) = (net.io.now.instant, &mut self.moves);
        for (leg, _) in moves.parted.extract_if(.., |(_, is_sent)| *is_sent) {
            net.close(leg, Ending::Orderly);
        }
        let has_left = |departure: &mut Departure| {
            departure
                .streams
                .iter()
                .all(|(_, own)| own.is_none_or(|own| net.has_left(ConnId(own.0))))
        };
        let mut share = Share::new();
        for Departure { session, streams, .. } in
            Vec::from_iter(moves.leaving.extract_if(.., has_left))
        {
            for (stream, socket) in streams {
                let emigrant = socket.and_then(|socket| net.take_emigrant(ConnId(socket.0)));
                let (file, input, output) = emigrant
                    .map(|own| (Some(own.socket), own.input, own.output))
                    .unwrap_or_default();
                share.push((Record::Stream { stream: Box::new(stream), input, output }, file));
            }
            share.push((Record::Session(Box::new(session)), None));
        }
        if moves.leaving.is_empty() {
            moves.parted.iter_mut().for_each(|(_, is_sent)| *is_sent = true);
        }
        for departure in
            self.server.drain(is_quiet, now, &mut Port::new(net, &mut self.served, None))
        {
            for leg in departure.legs.iter().map(|leg| ConnId(leg.0)) {
                net.assign(leg, Owner::HalfTunnelParted);
                moves.parted.push((leg, false));
            }
            let sockets = departure.streams.iter().filter_map(|(_, socket)| *socket);
            sockets.for_each(|socket| net.emigrate(ConnId(socket.0)));
            moves.leaving.push(departure);
        }
        if self.client.as_ref().is_some_and(|(client, _)| is_quiet && client.is_idle()) {
            self.configure_client(net, None);
        }
        share
    }

    /// Whether a client is waiting for [`Service::drain`] to be called again.
    pub fn is_moving(&self) -> bool {
        !self.moves.parted.is_empty() || !self.moves.leaving.is_empty()
    }

    pub fn forget_parted(&mut self, leg: ConnId) {
        self.moves.parted.retain(|(own, _)| *own != leg);
    }

    pub fn expect_sessions(&mut self, now: Instant) {
        self.server.expect_sessions(now);
    }

    pub fn import_stream(&mut self, stream: MovedStream, socket: Option<Emigrant>) {
        self.moves.arriving.push((stream, socket));
    }

    pub fn import_session(&mut self, net: &mut Net<'_>, session: MovedSession) {
        let mut inputs = Vec::new();
        let streams = self.moves.arriving.drain(..).map(|(stream, emigrant)| {
            let socket = emigrant.map(|Emigrant { socket, input, output }| {
                let conn = Conn(net.immigrate(socket, &output, Owner::HalfTunnelServer).0);
                inputs.push((conn, input));
                conn
            });
            (stream, socket)
        });
        let streams = Vec::from_iter(streams);
        let (now, port) = (net.io.now.instant, &mut Port::new(net, &mut self.served, None));
        self.server.take_in(session, streams, now, port);
        for (socket, input) in inputs {
            self.server.handle(socket, None, Event::Data(&input), now, port);
        }
    }
}
