//! What a test does: as a program, a destination, a peer, or the network.

use std::time::Duration;

use penstock_half_tunnel::wire::*;
use penstock_half_tunnel::*;
use rand::{Rng, RngExt};

use super::*;

pub const ID: SessionId = SessionId([7; 16]);

pub fn target(port: u16) -> Destination {
    Destination::Name("destination.test".into(), port)
}

pub fn encode(header: Header, payload: &[u8]) -> Vec<u8> {
    [&header.encode(payload.len()), payload].concat()
}

pub fn packet(flags: u8, stream: u32, seq: u32, payload: &[u8]) -> Vec<u8> {
    encode(Header { flags, session: ID, stream, seq, ack: 0 }, payload)
}

impl Sim {
    /// Starts a client, and waits for its legs.
    pub fn connect(&mut self, settings: ClientSettings) {
        self.start_client(settings);
        self.run(secs(1));
    }

    pub fn program(&mut self, front: Front) -> EndId {
        let id = self.net.pair(None);
        let (conn, now) = (self.net.give(id ^ 1, CLIENT, true), self.net.now);
        let port = &mut Port(&mut self.net, CLIENT);
        self.client.as_mut().unwrap().accept(conn, front.into(), now, port);
        id
    }

    pub fn destination(&self, port: u16) -> Option<EndId> {
        let mut all = self.net.destinations.iter().filter(|(to, _)| *to == target(port));
        let first = all.next().map(|(_, id)| *id);
        assert!(all.next().is_none(), "it has been dialled twice");
        first
    }

    /// A program and its destination.
    pub fn stream(&mut self, port: u16) -> [EndId; 2] {
        let program = self.program(Front::Forward(target(port)));
        self.run(millis(200));
        [program, self.destination(port).unwrap()]
    }

    /// A leg of the test's to the server.
    pub fn leg(&mut self, direction: Direction, secret: &[u8], is_extended: bool) -> EndId {
        let ticket = self.servers[0].admit(direction, &[secret], None, is_extended).unwrap();
        let id = self.net.pair(Some(direction));
        self.hand_to_server(id ^ 1, ticket);
        id
    }

    /// The two legs of a deployed client.
    pub fn plain_legs(&mut self) -> [EndId; 2] {
        let legs =
            [Direction::Upstream, Direction::Downstream].map(|way| self.leg(way, SECRET, false));
        legs.into_iter().for_each(|leg| self.say(leg, &packet(HANDSHAKE, 0, 0, &[])));
        self[legs[1]].got.clear();
        legs
    }

    /// Sends one piece, and lets what needs no time happen.
    pub fn say(&mut self, id: EndId, bytes: &[u8]) {
        self[id].send(Item::Bytes(bytes.into()));
        self.run(Duration::ZERO);
    }

    /// Sends random bytes in pieces of random sizes.
    pub fn pour(&mut self, id: EndId, len: usize) -> Vec<u8> {
        // A prime period, so that a piece which is lost, repeated or out of place shows.
        let mut period = vec![0; len.min(4093)];
        self.rng.fill_bytes(&mut period);
        let mut bytes = period.repeat(len / 4093 + 1);
        bytes.truncate(len);
        for piece in bytes.chunks(self.rng.random_range(1 + len / 200..=64 << 10)) {
            self[id].send(Item::Bytes(piece.into()));
        }
        bytes
    }

    pub fn packets(&self, id: EndId) -> Vec<(Header, &[u8])> {
        let all = self[id].got.iter();
        all.map(|message| (Header::parse(message).unwrap().0, &message[HEADER_LEN..])).collect()
    }

    /// The client's ends of those that are whole.
    pub fn legs(&self) -> Vec<EndId> {
        let is_whole = |id: &EndId| !self[*id].is_closed && self[*id].cut_at.is_none();
        self.dialled.iter().copied().filter(is_whole).collect()
    }

    /// Each end loses any suffix of what is on its way, and notices with that probability.
    pub fn cut(&mut self, leg: EndId, notices: f64) {
        for id in [leg, leg ^ 1] {
            let (now, end) = (self.net.now, &mut self.net.ends[id]);
            end.input.truncate(self.rng.random_range(0..=end.input.len()));
            end.input_len = end.input.iter().map(|(_, item)| item.len()).sum();
            end.cut_at = Some(now);
            if self.rng.random_bool(notices) && !end.is_closed {
                let at = now + millis(self.rng.random_range(0..300));
                end.arrive(at, Item::Closed(Ending::Cut, Failure::General));
            }
        }
    }

    pub fn cut_any(&mut self, notices: f64) {
        let legs = self.legs();
        if let Some(leg) = legs.get(self.rng.random_range(0..legs.len().max(1))) {
            self.cut(*leg, notices);
        }
    }

    #[track_caller]
    pub fn assert_got(&self, id: EndId, bytes: &[u8]) {
        let got = self[id].bytes();
        assert!(got == bytes, "{} bytes that differ from the {} sent", got.len(), bytes.len());
    }

    #[track_caller]
    pub fn assert_streams(&self, count: usize) {
        assert_eq!((self.standing().census.streams, self.census().streams), (count, count));
    }
}
