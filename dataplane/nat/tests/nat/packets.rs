//! Packets that etherparse has made, and junk.

use std::time::Duration;

use etherparse::{PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice};
use penstock_nat::lan::Verdict;
use penstock_nat::limits::{CHUNK_LEN, GUEST_MEMORY};
use penstock_nat::*;
use penstock_packet::fragment;
use penstock_primitives::simulation::for_each_seed;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::rig::{READY, Rig};

const GUEST: [u8; 4] = [10, 0, 2, 15];
const REMOTE: [u8; 4] = [11, 0, 0, 2];

fn udp(is_v4: bool, port: u16, payload: &[u8]) -> Vec<u8> {
    let builder = if is_v4 {
        PacketBuilder::ipv4(GUEST, REMOTE, 64)
    } else {
        PacketBuilder::ipv6([0xfd; 16], [0x26; 16], 64)
    };
    let mut packet = Vec::new();
    builder.udp(port, 9).write(&mut packet, payload).map(|()| packet).unwrap()
}

fn tcp(port: u16, sequence: u32, acknowledgement: Option<u32>, payload: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ipv4(GUEST, REMOTE, 64).tcp(port, 80, sequence, u16::MAX);
    let options =
        [TcpOptionElement::WindowScale(7), TcpOptionElement::SelectiveAcknowledgementPermitted];
    let builder = match acknowledgement {
        Some(number) => builder.ack(number),
        None => builder.syn().options(&options).unwrap(),
    };
    let mut packet = Vec::new();
    builder.write(&mut packet, payload).map(|()| packet).unwrap()
}

fn header(packet: &[u8]) -> etherparse::TcpHeader {
    let Some(TransportSlice::Tcp(segment)) = SlicedPacket::from_ip(packet).unwrap().transport
    else {
        panic!()
    };
    segment.to_header()
}

/// The guest's sequence numbers wrap at once. Returns the flow and our next number.
fn connect(rig: &mut Rig, guest: u32, port: u16) -> (FlowId, u32) {
    rig.input(guest, &tcp(port, u32::MAX, None, &[]));
    let flow = *rig.sockets.open.keys().last().unwrap();
    rig.nat.handle_ready(flow, READY);
    let next = header(&rig.turn()[0]).sequence_number.wrapping_add(1);
    rig.input(guest, &tcp(port, 0, Some(next), &[]));
    (flow, next)
}

#[test]
fn fragments_are_joined_in_any_order_and_a_large_reply_is_split() {
    let mut rng = StdRng::seed_from_u64(1);
    for (is_v4, len) in [(true, 65_507), (false, 65_527), (true, 1473), (false, 3000)] {
        let (mut rig, payload) =
            (Rig::new(1), Vec::from_iter((0..len).map(|_| rng.random::<u8>())));
        let mut pieces = Vec::new();
        fragment::split(&udp(is_v4, 7, &payload), 1280, 5, |piece| pieces.push(piece.to_vec()));
        pieces.insert(0, pieces[0].clone());
        pieces[2..].shuffle(&mut rng);
        pieces.iter().for_each(|piece| rig.input(0, piece));
        assert!(rig.sockets.get(FlowId(0)).sent == [payload.clone()]);

        rig.sockets.get(FlowId(0)).arrivals.push_back(payload.clone());
        rig.nat.handle_ready(FlowId(0), READY);
        let mut pool = etherparse::defrag::IpDefragPool::<(), ()>::new();
        let whole = rig.turn().iter().find_map(|piece| {
            pool.process_sliced_packet(&SlicedPacket::from_ip(piece).unwrap(), (), ()).unwrap()
        });
        assert!(whole.unwrap().payload[8..] == payload);
    }
}

#[test]
fn udp_flows_are_limited_and_expire() {
    let mut rig = Rig::new(1);
    rig.nat.settings.max_udp_flows = 2;
    (1..=3).for_each(|port| rig.input(0, &udp(true, port, &[])));
    rig.input(1, &udp(true, 3, &[]));
    let errors = rig.pass(Duration::from_secs(100));
    assert_eq!(
        (errors.len(), &errors[0][20..22], &rig.sockets.drops[..]),
        (1, &[3, 13][..], &[Dropped::TooManyFlows][..])
    );
    assert_eq!(rig.sockets.get(FlowId(0)).destination, Some((REMOTE, 9).into()));
    rig.input(0, &udp(true, 1, &[]));
    rig.pass(Duration::from_secs(100));
    assert_eq!((rig.sockets.open.len(), rig.sockets.get(FlowId(0)).sent.len()), (1, 2));
}

#[test]
fn a_gap_is_reported_selectively_and_an_unknown_flow_is_reset() {
    let mut rig = Rig::new(1);
    let (flow, next) = connect(&mut rig, 0, 1);
    rig.sockets.get(flow).room = 100;
    rig.input(0, &tcp(1, 3, Some(next), b"def"));
    let answer = header(&rig.turn()[0]);
    let blocks = TcpOptionElement::SelectiveAcknowledgement((3, 6), [None; 3]);
    assert_eq!(
        (answer.acknowledgment_number, answer.options_iterator().last()),
        (0, Some(Ok(blocks)))
    );
    rig.input(0, &tcp(1, 0, Some(next), b"abcd"));
    assert_eq!(
        (header(&rig.turn()[0]).acknowledgment_number, &rig.sockets.get(flow).output[..]),
        (6, &b"abcdef"[..])
    );

    rig.input(1, &tcp(1, 6, Some(77), b"g"));
    let answer = header(&rig.turn()[0]);
    assert_eq!((answer.rst, answer.sequence_number), (true, 77));
}

#[test]
fn a_guest_that_fills_every_window_takes_only_its_share_of_memory() {
    const FLOWS: u16 = 1000;
    let mut rig = Rig::new(1);
    let numbers = Vec::from_iter((0..FLOWS).map(|port| connect(&mut rig, 0, port).1));
    for (port, next) in (0..).zip(numbers) {
        rig.input(0, &tcp(port, 0, Some(next), &[0]));
        rig.input(0, &tcp(port, 1, Some(next), &[0; 60_000]));
    }
    assert!(rig.nat.census().buffered_bytes <= GUEST_MEMORY + usize::from(FLOWS) * CHUNK_LEN);
    assert!(rig.sockets.drops.contains(&Dropped::NoMemory));
    rig.turn();
    let (_, next) = connect(&mut rig, 1, 1);
    rig.input(1, &tcp(1, 0, Some(next), &[0; 60_000]));
    assert_eq!(header(&rig.turn()[0]).acknowledgment_number, 60_000);
    (0..2).for_each(|guest| rig.nat.remove_guest(GuestId(guest), &mut rig.sockets));
    assert_eq!((rig.nat.census(), rig.sockets.open.len()), (Census::default(), 0));
}

#[test]
fn damaged_frames_never_panic_and_leave_nothing_behind() {
    for_each_seed(200, |seed| {
        let (mut rig, mut lan, mut rng) =
            (Rig::new(seed), Lan::new(1500, true), StdRng::seed_from_u64(seed));
        let (flow, next) = connect(&mut rig, 0, 1);
        rig.sockets.get(flow).input.extend([0; 200_000]);
        let mut dhcp = [
            vec![1, 1, 6, 0],
            vec![0; 232],
            vec![99, 130, 83, 99, 53, 1, 3, 50, 4, 10, 0, 2, 15, 255],
        ]
        .concat();
        dhcp = udp(true, 68, &dhcp);
        dhcp[23] = 67;
        for _ in 0..1000 {
            let [sent, heard, first, last] = [(); 4].map(|()| rng.random_range(0..12u32) * 536);
            let sack = TcpOptionElement::SelectiveAcknowledgement(
                (next.wrapping_add(first), next.wrapping_add(last)),
                [None; 3],
            );
            let mut selective = Vec::new();
            let builder = PacketBuilder::ipv4(GUEST, REMOTE, 64)
                .tcp(1, 80, sent, rng.random())
                .ack(next.wrapping_add(heard));
            builder
                .options(&[sack])
                .unwrap()
                .write(&mut selective, &[0; 536][..rng.random_range(0..=536)])
                .unwrap();
            let samples = [
                selective.clone(),
                selective,
                tcp(2, 0, None, &[]),
                udp(true, 1, &[0; 9]),
                udp(false, 1, &[133; 30]),
                dhcp.clone(),
            ];
            let packet = &samples[rng.random_range(0..samples.len())];
            let kind = if packet[0] >> 4 == 4 { [8, 0] } else { [0x86, 0xdd] };
            let mut frame = [&[2; 12][..], &kind, packet].concat();
            for _ in 0..rng.random_range(0..3) {
                let at = rng.random_range(12..frame.len().min(300));
                frame[at] = [0, 1, 6, 44, 58, 255, rng.random()][rng.random_range(0..7)];
            }
            frame.truncate(rng.random_range(0..frame.len() * 20));
            if let Verdict::Route(packet, _) = lan.handle_frame(&frame, rig.now) {
                rig.input(0, packet);
            }
            Vec::from_iter(rig.sockets.open.keys().take(3).copied())
                .into_iter()
                .for_each(|flow| rig.nat.handle_ready(flow, READY));
            rig.pass(Duration::from_millis(rng.random_range(0..100)));
        }
        rig.pass(Duration::from_secs(3 * 3600));
        assert_eq!((rig.nat.census(), rig.sockets.open.len()), (Census::default(), 0));
    });
}

#[test]
fn the_segment_is_never_dialled() {
    let mut lan = Lan::new(1500, true);
    for (to, is_routed) in [
        ([10, 0, 2, 3], false),
        ([10, 0, 2, 255], false),
        ([255; 4], false),
        ([224, 0, 0, 1], false),
        ([10, 0, 3, 1], true),
    ] {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4(GUEST, to, 64)
            .udp(1, 2)
            .write(&mut frame, &[])
            .unwrap();
        assert_eq!(
            matches!(lan.handle_frame(&frame, Default::default()), Verdict::Route(..)),
            is_routed,
            "{to:?}"
        );
    }
}

#[test]
fn what_a_guest_sent_just_before_its_reset_is_written() {
    let mut rig = Rig::new(1);
    let (flow, next) = connect(&mut rig, 0, 1);
    rig.sockets.get(flow).room = 100;
    let mut reset = tcp(1, 3, Some(next), &[]);
    reset[33] |= 4;
    [tcp(1, 0, Some(next), b"bye"), reset].iter().for_each(|packet| rig.input(0, packet));
    assert!(rig.turn().is_empty());
    assert!(matches!(&rig.sockets.closed[..], [(socket, true)] if socket.output == b"bye"));
}

#[test]
fn a_wake_with_nothing_to_read_keeps_no_flow_and_a_full_table_still_has_dns() {
    let mut rig = Rig::new(1);
    rig.nat.settings.max_udp_flows = 1;
    let mut query = Vec::new();
    PacketBuilder::ipv4(GUEST, lan::ROUTER.octets(), 64).udp(2, 53).write(&mut query, &[]).unwrap();
    [udp(true, 1, &[]), query].iter().for_each(|packet| rig.input(0, packet));
    assert_eq!(rig.sockets.get(FlowId(1)).destination, None);
    rig.pass(Duration::from_secs(100));
    rig.nat.handle_ready(FlowId(0), READY);
    rig.pass(Duration::from_secs(21));
    assert!(rig.sockets.open.is_empty());
}

#[test]
fn only_bulk_uploads_in_a_crowd_gather_and_not_for_long() {
    const FULL: [u8; 1460] = [7; 1460];
    for (flows, written_at_once) in [(100, 2 * FULL.len()), (200, FULL.len())] {
        let mut rig = Rig::new(1);
        let open = Vec::from_iter((0..flows).map(|port| connect(&mut rig, 0, port)));
        for sequence in [0, FULL.len() as u32] {
            rig.pass(Duration::from_millis(45));
            for (port, &(flow, next)) in (0..).zip(&open) {
                rig.sockets.get(flow).room = usize::MAX;
                rig.input(0, &tcp(port, sequence, Some(next), &FULL));
            }
        }
        rig.input(0, &tcp(0, 2 * FULL.len() as u32, Some(open[0].1), b"end"));
        rig.turn();
        assert_eq!(rig.sockets.get(open[0].0).output.len(), 2 * FULL.len() + 3);
        assert_eq!(rig.sockets.get(open[1].0).output.len(), written_at_once);
        rig.pass(Duration::from_millis(41));
        assert!(open.iter().all(|&(flow, _)| rig.sockets.get(flow).output.len() >= 2 * FULL.len()));
    }
}

#[test]
fn receive_buffers_stop_growing_only_while_many_flows_wait_for_the_link() {
    let mut rig = Rig::new(1);
    let flows = Vec::from_iter((0..40).map(|port| connect(&mut rig, 0, port).0));
    let frozen_after_data_for = |rig: &mut Rig, count| {
        for &flow in &flows[..count] {
            rig.sockets.get(flow).input.extend([0; 100]);
            rig.nat.handle_ready(flow, READY);
        }
        assert_eq!(rig.turn().len(), count);
        Vec::from_iter(flows.iter().map(|&flow| rig.sockets.get(flow).is_frozen))
    };
    assert!(!frozen_after_data_for(&mut rig, 10).contains(&true));
    let frozen = frozen_after_data_for(&mut rig, 40);
    assert!(frozen.iter().filter(|is_frozen| **is_frozen).count() > 20);
    for &flow in &flows {
        rig.sockets.get(flow).input.extend([0; 100]);
        rig.nat.handle_ready(flow, READY);
        rig.turn();
        assert!(!rig.sockets.get(flow).is_frozen);
    }
}
