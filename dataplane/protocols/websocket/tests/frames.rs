//! Frames: against tungstenite, against the RFC's rules, and cut anywhere.

use std::io::Cursor;

use penstock_websocket::{Decoder, Message, Opcode, Role, close, push, push_close};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tungstenite::protocol::frame::{Frame, coding::Data, coding::OpCode};
use tungstenite::{Message as Theirs, WebSocket, protocol};

const MASK: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];
const LENS: [usize; 12] = [0, 1, 3, 4, 63, 64, 125, 126, 127, 65_535, 65_536, 70_001];
const ROLES: [(Role, protocol::Role); 2] =
    [(Role::Server, protocol::Role::Client), (Role::Client, protocol::Role::Server)];

/// The messages, and the code of the violation that ended them.
type Outcome = (Vec<(Opcode, Vec<u8>)>, Option<u16>);

fn decode(mut decoder: Decoder, wire: &[u8], cuts: &[usize]) -> Outcome {
    let (mut wire, mut messages) = (wire.to_vec(), Vec::new());
    let (mut rest, mut cuts) = (&mut wire[..], cuts.iter().cycle());
    while !rest.is_empty() {
        let len = cuts.next().map_or(rest.len(), |&len| len.min(rest.len()));
        let mut input = rest.split_off_mut(..len).unwrap();
        loop {
            messages.push(match decoder.next(&mut input) {
                Ok(Some(Message::Binary(bytes))) => (Opcode::Binary, bytes.to_vec()),
                Ok(Some(Message::Text(text))) => (Opcode::Text, text.into()),
                Ok(Some(Message::Ping(bytes))) => (Opcode::Ping, bytes.to_vec()),
                Ok(Some(Message::Pong)) => (Opcode::Pong, Vec::new()),
                Ok(Some(Message::Close(code))) => {
                    (Opcode::Close, code.into_iter().flat_map(u16::to_be_bytes).collect())
                }
                Ok(None) => break,
                Err(violation) => {
                    assert_eq!(decoder.next(&mut input), Err(violation));
                    return (messages, Some(violation.code));
                }
            });
        }
        assert!(input.is_empty());
        if len % 2 == 1 {
            decoder.shrink();
        }
    }
    (messages, None)
}

/// A client's frame of under 126 bytes, with any first byte.
fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let masked = payload.iter().zip(MASK.iter().cycle()).map(|(byte, key)| byte ^ key);
    [first, 0x80 | payload.len() as u8].into_iter().chain(MASK).chain(masked).collect()
}

fn verdict(frames: &[Vec<u8>]) -> Option<u16> {
    let [whole, cut] =
        [&[][..], &[1]].map(|cuts| decode(Decoder::new(Role::Server, 200), &frames.concat(), cuts));
    assert_eq!(whole, cut);
    whole.1
}

#[test]
fn what_tungstenite_writes_is_read_in_both_roles() {
    let mut rng = StdRng::seed_from_u64(1);
    for (ours, theirs) in ROLES {
        let mut peer = WebSocket::from_raw_socket(Cursor::new(Vec::new()), theirs, None);
        let mut expected = Vec::new();
        for len in LENS {
            let (bytes, text): (Vec<u8>, _) =
                ((0..len).map(|_| rng.random()).collect(), "é€😀".repeat(len / 9));
            let (front, back) = text.as_bytes().split_at(rng.random_range(0..=text.len()));
            let part = |bytes: &[u8], kind, is_final| {
                Theirs::Frame(Frame::message(bytes.to_vec(), OpCode::Data(kind), is_final))
            };
            peer.send(Theirs::binary(bytes.clone())).unwrap();
            peer.send(part(front, Data::Text, false)).unwrap();
            peer.send(Theirs::Ping(vec![0xff; len % 126].into())).unwrap();
            peer.send(part(back, Data::Continue, true)).unwrap();
            let ping = (Opcode::Ping, vec![0xff; len % 126]);
            expected.extend([(Opcode::Binary, bytes), ping, (Opcode::Text, text.into())]);
        }
        peer.close(None).unwrap();
        expected.push((Opcode::Close, Vec::new()));
        for cuts in [&[][..], &[1], &[1447], &[7, 16_384, 2]] {
            let outcome = decode(Decoder::new(ours, 70_001), peer.get_ref().get_ref(), cuts);
            assert!(outcome.0 == expected && outcome.1.is_none(), "{ours:?} {cuts:?}");
        }
    }
}

#[test]
fn tungstenite_reads_what_is_pushed_in_both_roles() {
    for (ours, theirs) in ROLES {
        let (mask, mut wire) = ((ours == Role::Client).then_some(MASK), Vec::new());
        let payloads = LENS.map(|len| (0..len).map(|at| (at % 251) as u8).collect::<Vec<_>>());
        for bytes in &payloads {
            push(&mut wire, Opcode::Binary, mask, bytes.len(), |out| out.extend(bytes));
        }
        for opcode in [Opcode::Text, Opcode::Ping, Opcode::Pong] {
            push(&mut wire, opcode, mask, 2, |out| out.extend(b"hi"));
        }
        push_close(&mut wire, mask, 1013, &"é".repeat(100));
        assert_eq!(
            decode(Decoder::new(ROLES[usize::from(mask.is_none())].0, 1 << 20), &wire, &[]).1,
            None
        );

        let mut peer = WebSocket::from_partially_read(Cursor::new(Vec::new()), wire, theirs, None);
        let farewell = protocol::CloseFrame { code: 1013.into(), reason: "é".repeat(61).into() };
        let last = [Theirs::text("hi"), Theirs::Ping("hi".into()), Theirs::Pong("hi".into())];
        for expected in payloads.map(Theirs::binary).into_iter().chain(last) {
            assert!(peer.read().unwrap() == expected);
        }
        assert_eq!(peer.read().unwrap(), Theirs::Close(Some(farewell)));
    }
}

#[test]
fn a_whole_message_is_unmasked_where_it_lies() {
    let (mut decoder, mut wire) = (Decoder::new(Role::Server, 100), frame(0x82, &[7; 100]));
    let payload = wire[6..].as_ptr();
    let message = decoder.next(&mut &mut wire[..]);
    assert!(matches!(message, Ok(Some(Message::Binary(bytes))) if bytes.as_ptr() == payload));
    assert_eq!((decoder.capacity(), &wire[6..]), (0, &[7; 100][..]));
}

#[test]
fn memory_follows_the_bytes_received_and_is_freed_only_between_messages() {
    let (mut decoder, mut wire) = (Decoder::new(Role::Client, 1 << 20), Vec::new());
    push(&mut wire, Opcode::Binary, None, 1 << 20, |out| out.resize(10 + (1 << 20), 1));
    for (range, most) in [(0..10, 0), (10..20, 20), (20..900_000, (1 << 20) + 125)] {
        assert_eq!(decoder.next(&mut &mut wire[range]), Ok(None));
        decoder.shrink();
        assert!(decoder.capacity() <= most);
    }
    let message = decoder.next(&mut &mut wire[900_000..]);
    assert!(message == Ok(Some(Message::Binary(&mut vec![1; 1 << 20]))));
    assert!(decoder.capacity() >= 1 << 20);
    decoder.shrink();
    assert_eq!(decoder.capacity(), 0);
}

#[test]
fn a_malformed_frame_is_a_protocol_error() {
    let reserved = [0xc2, 0xa2, 0x92, 0x83, 0x87, 0x8b, 0x8f].map(|first| vec![frame(first, b"")]);
    let others = [
        vec![vec![0x82, 0]],
        vec![frame(0x09, b"")],
        vec![vec![0x89, 0xfe]],
        vec![frame(0x80, b"")],
        vec![frame(0x02, b""), frame(0x82, b"")],
        vec![vec![0x82, 0xfe, 0, 125]],
        vec![vec![0x82, 0xff, 0, 0, 0, 0, 0, 0, 0xff, 0xff]],
        vec![vec![0x82, 0xff, 0x80, 0, 0, 0, 0, 0, 0, 0]],
        vec![frame(0x88, &[3])],
    ];
    for frames in reserved.iter().chain(&others) {
        assert_eq!(verdict(frames), Some(close::PROTOCOL_ERROR), "{frames:x?}");
    }
    let masked = decode(Decoder::new(Role::Client, 9), &frame(0x82, b""), &[]);
    assert_eq!(masked.1, Some(close::PROTOCOL_ERROR));
}

#[test]
fn a_close_needs_a_code_that_may_be_sent_and_ends_the_stream() {
    let verdict_on = |code: u16| verdict(&[frame(0x88, &code.to_be_bytes()), vec![0xff; 20]]);
    assert_eq!([1000, 1003, 1007, 1014, 3000, 4999].map(verdict_on), [None; 6]);
    assert_eq!([0, 999, 1004, 1005, 1006, 1015, 2999, 5000].map(verdict_on), [Some(1002); 8]);
    assert_eq!(verdict(&[frame(0x88, b"\x03\xe8\xc3")]), Some(close::INVALID_DATA));
}

#[test]
fn text_fails_at_its_first_impossible_byte() {
    let start = frame(0x01, b"a\xf4");
    assert_eq!(verdict(&[start.clone(), frame(0x89, b"\xff"), frame(0x00, b"\x8f")]), None);
    assert_eq!(verdict(&[start.clone(), frame(0x80, b"\x90...")[..7].to_vec()]), Some(1007));
    assert_eq!(verdict(&[start, frame(0x80, b"")]), Some(1007));
}

#[test]
fn an_oversized_message_is_refused_by_its_header() {
    let half = frame(0x02, &[0; 100]);
    assert_eq!(verdict(&[half.clone(), frame(0x89, &[0; 125]), frame(0x80, &[0; 100])]), None);
    assert_eq!(verdict(&[half, frame(0x80, &[0; 101])[..6].to_vec()]), Some(close::TOO_BIG));
    assert_eq!(verdict(&[vec![0x82, 0xff, 0x7f], vec![0xff; 11]]), Some(close::TOO_BIG));
}

/// Checking the text anew for each fragment would read 400 GB.
#[test]
fn empty_fragments_cost_no_more_than_their_bytes() {
    let mut wire = Vec::new();
    push(&mut wire, Opcode::Text, None, 1 << 20, |out| out.extend("é".repeat(1 << 19).bytes()));
    wire[0] = 0x01;
    wire.resize(wire.len() + 800_000, 0);
    wire.extend([0x80, 0]);
    assert_eq!(decode(Decoder::new(Role::Client, 1 << 20), &wire, &[]).0.len(), 1);
}

/// Mostly valid frames, so that a run gets past the first.
fn conversation() -> impl Strategy<Value = Vec<u8>> {
    let part = (any::<prop::sample::Index>(), "\\PC{0,30}", 0..4u8);
    prop::collection::vec(part, 0..12).prop_map(|parts| {
        let frames = parts.into_iter().flat_map(|(at, text, kind)| {
            let (front, back) = text.as_bytes().split_at(at.index(text.len() + 1));
            match kind {
                0 => vec![frame(0x82, front), frame(0x81, text.as_bytes())],
                1 => vec![frame(0x02, front), frame(0x00, back), frame(0x80, front)],
                2 => vec![frame(0x01, front), frame(0x89, back), frame(0x80, back)],
                _ => vec![frame(0x01, b""), frame(0x8a, back), frame(0x80, text.as_bytes())],
            }
        });
        frames.flatten().collect()
    })
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_cutting_gives_the_same_messages_and_the_same_violation(
        mut wire in conversation(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3),
        cuts in prop::collection::vec(1..150usize, 1..8),
        limit in 60..400usize,
    ) {
        let is_valid = damage.is_empty() && limit >= 240;
        for (at, byte) in damage {
            wire.insert(at.index(wire.len() + 1), byte);
        }
        let whole = decode(Decoder::new(Role::Server, limit), &wire, &[]);
        prop_assert!(!is_valid || whole.1.is_none());
        prop_assert_eq!(decode(Decoder::new(Role::Server, limit), &wire, &cuts), whole);
    }

    #[test]
    fn arbitrary_bytes_never_panic(
        wire in prop::collection::vec(prop_oneof![any::<u8>(), 0..3u8, 0x7e..0x8bu8, 0xfe..=0xffu8], 0..200),
        cut in 1..20usize,
    ) {
        for (role, _) in ROLES {
            let [whole, cut] = [&[][..], &[cut]].map(|cuts| decode(Decoder::new(role, usize::MAX), &wire, cuts));
            prop_assert_eq!(whole, cut);
        }
    }
}
