//! Netbore's edge, with the fuzzer as its agents and viewers; the preface from another edge; and the
//! agent's reader of responses. The simulator's host checks every call, and at the end that nothing
//! is left open.

#[allow(dead_code, reason = "the protocol's own tests use the rest")]
#[path = "../../../dataplane/protocols/netbore/tests/edge/simulator/mod.rs"]
mod simulator;

use std::sync::LazyLock;

use penstock_expose::response::{Piece, Response};
use penstock_netbore::frame::Kind;
use penstock_netbore::head::{RequestHead, ResponseHead};
use penstock_netbore::hop::Fleet;
use penstock_netbore::{Edge, Event, Ticket};
use penstock_websocket::http::Request;
use penstock_websocket::proxy::Visitor;
use serde_json::{Value, json};
use simulator::*;

use crate::script;

const HANDSHAKE: u8 = 0;
const CLAIMS: u8 = 1;
const MESSAGE: u8 = 2;
const FRAME: u8 = 3;
const NEW_VIEWER: u8 = 4;
const VIEWER: u8 = 5;
const LEAVE: u8 = 6;
const WAIT: u8 = 7;
const ORIGIN: u8 = 8;
const HOP: u8 = 9;
const ACTIONS: u8 = 10;

static TOKEN: LazyLock<String> = LazyLock::new(|| token(json!({})));

pub fn run(input: &[u8]) -> bool {
    let has_effect = std::cell::Cell::new(false);
    simulate(1, |sim| has_effect.set(play(sim, input)));
    has_effect.get()
}

fn play(sim: &mut Sim, input: &[u8]) -> bool {
    let (mut agent, mut viewer, mut has_effect) = (None, None, false);
    for (action, bytes) in script::steps(input) {
        let variant = action / ACTIONS;
        match (action % ACTIONS, agent, viewer) {
            (HANDSHAKE, ..) => {
                let text = String::from_utf8_lossy(bytes).replace("TOKEN", &TOKEN);
                agent = Some(sim.arrive(Ticket::default(), &text));
            }
            // Claims are read only once their signature has passed.
            (CLAIMS, ..) if let Ok(claims) = serde_json::from_slice::<Value>(bytes) => {
                agent = Some(sim.agent("app", &jwt(json!({"alg": "HS256"}), &claims, mac(SECRET))));
            }
            (MESSAGE, Some(agent), _) => sim.tell(agent, Event::Binary(bytes)),
            (FRAME, Some(agent), _) if let [kind, stream, payload @ ..] = bytes => {
                let mut message = frame(Kind::Heartbeat, u64::from(*stream), payload);
                message[4] = *kind;
                sim.tell(agent, Event::Binary(&message));
            }
            (NEW_VIEWER, ..) => {
                let id = *viewer.insert(sim.open());
                write(sim, id, bytes);
            }
            (VIEWER, _, Some(viewer)) => write(sim, viewer, bytes),
            (LEAVE, Some(agent), _) if variant.is_multiple_of(3) => sim.tell(agent, Event::Closed),
            (LEAVE, _, Some(viewer)) => {
                sim.tell(viewer, if variant % 3 == 1 { Event::Closed } else { Event::Finished });
            }
            (WAIT, ..) => sim.pass(script::span(bytes).as_millis() as u64),
            (ORIGIN, ..) => has_effect |= response(bytes, variant),
            (HOP, ..) => has_effect |= preface(bytes),
            _ => {}
        }
        sim.pass(1);
        for (kind, _, json) in agent.map(|agent| sim.frames(agent, usize::MAX)).unwrap_or_default()
        {
            if kind == Kind::RequestHead {
                serde_json::from_slice::<RequestHead>(&json).expect("the agent can read it");
            }
        }
    }
    has_effect || sim.edges.iter().map(Edge::traffic).any(|traffic| traffic.received_bytes > 0)
}

/// The stream layer refuses a bad head before the edge sees it.
fn write(sim: &mut Sim, viewer: EndId, bytes: &[u8]) {
    let end = &sim[viewer];
    if end.conn.is_some()
        && (end.is_served || Request::parse(&[&end.unread, bytes].concat()).is_ok())
    {
        sim.write(viewer, bytes);
    }
}

/// Where an origin's bytes are cut must not matter.
fn response(bytes: &[u8], variant: u8) -> bool {
    let read = |cut| {
        let (mut response, mut got) =
            (Response::new(variant & 1 != 0, variant & 2 != 0), Vec::new());
        let result = bytes.chunks(cut).try_for_each(|piece| {
            response.handle_input(piece, &mut Vec::new(), |piece| match piece {
                Piece::Head(_, json) => got.extend(json),
                Piece::Body(bytes) => got.extend(bytes),
            })
        });
        (result.is_ok() && response.is_done(), got)
    };
    let (is_whole, got): (bool, Vec<u8>) = read(usize::MAX);
    assert_eq!(read(1 + usize::from(variant / 4).pow(2)), (is_whole, got.clone()));
    // The edge refuses some that the agent passes on, such as one with a very long name.
    is_whole
        && serde_json::Deserializer::from_slice(&got)
            .into_iter::<ResponseHead>()
            .next()
            .is_some_and(|head| head.is_ok())
}

fn fleet(token: &str) -> Fleet {
    Fleet { token: token.into(), certificate: Vec::new(), edges: Vec::new() }
}

/// One that is taken has the fleet's token, and names a viewer who could be passed on again.
fn preface(bytes: &[u8]) -> bool {
    let check = |token, bytes: &[u8]| fleet(token).check(&Request::parse(bytes).ok()??.0);
    let Some(visitor) = check("ours", bytes) else { return false };
    assert_eq!(["our", "ours2", ""].map(|token| check(token, bytes)), [None; 3], "forged");
    assert_eq!(check("ours", fleet("ours").preface(visitor).as_bytes()), Some(visitor));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let plain = handshake("app", "TOKEN");
    let mut extended = plain.clone();
    extended["meta"] = json!({"penstock": {"extensions": ["credit", "upgrade"], "max_streams": 2}});
    let [plain, extended, claims] =
        [plain, extended, claims(json!({"jti": "a", "aud": ["b"], "nbf": 1}))]
            .map(|json| json.to_string().into_bytes());
    let of = |kind, payload: &[u8]| [&[kind as u8, 1], payload].concat();
    let exchange = |greeting: (u8, &[u8]), request: &str, head: Value| {
        script::of(&[
            greeting,
            (NEW_VIEWER, request.replacen("\r\n", "\r\nHost: app.t.example\r\n", 1).as_bytes()),
            (FRAME, &of(Kind::ResponseHead, head.to_string().as_bytes())),
            (MESSAGE, &frame(Kind::ResponseBody, 1, b"pong")),
            (FRAME, &of(Kind::Credit, &[0, 0, 1, 0])),
            (VIEWER, b"0\r\nTrailer: a\r\n\r\n"),
            (FRAME, &of(Kind::ResponseEnd, &[])),
            (FRAME, &of(Kind::Error, br#"{"code":"cancelled","status":502}"#)),
            (LEAVE, &[]),
        ])
    };
    let hop = |address: &str, proxy: Option<[u8; 4]>| {
        let visitor = Visitor { address: address.parse().unwrap(), proxy: proxy.map(Into::into) };
        script::only(HOP, fleet("ours").preface(visitor))
    };
    vec![
        hop("192.0.2.7", None),
        hop("2001:db8::7", Some([192, 0, 2, 8])),
        exchange(
            (HANDSHAKE, &plain),
            "POST /a?b HTTP/1.1\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n4;a\r\nping\r\n",
            json!({"status": 200, "headers": {"set-cookie": ["a", "b"], "connection": "c"}}),
        ),
        exchange(
            (CLAIMS, &claims),
            "PUT / HTTP/1.0\r\nContent-Length: 4\r\nX-Forwarded-For: ::1\r\n\r\nping",
            json!({"status": 404, "headers": {"content-length": "4"}}),
        ),
        exchange(
            (HANDSHAKE, &extended),
            "GET / HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
            json!({"status": 101, "headers": {"connection": "upgrade", "upgrade": "websocket"}}),
        ),
        script::only(
            ORIGIN,
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nA: b\r\n\r\n",
        ),
        script::only(
            ORIGIN,
            "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 1\r\n\r\na",
        ),
    ]
}
