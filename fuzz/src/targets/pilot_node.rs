//! A Pilot node, with the fuzzer as a peer that has a tunnel, as its beacon and as a driver.

#[allow(dead_code, unused_imports, reason = "the protocol's own tests use the rest")]
#[path = "../../../dataplane/protocols/pilot/tests/node/simulator/mod.rs"]
mod simulator;

use penstock_pilot::beacon::wire::DELIVER;
use penstock_pilot::keys::Secret;
use penstock_pilot::packet::{ACK, FIN, HEADER_LEN, Header, Protocol, SYN};
use penstock_pilot::services::exchange::{self, Frame};
use penstock_pilot::services::port;
use penstock_pilot::{Socket, driver};
use simulator::*;

use crate::script;

const DATAGRAM: u8 = 0;
const FROM_BEACON: u8 = 1;
const PACKET: u8 = 2;
const DIAL: u8 = 3;
const STREAM: u8 = 4;
const COMMAND: u8 = 5;
const DRIVER: u8 = 6;
const WAIT: u8 = 7;
const EXCHANGE: u8 = 8;
const ACTIONS: u8 = 9;

pub fn run(input: &[u8]) -> bool {
    let sim = &mut Sim::new(input.len() as u64 % 2);
    sim.stop(C);
    let (mut puppet, client) = (Puppet::meet(sim, A), sim.client(A));
    let (mut stream, mut has_effect) = (None::<Header>, false);
    for (action, bytes) in script::steps(input) {
        let mut packet = None;
        match action % ACTIONS {
            DATAGRAM if !bytes.is_empty() => puppet.post(sim, bytes),
            FROM_BEACON if !bytes.is_empty() => {
                let now = sim.now;
                sim[A].receive(BEACON, bytes.into(), now);
            }
            PACKET => packet = Some(mended(bytes, stream.map_or(0, |header| header.ack))),
            DIAL if let [high, low, ..] = *bytes => {
                let (from, to) =
                    (5000 + u16::from(action / ACTIONS), u16::from_be_bytes([high, low]));
                let syn = puppet.header(Protocol::Stream, SYN, from, to);
                let answers = puppet.send(sim, &syn, &[]);
                let answer = answers.iter().find(|(header, _)| header.flags == SYN | ACK);
                stream = answer.map(|(header, _)| Header {
                    flags: ACK,
                    seq: 1,
                    ack: header.seq.wrapping_add(1),
                    ..syn
                });
            }
            STREAM if let Some(header) = &mut stream => {
                packet = Some(Puppet::packet(header, bytes));
                header.seq += bytes.len() as u32;
            }
            COMMAND if let Some((code, payload)) = bytes.split_first() => {
                sim.tell(client, *code, &[payload])
            }
            DRIVER => sim[client].input.extend(bytes),
            WAIT => sim.pass(script::span(bytes)),
            EXCHANGE => has_effect |= exchanged(bytes),
            _ => {}
        }
        if let Some(packet) = packet.filter(|_| puppet.key.is_some()) {
            let frame = puppet.seal(&packet);
            puppet.post(sim, &frame);
        }
        has_effect |= !puppet.listen(sim).is_empty();
    }
    has_effect
}

/// Sets the length and the checksum. The fuzzer counts acknowledgements from `first_ack`.
fn mended(bytes: &[u8], first_ack: u32) -> Vec<u8> {
    let mut packet = bytes.to_vec();
    let Some((head, payload)) = packet.split_first_chunk_mut::<HEADER_LEN>() else { return packet };
    let ack = u32::from_be_bytes(head[24..28].try_into().unwrap()).wrapping_add(first_ack);
    head[2..4].copy_from_slice(&(payload.len() as u16).to_be_bytes());
    head[24..28].copy_from_slice(&ack.to_be_bytes());
    head[30..].fill(0);
    let checksum = crc32fast::hash(&packet);
    packet[30..HEADER_LEN].copy_from_slice(&checksum.to_be_bytes());
    if let Ok((header, payload)) = Header::parse(&mut packet.clone()) {
        assert_eq!(Puppet::packet(&header, payload), packet);
    }
    packet
}

/// The inbox's frames, and what else a node reads with no state.
fn exchanged(bytes: &[u8]) -> bool {
    if let Ok(socket) = String::from_utf8_lossy(bytes).parse::<Socket>() {
        assert_eq!(socket.to_string().parse(), Ok(socket));
        return true;
    }
    let name = exchange::safe_name(bytes);
    assert!(!name.starts_with(['.', '-']) && !name.contains(|c: char| c == '/' || c.is_control()));
    let Some((header, body)) = bytes.split_first_chunk() else { return false };
    Frame::parse(exchange::parse_header(*header).0, body).is_some()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let puppet = Puppet::new(&mut Sim::new(0), PUPPET, A);
    let packet = |protocol, flags, seq, payload: &[u8]| {
        Puppet::packet(&Header { seq, ..puppet.header(protocol, flags, 5000, port::ECHO) }, payload)
    };
    let at = |code, node, port: u16, data: &[u8]| {
        [&[code][..], &socket(node, port).address.to_bytes(), &port.to_be_bytes(), data].concat()
    };
    let service = |port: u16, first: &[u8], second: &[u8]| {
        script::of(&[(DIAL, &port.to_be_bytes()), (STREAM, first), (STREAM, second)])
    };
    let start = [&[0, 0, 0, 7, 0, 0, 0, 64, 1][..], &[0; 60], b"\0\x01a"].concat();
    vec![
        script::of(&[
            (DIAL, &port::ECHO.to_be_bytes()),
            (PACKET, &packet(Protocol::Stream, ACK, 5, b"later")),
            (STREAM, b"ping"),
            (PACKET, &packet(Protocol::Stream, ACK, 10, b"SACK\x01\0\0\0\x03\0\0\0\x05")),
            (WAIT, &[20]),
            (PACKET, &packet(Protocol::Stream, ACK | FIN, 10, &[])),
        ]),
        service(port::EVENTS, b"\0\x01*\0\0\0\0", b"\0\x01a\0\0\0\x02hi"),
        service(port::SECURE, &Secret([1; 32]).public(), &[&[0, 0, 0, 28][..], &[0; 28]].concat()),
        service(port::TRUST, b"{\"type\":", b"\"handshake_request\"}"),
        script::of(&[
            (COMMAND, &[driver::BIND, 0, 80]),
            (DIAL, &[0, 80]),
            (STREAM, b"ping"),
            (COMMAND, &[driver::SEND, 0, 0, 0, 1, b'a']),
            (COMMAND, &at(driver::DIAL, B, port::ECHO, &[])),
            (COMMAND, &at(driver::SEND_TO, PUPPET, 9, b"a")),
            (DRIVER, &driver::message(driver::CLOSE, &[&[0, 0, 0, 1]])),
            (COMMAND, &[driver::UNBIND, 0, 80]),
        ]),
        script::of(&[
            (PACKET, &puppet.ping()),
            (DATAGRAM, &[b"PILT", &packet(Protocol::Datagram, 0, 0, b"a")[..]].concat()),
            (FROM_BEACON, &[4, 4, 192, 0, 2, 9, 15, 160]),
            (FROM_BEACON, &[&[DELIVER, 0, 0, 0, 9], &puppet.offer.greeting.encode()[..]].concat()),
        ]),
        script::of(&[(EXCHANGE, &exchange::json_frame("{}")), (EXCHANGE, &start)]),
        script::only(EXCHANGE, socket(A, 7).to_string()),
    ]
}
