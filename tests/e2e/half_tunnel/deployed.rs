//! Our server, with legs of another WebSocket library that behave as the Go client's do.

use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::{Message, WebSocket};

use super::*;

pub type Leg = WebSocket<TcpStream>;

/// The error is the HTTP status.
pub fn upgrade(stream: TcpStream, url: &str) -> Result<Leg, u16> {
    tungstenite::client(url, stream).map(|(leg, _)| leg).map_err(|error| match error {
        tungstenite::HandshakeError::Failure(tungstenite::Error::Http(response)) => {
            response.status().as_u16()
        }
        _ => 0,
    })
}

fn leg(host: &Host, is_upstream: bool, token: &str) -> Leg {
    let (port, path) = if is_upstream { (8443, "up") } else { (8444, "down") };
    upgrade(connect(host, port), &format!("ws://any/{path}?token={token}")).unwrap()
}

fn packet(flags: u8, session: u8, [stream, seq]: [u32; 2], payload: &[u8]) -> Vec<u8> {
    let numbers = [stream, seq, 0].map(u32::to_be_bytes).concat();
    [
        &[b'H', b'T', 1, flags],
        &[session; 16][..],
        &numbers,
        &(payload.len() as u16).to_be_bytes(),
        payload,
    ]
    .concat()
}

fn open(session: u8, stream: u32) -> Vec<u8> {
    packet(
        0x11,
        session,
        [stream, 0],
        &[&[1, 127, 0, 0, 1][..], &TARGET_PORT.to_be_bytes()].concat(),
    )
}

fn send(leg: &mut Leg, packet: Vec<u8>) {
    leg.send(Message::binary(packet)).unwrap();
}

/// The next packet, or the code with which the leg is closed.
fn receive(leg: &mut Leg) -> Result<Vec<u8>, u16> {
    match leg.read().unwrap() {
        Message::Close(frame) => Err(frame.unwrap().code.into()),
        Message::Binary(bytes) => Ok(bytes.into()),
        _ => receive(leg),
    }
}

fn session(host: &Host, id: u8) -> [Leg; 2] {
    let mut legs = [true, false].map(|is_upstream| leg(host, is_upstream, "other"));
    legs.iter_mut().for_each(|leg| send(leg, packet(0x10, id, [0, 0], b"")));
    assert_eq!(receive(&mut legs[1]), Ok(packet(0x12, id, [0, 0], b"")));
    legs
}

#[test]
fn legs_pair_in_either_order_on_any_shard_and_replies_suit_both_client_versions() {
    let exit = server("ws", "");
    let target = listen(&exit.host, TARGET_PORT);
    for id in 0..16 {
        // A secret may be written as it is, or escaped.
        let (mut up, mut down) =
            (leg(&exit.host, true, "s3cret+/"), leg(&exit.host, false, "s3cret%2B%2F"));
        if id % 4 < 2 {
            send(&mut down, packet(0x10, id, [0, 0], b""));
        }
        // All in one write, so that some of it moves with the leg. A full packet comes in two frames.
        let full = packet(0x01, id, [1, 1], &[id; 32_768]);
        let frames = [
            Frame::message(full[..32_768].to_vec(), OpCode::Data(Data::Binary), false),
            Frame::message(full[32_768..].to_vec(), OpCode::Data(Data::Continue), true),
        ];
        let early = [
            packet(0x10, id, [0, 0], b""),
            open(id, 1),
            packet(0x01, id, [1, 2], b"!"),
            packet(0x01, id, [1, 2], b"!"),
        ];
        early
            .map(Message::binary)
            .into_iter()
            .chain(frames.map(Message::Frame))
            .for_each(|message| up.write(message).unwrap());
        up.flush().unwrap();
        let (mut far, mut received) = (patient(target.accept().unwrap().0), vec![0; 32_769]);
        far.read_exact(&mut received).and(far.write_all(&[id; 2500])).unwrap();
        assert_eq!(received, [&[id; 32_768][..], b"!"].concat());
        if id % 4 >= 2 {
            send(&mut down, packet(0x10, id, [0, 0], b""));
        }
        let expected = [packet(0x12, id, [0, 0], b"")].into_iter().chain(
            (0..)
                .zip([1024, 1024, 452])
                .map(|(seq, len)| packet(0x01, id, [1, seq], &vec![id; len])),
        );
        expected.for_each(|expected| assert_eq!(receive(&mut down), Ok(expected)));
        send(&mut up, packet(0x08, id, [0, 0], b""));
        assert_eq!(receive(&mut down), Ok(packet(0x0a, id, [0, 0], b"")));
        drop(far);
        assert_eq!(receive(&mut down), Ok(packet(0x04, id, [1, 3], b"")));
    }
    assert!(exit.total("http", "handed_over") > 0);
    eventually("every socket to be freed", || connections(&exit) == 0);
}

#[test]
fn an_id_does_not_give_its_session_and_bad_input_is_dealt_with_as_the_specification_says() {
    let exit = server("ws", "");
    let (host, target) = (&exit.host, listen(&exit.host, TARGET_PORT));
    for (port, url, status) in
        [(8443, "up", 401), (8443, "up?token=guess", 401), (8443, "down?token=other", 404)]
    {
        assert_eq!(upgrade(connect(host, port), &format!("ws://any/{url}")).err(), Some(status));
    }
    assert_eq!(sh(host, "curl -so /dev/null -w '%{http_code}' 127.0.0.1:8443/up"), "400");

    let [mut up, mut down] = session(host, 1);
    for (is_upstream, token) in [(true, "other"), (false, "other"), (false, "s3cret+/")] {
        let mut thief = leg(host, is_upstream, token);
        send(&mut thief, packet(0x10, 1, [0, 0], b""));
        assert_eq!(receive(&mut thief), Err(1002));
    }
    let tagged = [packet(0x81, 1, [1, 1], b"forged"), vec![0; 32]].concat();
    for ignored in [
        open(1, 1),
        packet(0x1c, 1, [1, 1], b"flags"),
        tagged,
        vec![b'H', b'T', 1],
        packet(0x01, 2, [1, 1], b"foreign"),
        packet(0x05, 1, [1, 1], b"good"),
    ] {
        send(&mut up, ignored);
    }
    assert_eq!(std::io::read_to_string(patient(target.accept().unwrap().0)).unwrap(), "good");
    assert_eq!(receive(&mut down), Ok(packet(0x04, 1, [1, 0], b"")));

    let damaged =
        |at: usize| Message::binary([&open(9, 1)[..at], &[9], &open(9, 1)[at + 1..]].concat());
    let cases = [
        (damaged(0), 1002),
        (damaged(2), 1002),
        (Message::text("HT"), 1003),
        (Message::binary(vec![0; 70_000]), 1009),
    ];
    for (id, (message, code)) in (10..).zip(cases) {
        let [mut up, mut down] = session(host, id);
        up.send(message).unwrap();
        assert_eq!((receive(&mut up), receive(&mut down)), (Err(code), Err(1000)));
    }
}

#[test]
fn an_idle_session_is_evicted_with_every_socket() {
    let exit = server("ws", "idle_timeout = '2s'");
    let (target, [mut up, mut down]) = (listen(&exit.host, TARGET_PORT), session(&exit.host, 1));
    send(&mut up, open(1, 1));
    assert_broken(&target.accept().unwrap().0);
    assert_eq!((receive(&mut up), receive(&mut down)), (Err(1000), Err(1000)));
    eventually("every socket to be freed", || connections(&exit) == 0);
    assert_eq!(exit.status()["half_tunnel_server"]["sessions"], 0);
}
