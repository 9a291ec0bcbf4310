//! WebSocket frames, HTTP heads and the PROXY protocol. Where a stream is cut must not matter.

use std::net::IpAddr;

use penstock_websocket::http::{Offer, Request, escape, unescape};
use penstock_websocket::{Decoder, MAX_CONTROL_LEN, Message, Opcode, Role, Violation, proxy};

use crate::script;

const MAX_MESSAGE_LEN: usize = 1000;
const MASK: Option<[u8; 4]> = Some([1, 2, 3, 4]);

pub fn run(input: &[u8]) -> bool {
    let Some((action, bytes)) = input.split_first() else { return false };
    let cut = 1 + usize::from(action / 5);
    match action % 5 {
        0 => frames(bytes, Role::Server, cut),
        1 => frames(bytes, Role::Client, cut),
        2 => request(bytes, cut),
        3 => answer(bytes, cut),
        _ => proxy_header(bytes, cut),
    }
}

fn frames(bytes: &[u8], role: Role, cut: usize) -> bool {
    let whole = decode(bytes, role, usize::MAX);
    assert_eq!(decode(bytes, role, cut), whole);
    let (messages, mut written) = (whole.0, Vec::new());
    for (opcode, payload) in &messages {
        push(&mut written, *opcode, role, payload);
    }
    assert_eq!(decode(&written, role, cut), (messages, None));
    !written.is_empty()
}

fn push(out: &mut Vec<u8>, opcode: Opcode, to: Role, payload: &[u8]) {
    let mask = MASK.filter(|_| to == Role::Server);
    penstock_websocket::push(out, opcode, mask, payload.len(), |out| out.extend(payload));
}

fn decode(bytes: &[u8], role: Role, cut: usize) -> (Vec<(Opcode, Vec<u8>)>, Option<Violation>) {
    let (mut decoder, mut messages) = (Decoder::new(role, MAX_MESSAGE_LEN), Vec::new());
    for mut piece in bytes.to_vec().chunks_mut(cut) {
        loop {
            let (opcode, payload) = match decoder.next(&mut piece) {
                Err(violation) => return (messages, Some(violation)),
                Ok(None) => break,
                Ok(Some(Message::Binary(bytes))) => (Opcode::Binary, bytes.to_vec()),
                Ok(Some(Message::Text(text))) => (Opcode::Text, text.into()),
                Ok(Some(Message::Ping(bytes))) => (Opcode::Ping, bytes.into()),
                Ok(Some(Message::Pong)) => (Opcode::Pong, Vec::new()),
                Ok(Some(Message::Close(code))) => {
                    (Opcode::Close, code.into_iter().flat_map(u16::to_be_bytes).collect())
                }
            };
            assert!(payload.len() <= MAX_MESSAGE_LEN);
            messages.push((opcode, payload));
        }
        assert!(piece.is_empty() && decoder.capacity() <= MAX_MESSAGE_LEN + MAX_CONTROL_LEN);
        decoder.shrink();
    }
    (messages, None)
}

fn request(bytes: &[u8], cut: usize) -> bool {
    let Ok(Some((request, len))) = Request::parse(bytes) else { return false };
    assert!(matches!(Request::parse(&bytes[..len.saturating_sub(cut)]), Ok(None)));
    let texts = [request.method(), request.authority(), request.host(), &request.target()];
    assert!(!texts.concat().contains(['\r', '\n', '\0', ' ']));
    assert!(request.fields().all(|(_, value)| !value.iter().any(|byte| b"\r\n\0".contains(byte))));
    let token = request.query("token").or(request.bearer()).unwrap_or_default();
    unescape(token);
    assert_eq!(unescape(&escape(token)), token.as_bytes());
    let peer = IpAddr::from([127, 0, 0, 1]);
    for header in ["forwarded", "x-forwarded-for"] {
        proxy::client(&request, header, peer, |hop| hop.is_loopback());
        assert_eq!(proxy::client(&request, header, peer, |_| false), peer);
    }
    let answer = request.accept(request.protocols().next());
    assert_eq!(answer.is_ok(), request.check_upgrade().is_ok());
    true
}

fn offer() -> (Offer, Vec<u8>) {
    Offer::new("a.test:8443", "/ws?token=a%20b&x", Some("chat"), Some("secret"), [7; 16])
}

fn answer(bytes: &[u8], cut: usize) -> bool {
    let offer = offer().0;
    let Ok(Some((_, len))) = offer.parse_answer(bytes) else { return false };
    assert_eq!(offer.parse_answer(&bytes[..len.saturating_sub(cut)]), Ok(None));
    true
}

fn proxy_header(bytes: &[u8], cut: usize) -> bool {
    let Ok(Some((address, len))) = proxy::parse(bytes) else { return false };
    assert_eq!(proxy::parse(&bytes[..len]), Ok(Some((address, len))));
    assert_eq!(proxy::parse(&bytes[..len.saturating_sub(cut)]), Ok(None));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let conversation = |to| {
        let mut out = Vec::new();
        push(&mut out, Opcode::Text, to, "grü".as_bytes());
        out[0] &= 0x7f;
        push(&mut out, Opcode::Ping, to, b"ping");
        let continuation = out.len();
        push(&mut out, Opcode::Text, to, "ße".as_bytes());
        out[continuation] = 0x80;
        push(&mut out, Opcode::Binary, to, &[9; 130]);
        penstock_websocket::push_close(&mut out, MASK.filter(|_| to == Role::Server), 1000, "bye");
        out
    };
    let upgrade = offer().1;
    let accepted = Request::parse(&upgrade).unwrap().unwrap().0.accept(Some("chat")).unwrap();
    vec![
        script::only(0, conversation(Role::Server)),
        script::only(1, conversation(Role::Client)),
        script::only(2, upgrade),
        script::only(
            2,
            "POST http://[::1]:80/a?b=c HTTP/1.0\r\nHost: a.test.\r\nContent-Length: 0\r\n\
             Forwarded: for=192.0.2.1;by=\"a\\\"\", for=\"[::1]:80\"\r\n\
             X-Forwarded-For: 2001:db8::1, 127.0.0.2:9\r\n\r\n",
        ),
        script::only(3, accepted),
        script::only(4, "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET"),
        script::only(4, "PROXY TCP6 2001:db8::1 ::1 1 2\r\n"),
        script::only(
            4,
            b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x01\0\x02",
        ),
    ]
}
