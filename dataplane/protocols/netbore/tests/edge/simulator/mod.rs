//! Edges on virtual time, driven as a shard drives them.

mod network;
pub mod peers;

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::*;
pub use network::EndId;
use network::{End, Network};
use penstock_netbore::frame::{self, Frame, Kind, StreamId};
use penstock_netbore::handshake::Response;
use penstock_netbore::token::{Key, Material};
use penstock_netbore::*;
use penstock_primitives::Placement;
use penstock_primitives::simulation::for_each_seed;
use penstock_websocket::http::Request;
use penstock_websocket::proxy::Visitor;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

pub const SECRET: &[u8] = b"the secret that our control signs with";
/// The Unix time at which a run starts.
pub const START: u64 = 1_800_000_000;

/// Odd seeds have two shards. Every run ends by checking that nothing is left.
pub fn simulate(seeds: u64, test: impl Fn(&mut Sim)) {
    for_each_seed(seeds, |seed| {
        let (shards, rng) = (1 + seed as u8 % 2, StdRng::seed_from_u64(seed));
        let edges = (0..shards).map(|shard| Edge::new(Placement { shard, shards })).collect();
        let mut sim = Sim { rng, edges, net: Network::default() };
        sim.net.now.unix = Duration::from_secs(START);
        let key = Key { id: None, is_own: true, material: Material::Hs256(SECRET.into()) };
        sim.configure(|own| (own.domain, own.keys) = ("t.example".into(), vec![key]));
        test(&mut sim);
        sim.wind_up();
    });
}

pub fn jwt(header: Value, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = [&header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = signed.join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(sign(signed.as_bytes())))
}

pub fn mac(secret: &[u8]) -> impl Fn(&[u8]) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
    move |signed| hmac::sign(&key, signed).as_ref().into()
}

/// Those of a token from elsewhere for `app`, with `changes`, in which null takes one away.
pub fn claims(changes: Value) -> Value {
    let mut claims = json!({"iss": "other", "sub": "app", "iat": START, "exp": START + 86_400});
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    claims
}

pub fn token(changes: Value) -> String {
    jwt(json!({"alg": "HS256"}), &claims(changes), mac(SECRET))
}

pub fn handshake(name: &str, token: &str) -> Value {
    let host = format!("{name}.t.example");
    json!({"type": "handshake", "ephemeral_token": token, "requested_hostname": host})
}

pub fn frame(kind: Kind, stream: u64, payload: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    frame::push(&mut out, kind, StreamId(stream), payload);
    out
}

pub struct Sim {
    pub rng: StdRng,
    pub edges: Vec<Edge>,
    pub net: Network,
}

impl Drop for Sim {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the run failed at {:?}", self.net.now.instant);
        }
    }
}

impl std::ops::Index<EndId> for Sim {
    type Output = End;

    fn index(&self, id: EndId) -> &End {
        &self.net.ends[id]
    }
}

impl Sim {
    pub fn each_edge(&mut self, call: impl Fn(&mut Edge, &mut Network)) {
        for (shard, edge) in self.edges.iter_mut().enumerate() {
            self.net.shard = shard as u8;
            call(edge, &mut self.net);
        }
    }

    pub fn configure(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.edges[0].settings().clone();
        change(&mut settings);
        self.each_edge(|edge, net| edge.configure(settings.clone(), net));
    }

    pub fn reserve(&mut self, name: &str, id: Option<&str>, has_connected: bool) {
        let own =
            id.map(|id| Reservation { id: id.into(), recreate_id: "r".into(), has_connected });
        self.each_edge(|edge, net| edge.reserve(name, own.as_ref(), net));
    }

    pub fn standing(&self, name: &str) -> Option<(State, bool)> {
        let mut all =
            self.edges.iter().filter_map(|edge| edge.standing(name, self.net.now.instant));
        let standing = all.next().map(|standing| (standing.state, standing.is_held));
        assert_eq!(all.next(), None, "a name is on one shard");
        standing
    }

    pub fn census(&self) -> Census {
        self.edges.iter().fold(Census::default(), |sum, edge| sum + edge.census())
    }

    /// An edge is called only when it has asked to be.
    pub fn pass(&mut self, millis: u64) {
        let end = self.net.now.instant + Duration::from_millis(millis);
        loop {
            let next =
                self.edges.iter().filter_map(Edge::poll_timeout).min().filter(|at| *at <= end);
            self.net.now = self.net.now + next.unwrap_or(end).since(self.net.now.instant);
            if next.is_none() {
                return;
            }
            self.each_edge(|edge, net| edge.handle_timeout(net));
        }
    }

    /// A viewer's, on any shard.
    pub fn open(&mut self) -> EndId {
        let (id, mut end) = (self.net.ends.len(), End::default());
        end.conn = Some(Conn(self.net.conns.insert(id) as u32));
        end.shard = self.rng.random_range(0..self.edges.len() as u8);
        self.net.ends.push(end);
        id
    }

    pub fn tell(&mut self, id: EndId, event: Event<'_>) {
        let end = &mut self.net.ends[id];
        let (Some(conn), is_served, ticket) = (end.conn, end.is_served, end.ticket.clone()) else {
            return;
        };
        self.net.shard = end.shard;
        match event {
            Event::Closed => self.net.free(id),
            Event::Sent => {}
            _ => end.last_heard = self.net.now.instant,
        }
        if is_served {
            self.edges[self.net.shard as usize].handle(conn, ticket.as_ref(), event, &mut self.net);
        }
    }

    /// From a viewer. With no bytes, it takes up a request that was sent ahead.
    pub fn write(&mut self, id: EndId, bytes: &[u8]) {
        let end = &mut self.net.ends[id];
        let Some(conn) = end.conn.filter(|_| !end.is_served) else {
            return bytes.first().into_iter().for_each(|_| self.tell(id, Event::Data(bytes)));
        };
        let input = [&std::mem::take(&mut end.unread), bytes].concat();
        let Some((request, len)) = Request::parse(&input).unwrap() else {
            return end.unread = input;
        };
        end.shard = self.edges[end.shard as usize].shard_for(request.host());
        (end.is_served, self.net.shard) = (true, end.shard);
        let visitor = Visitor { address: [192, 0, 2, 1].into(), proxy: None };
        self.edges[self.net.shard as usize].handle_request(conn, &request, visitor, &mut self.net);
        self.write(id, &input[len..]);
    }

    /// `rest` follows the line with the host.
    pub fn request(&mut self, line: &str, rest: &str) -> EndId {
        let id = self.open();
        self.write(id, format!("{line}\r\nHost: App.T.example.:8443\r\n{rest}").as_bytes());
        id
    }

    pub fn get(&mut self) -> EndId {
        self.request("GET / HTTP/1.1", "\r\n")
    }

    pub fn drain(&mut self, id: EndId, most: usize) {
        let end = &mut self.net.ends[id];
        let len = most.min(end.backlog.len());
        if len > 0 {
            end.got.extend(end.backlog.drain(..len).as_slice());
            self.tell(id, Event::Sent);
        }
    }

    /// All that a viewer has been sent.
    pub fn page(&mut self, id: EndId) -> String {
        self.drain(id, usize::MAX);
        String::from_utf8_lossy(&self[id].got).into()
    }

    pub fn status(&mut self, id: EndId) -> Option<u16> {
        self.page(id).get(9..12)?.parse().ok()
    }

    pub fn arrive(&mut self, ticket: Ticket, text: &str) -> EndId {
        let id = self.open();
        let end = &mut self.net.ends[id];
        (end.is_agent, end.is_served, end.ticket) = (true, true, Some(ticket));
        let first = end.shard;
        self.tell(id, Event::Text(text));
        if self[id].shard != first {
            self.tell(id, Event::Text(text));
        }
        id
    }

    /// One of Milestone 1.
    pub fn agent(&mut self, name: &str, token: &str) -> EndId {
        self.arrive(Ticket::default(), &handshake(name, token).to_string())
    }

    pub fn answer(&self, agent: EndId) -> Response {
        let [text] = &self[agent].texts[..] else { panic!("{:?}", self[agent].texts) };
        serde_json::from_str(text).unwrap()
    }

    /// `ok`, or the code and note of a refusal, which must have come in all three ways.
    pub fn verdict(&mut self, agent: EndId) -> String {
        let Response { status, code, note, .. } = self.answer(agent);
        let Some(code) = code else { return status };
        assert_eq!((&*status, self[agent].ending), ("error", Some(Ending::Code(1008))));
        assert_eq!(self.faults(agent), [format!("0 {code}")]);
        format!("{code}: {}", note.unwrap())
    }

    pub fn say(&mut self, agent: EndId, kind: Kind, stream: u64, payload: &[u8]) {
        self.tell(agent, Event::Binary(&frame(kind, stream, payload)));
    }

    /// Takes those that have come whole, after up to `most` more bytes.
    pub fn frames(&mut self, agent: EndId, most: usize) -> Vec<(Kind, u64, Vec<u8>)> {
        self.drain(agent, most);
        let (mut frames, mut rest) = (Vec::new(), &self[agent].got[..]);
        while let Ok(Frame { kind, stream, payload }) = Frame::take(&mut rest) {
            frames.push((kind.unwrap(), stream.0, payload.into()));
        }
        self.net.ends[agent].got = rest.into();
        frames
    }

    /// The stream and code of each ERROR.
    pub fn faults(&mut self, agent: EndId) -> Vec<String> {
        let errors = self.frames(agent, usize::MAX).into_iter().filter(|own| own.0 == Kind::Error);
        let code = |json: &[u8]| serde_json::from_slice::<frame::Fault>(json).unwrap().code;
        errors.map(|(_, stream, json)| format!("{stream} {}", code(&json))).collect()
    }

    /// With every peer silent, the edge's own timers must let go of them all.
    fn wind_up(&mut self) {
        self.pass(2 * 3_600_000);
        let Census { active_tunnels, streams_open, viewers_waiting, .. } = self.census();
        assert_eq!([active_tunnels, streams_open, viewers_waiting], [0; 3]);
        assert!(self.net.conns.iter().all(|(_, &id)| !self[id].is_served && !self[id].is_paused));
        assert!(self.edges.iter().all(|edge| edge.poll_timeout().is_none()));
    }
}
