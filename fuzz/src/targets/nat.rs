//! IP and offload headers, and the NAT behind them, with the fuzzer as its guest and far side.

#[allow(dead_code, reason = "the NAT's own tests use the rest")]
#[path = "../../../dataplane/nat/tests/nat/rig.rs"]
mod rig;

use std::io::ErrorKind;
use std::net::IpAddr;

use etherparse::{PacketBuilder, TcpOptionElement};
use penstock_nat::lan::{self, Verdict};
use penstock_nat::{Census, GuestId, Lan, Readiness};
use penstock_packet::icmp::{self, Problem};
use penstock_packet::{Coalescer, Frame, Ip, Offload, Segments, fragment, protocol, tcp};
use rig::{READY, Rig};

use crate::script;

const PACKET: u8 = 0;
const ETHERNET: u8 = 1;
const OFFLOADED: u8 = 2;
const FAR_SENDS: u8 = 3;
const FAR_ENDS: u8 = 4;
const WAIT: u8 = 5;
const ACTIONS: u8 = 6;

pub fn run(input: &[u8]) -> bool {
    let (mut rig, mut lan) = (Rig::new(1), Lan::new(1500, true));
    let (mut has_effect, mut first_sequence) = (false, 0);
    for (action, bytes) in script::steps(input) {
        let variant = usize::from(action / ACTIONS);
        let flow = rig.sockets.open.keys().nth(variant % 2).copied();
        let mut replies = Vec::new();
        match action % ACTIONS {
            PACKET => rig.input(0, &inspect(bytes, first_sequence)),
            ETHERNET => match lan.handle_frame(bytes, rig.now) {
                Verdict::Route(packet, _) => rig.input(0, packet),
                Verdict::Answer(_) => has_effect = true,
                Verdict::Ignore | Verdict::Drop(_) => {}
            },
            OFFLOADED => has_effect |= cut_and_merge(bytes).is_some(),
            FAR_SENDS if let Some(flow) = flow => {
                let (socket, bytes) = (rig.sockets.get(flow), bytes.repeat(1 + variant / 2));
                socket.room += bytes.len();
                socket.input.extend(&bytes);
                socket.arrivals.push_back(bytes[..bytes.len().min(9000)].into());
                rig.nat.handle_ready(flow, READY);
            }
            FAR_ENDS if let Some(flow) = flow => {
                let end = if variant & 2 == 0 { Ok(()) } else { Err(ErrorKind::ConnectionReset) };
                rig.sockets.get(flow).end = Some(end);
                rig.nat.handle_ready(flow, Readiness { has_news: true, ..READY });
            }
            WAIT => replies = rig.pass(script::span(bytes)),
            _ => {}
        }
        for packet in replies.into_iter().chain(rig.turn()) {
            let ip = Ip::parse(&packet).filter(|ip| ip.len == packet.len()).expect("a packet");
            if let (protocol::TCP, [_, _, _, _, a, b, c, d, _, _, _, _, _, flags, ..]) =
                (ip.protocol, ip.payload(&packet))
                && flags & tcp::SYN != 0
            {
                first_sequence = u32::from_be_bytes([*a, *b, *c, *d]);
            }
            has_effect = true;
        }
    }
    rig.nat.remove_guest(GuestId(0), &mut rig.sockets);
    assert!(rig.sockets.open.is_empty() && rig.nat.census() == Census::default(), "a leak");
    has_effect
}

/// Does what an exit does to a packet. The fuzzer counts acknowledgements from `first_sequence`.
fn inspect(bytes: &[u8], first_sequence: u32) -> Vec<u8> {
    let mut packet = bytes.to_vec();
    let Some(ip) = Ip::parse(bytes) else { return packet };
    assert!(ip.transport <= ip.len && ip.len <= bytes.len());
    let error = icmp::error(bytes, &ip, ip.destination, Problem::Prohibited);
    assert!(error.is_none_or(|error| Ip::parse(&error).is_some()));
    tcp::clamp_mss(&mut packet, &ip, 1280);
    assert_eq!(Ip::parse(&packet), Some(ip));
    if ip.protocol == protocol::TCP
        && let Some(ack) =
            packet[ip.transport..ip.len].get_mut(8..).and_then(<[u8]>::first_chunk_mut)
    {
        *ack = u32::from_be_bytes(*ack).wrapping_add(first_sequence).to_be_bytes();
    }
    packet
}

/// The packets that a frame from a TUN device stands for.
fn cut(frame: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (header, packet) = frame.split_first_chunk()?;
    let (offload, ip, mut packet) = (Offload::decode(header), Ip::parse(packet)?, packet.to_vec());
    let mut segments = Segments::new(offload, &mut packet, &ip, |_| ())?;
    let (bytes, mut packets) = (segments.bytes(), Vec::new());
    while let Some(run) = segments.run() {
        segments.write_next(packets.push_mut(vec![0; run.len]));
    }
    assert_eq!(packets.iter().map(Vec::len).sum::<usize>(), bytes);
    Some(packets)
}

/// Cutting what has been merged gives the same packets again.
fn cut_and_merge(frame: &[u8]) -> Option<()> {
    let packets = cut(frame).filter(|packets| packets.len() <= 100)?;
    let (mut coalescer, mut again) = (Coalescer::default(), Vec::new());
    let mut emit = |frame: Frame<'_, &[u8]>| {
        let frame = [&frame.offload.encode(), frame.header, &frame.pieces.concat()].concat();
        again.extend(cut(&frame).expect("a frame"));
    };
    // Only a checksum that is said to lie in the IP header can have changed that.
    let ips = packets.iter().map(|packet| Ip::parse(packet).filter(|ip| ip.len == packet.len()));
    for (packet, ip) in packets.iter().zip(ips.collect::<Option<Vec<_>>>()?) {
        coalescer.push(packet, &ip, |range| &packet[range], &mut emit);
    }
    coalescer.flush(emit);
    assert_eq!(again, packets);
    Some(())
}

fn between(is_v6: bool) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
    match is_v6 {
        false => PacketBuilder::ipv4(lan::GUEST.octets(), [198, 51, 100, 1], 64),
        true => PacketBuilder::ipv6([0xfd; 16], [0x20; 16], 64),
    }
}

macro_rules! built {
    ($builder:expr, $payload:expr) => {{
        let mut packet = Vec::new();
        $builder.write(&mut packet, $payload).unwrap();
        packet
    }};
}

fn stream(is_v6: bool) -> Vec<u8> {
    use TcpOptionElement::*;
    let segment = |sequence| between(is_v6).tcp(4000, 80, sequence, 60_000);
    let options = [MaximumSegmentSize(1460), WindowScale(7), SelectiveAcknowledgementPermitted];
    let sack = [SelectiveAcknowledgement((1500, 3000), [None; 3])];
    script::of(&[
        (PACKET, &built!(segment(0).syn().options(&options).unwrap(), &[])),
        (FAR_SENDS + 20 * ACTIONS, &[7; 300]),
        (PACKET, &built!(segment(1).ack(1), b"ab")),
        (PACKET, &built!(segment(5).ack(1).options(&sack).unwrap(), b"ef")),
        (WAIT, &[20]),
        (PACKET, &built!(segment(3).ack(3301), b"cd")),
        (FAR_ENDS, &[]),
        (PACKET, &built!(segment(7).ack(3302).fin(), &[])),
    ])
}

fn fragments(is_v6: bool) -> Vec<u8> {
    let mut pieces = Vec::new();
    let datagram = built!(between(is_v6).udp(4000, 443), &[7; 80]);
    fragment::split(&datagram, 96, 1, |piece| pieces.push(piece.to_vec()));
    let steps = pieces.iter().map(|piece| (PACKET, &piece[..]));
    script::of(&Vec::from_iter(steps.chain([(FAR_SENDS, &b"answer"[..])])))
}

fn offloaded(kind: u8, packet: Vec<u8>) -> Vec<u8> {
    let header = [[0, kind], [0; 2], 16u16.to_ne_bytes(), [0; 2], [0; 2]];
    script::only(OFFLOADED, [header.as_flattened(), &packet].concat())
}

fn lan_frames() -> [Vec<u8>; 4] {
    let mac = [2, 0, 0, 0, 0, 9];
    let ethernet = || PacketBuilder::ethernet2(mac, [0xff; 6]);
    let mut discover = [&[1, 1, 6][..], &[0; 25], &mac, &[0; 202]].concat();
    discover.extend([99, 130, 83, 99, 53, 1, 1, 255]);
    let arp = [&[0xff; 6][..], &mac, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &mac, &lan::GUEST.octets()];
    let IpAddr::V6(router) = lan::GATEWAYS[2] else { unreachable!() };
    let solicit =
        |kind| ethernet().ipv6([0xfd; 16], router.octets(), 255).icmpv6_raw(kind, 0, [0; 4]);
    [
        [&arp.concat()[..], &[0; 6], &lan::ROUTER.octets()].concat(),
        built!(ethernet().ipv4([0; 4], [255; 4], 64).udp(68, 67), &discover),
        built!(solicit(133), &[]),
        built!(solicit(135), &router.octets()),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![stream(false), stream(true), fragments(false), fragments(true)];
    let ping = PacketBuilder::ipv4(lan::GUEST.octets(), lan::ROUTER.octets(), 64);
    seeds.extend([
        script::only(PACKET, built!(ping.icmpv4_echo_request(1, 1), b"ping")),
        offloaded(1, built!(between(false).tcp(1, 2, 3, 4).ack(5).psh(), &[7; 40])),
        offloaded(5, built!(between(true).udp(1, 2), &[7; 40])),
    ]);
    seeds.extend(lan_frames().map(|frame| script::only(ETHERNET, frame)));
    seeds
}
