//! Two ends of a stream on a seeded link, and one end against packets as a real node sends them.

use std::collections::BTreeMap;
use std::time::Duration;

use penstock_primitives::simulation::for_each_seed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const MSS: usize = 1152;
const LIMIT: usize = 1 << 20;

type Packet = (Header, Vec<u8>);

fn at(millis: u64) -> Instant {
    Instant::default() + Duration::from_millis(millis)
}

fn output(stream: &mut Stream, limit: usize, now: Instant) -> Vec<Packet> {
    let mut sent = Vec::new();
    stream.handle_timeout(now);
    stream.transmit(limit, now, |header, payload| sent.push((*header, payload.concat())));
    sent
}

struct Pair {
    rng: StdRng,
    now: Instant,
    ends: [Stream; 2],
    limit: usize,
    /// How much each end reads at a turn.
    appetite: usize,
    received: [Vec<u8>; 2],
    travelling: BTreeMap<(Instant, u64), (usize, Packet)>,
    /// By first byte.
    lengths: [BTreeMap<u32, usize>; 2],
}

impl Pair {
    fn new(seed: u64, seqs: [u32; 2], sizes: [usize; 2]) -> Self {
        let mut dialler =
            Stream::dial(Socket::default(), Socket::default(), seqs[0], sizes[0], at(0));
        let syn = output(&mut dialler, LIMIT, at(0))[0].0;
        let ends = [dialler, Stream::accept(&syn, seqs[1], sizes[1], at(0))];
        let (rng, (now, received, travelling, lengths)) =
            (StdRng::seed_from_u64(seed), Default::default());
        Self { rng, now, ends, limit: LIMIT, appetite: usize::MAX, received, travelling, lengths }
    }

    /// A tenth of the packets are lost, a tenth doubled, and a tenth overtaken.
    fn step(&mut self) {
        for side in 0..2 {
            let ready = self.ends[side].queues().0;
            assert!(ready.len() <= self.limit + 9000);
            self.received[side].extend(ready.drain(..ready.len().min(self.appetite)));
            for packet in output(&mut self.ends[side], self.limit, self.now) {
                self.check(side, &packet);
                for _ in 0..[0, 2, 1][self.rng.random_range(0..10usize).min(2)] {
                    let delay =
                        if self.rng.random_bool(0.1) { self.rng.random_range(5..40) } else { 5 };
                    let serial = self.travelling.keys().map(|key| key.1 + 1).max().unwrap_or(0);
                    let key = (self.now + Duration::from_millis(delay), serial);
                    self.travelling.insert(key, (1 - side, packet.clone()));
                }
            }
        }
        let deadlines = self.ends.iter().filter_map(Stream::poll_timeout);
        let next = deadlines.chain(self.travelling.keys().next().map(|key| key.0));
        self.now = next.fold(self.now + Duration::from_millis(500), Instant::min);
        while let Some(first) = self.travelling.first_entry().filter(|e| e.key().0 <= self.now) {
            let (side, (header, payload)) = first.remove();
            self.ends[side].handle_packet(&header, &payload, self.limit, self.now);
        }
    }

    /// A real node drops a repeat with other boundaries, and swallows data that starts like a SACK.
    fn check(&mut self, side: usize, (header, payload): &Packet) {
        if !payload.is_empty() && header.seq != self.ends[side].sender.next as u32 {
            assert_eq!(
                *self.lengths[side].entry(header.seq).or_insert(payload.len()),
                payload.len()
            );
            let swallowed = payload.first_chunk().copied().and_then(sack::len_from);
            assert!(swallowed.is_none_or(|len| payload.len() < len));
        }
    }

    fn carry(&mut self, bytes: &[u8]) {
        self.ends.iter_mut().for_each(|end| end.write(bytes));
        while self.received.iter().any(|received| received.len() < bytes.len()) {
            assert!(self.now < at(3_600_000) && !self.ends.iter().any(Stream::has_ended));
            self.step();
        }
        assert!(std::mem::take(&mut self.received) == [bytes, bytes]);
    }

    fn noise(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.rng.random()).collect()
    }
}

#[test]
fn bytes_and_the_close_cross_the_wrap_of_the_sequence() {
    for_each_seed(24, |seed| {
        let short = [0, 1, 2, 1153, 50_000, 100_001][seed as usize % 6];
        let mut pair = Pair::new(seed, [u32::MAX - short, u32::MAX / 2 - short], [MSS, 4096]);
        let bytes = pair.noise(100_000);
        pair.carry(&bytes);
        pair.ends[seed as usize / 12 % 2].close();
        (0..500).for_each(|_| pair.step());
        assert!(pair.ends.iter().all(|end| (end.state(), end.failure()) == (State::Closed, None)));
    });
}

#[test]
fn data_that_looks_like_a_sack_arrives_as_data() {
    for_each_seed(12, |seed| {
        let mut pair = Pair::new(seed, [0, 0], [MSS, 512]);
        pair.carry(b"what the blocks refer to");
        for count in 1..=4 {
            let sack = sack::encode(&(0..count).map(|n| 2 + 4 * n..4 + 4 * n).collect());
            pair.carry(&sack);
            pair.carry(&sack[..sack.len() - 1]);
            pair.carry(&sack.repeat(200));
            pair.carry(&[&[0; MSS][..], &sack].concat());
        }
        pair.carry(&b"SACK\x01SACK".repeat(500));
    });
}

#[test]
fn a_small_window_that_keeps_closing_loses_nothing() {
    for_each_seed(12, |seed| {
        let mut pair = Pair::new(seed, [0, 0], [MSS, 9000]);
        (pair.limit, pair.appetite) = (8000, 500);
        let bytes = pair.noise(100_000);
        pair.carry(&bytes);
    });
}

/// Both sides' first bytes are 1. The header is the peer's, for its first data.
fn established(window: u16) -> (Stream, Header) {
    let syn = Header {
        flags: SYN,
        window,
        ..Header::new(Protocol::Stream, Socket::default(), Socket::default())
    };
    let (mut stream, ack) =
        (Stream::accept(&syn, 0, MSS, at(0)), Header { flags: ACK, seq: 1, ack: 1, ..syn });
    output(&mut stream, LIMIT, at(0));
    stream.handle_packet(&ack, &[], LIMIT, at(0));
    (stream, ack)
}

fn answer(stream: &mut Stream, header: Header, payload: &[u8], millis: u64) -> Vec<Packet> {
    stream.handle_packet(&header, payload, LIMIT, at(millis));
    output(stream, LIMIT, at(millis))
}

/// Each packet's time and flags, until the stream has nothing more to do.
fn unanswered(stream: &mut Stream) -> Vec<(u64, u8)> {
    let (mut now, mut sent) = (Some(at(0)), Vec::new());
    while let Some(time) = now {
        let seconds = time.since(at(0)).as_secs();
        sent.extend(output(stream, LIMIT, time).iter().map(|packet| (seconds, packet.0.flags)));
        now = stream.poll_timeout();
    }
    sent
}

#[test]
fn unanswered_data_and_fins_are_repeated_eight_times_and_then_reset() {
    for flags in [ACK, FIN] {
        let (mut stream, _) = established(512);
        if flags == FIN {
            stream.close()
        } else {
            stream.write(b"x")
        }
        let repeats = [0, 1, 3, 7, 15, 25, 35, 45, 55].map(|seconds| (seconds, flags));
        assert_eq!(unanswered(&mut stream), [&repeats[..], &[(65, RST)]].concat());
        assert_eq!(stream.failure(), Some(Failure::TimedOut));
    }
}

#[test]
fn progress_after_an_outage_shortens_the_wait_for_the_next_repeat() {
    let (mut stream, ack) = established(512);
    stream.write(&[0; 5 * MSS]);
    [0, 1000, 3000, 7000].into_iter().for_each(|time| drop(output(&mut stream, LIMIT, at(time))));
    answer(&mut stream, Header { ack: 1 + MSS as u32, ..ack }, &[], 7010);
    assert_eq!(stream.poll_timeout(), Some(at(8010)));
}

#[test]
fn a_round_trip_that_grows_beyond_the_timeout_is_learnt() {
    let ((mut stream, ack), mut sent) = (established(512), 0);
    for (round, rtt) in (0..).zip([10, 3000, 3000, 3000, 3000]) {
        let start = round * 5000;
        stream.write(b"x");
        sent = (start..start + rtt).map(|time| output(&mut stream, LIMIT, at(time)).len()).sum();
        answer(&mut stream, Header { ack: 2 + round as u32, ..ack }, &[], start + rtt);
    }
    assert_eq!(sent, 1);
}

#[test]
fn no_more_is_sent_than_the_peers_window_and_the_first_congestion_window_allow() {
    for (window, segments) in [(0, 0), (3, 3), (512, 36)] {
        let (mut stream, _) = established(window);
        stream.write(&[0; 100_000]);
        assert_eq!(output(&mut stream, LIMIT, at(0)).len(), segments);
    }
}

#[test]
fn a_closed_window_is_probed_with_data_for_as_long_as_the_peer_answers() {
    let (mut stream, ack) = established(0);
    stream.write(&[0; 3 * MSS]);
    assert_eq!(output(&mut stream, LIMIT, at(0)), []);
    let mut millis = 0;
    for _ in 0..50 {
        millis = stream.poll_timeout().unwrap().since(at(0)).as_millis() as u64;
        let probe = output(&mut stream, LIMIT, at(millis));
        assert_eq!((probe.len(), probe[0].0.seq, probe[0].1.len()), (1, 1, MSS));
        assert_eq!(answer(&mut stream, ack, &[], millis), []);
    }
    assert_eq!(answer(&mut stream, Header { window: 9, ..ack }, &[], millis).len(), 3);
}

#[test]
fn a_reopened_window_is_announced_unasked_and_again_to_an_empty_probe() {
    let (mut stream, header) = established(512);
    stream.handle_packet(&header, &[0; MSS], MSS, at(0));
    assert_eq!(output(&mut stream, MSS, at(0))[0].0.window, 0);
    stream.queues().0.clear();
    assert_eq!(output(&mut stream, MSS, at(1))[0].0.window, 1);
    stream.handle_packet(&header, &[], MSS, at(500));
    assert_eq!(output(&mut stream, MSS, at(500))[0].0.window, 1);
}

#[test]
fn a_gap_is_repaired_without_a_timeout_by_a_sack_or_by_three_bare_acks() {
    let sack = sack::encode(&std::iter::once(1 + MSS as u64..1 + 4 * MSS as u64).collect());
    for acks in [&[&sack[..]][..], &[&[], &[], &[]]] {
        let (mut stream, ack) = established(512);
        stream.write(&[0; 5 * MSS]);
        output(&mut stream, LIMIT, at(0));
        let sent = acks.iter().flat_map(|payload| answer(&mut stream, ack, payload, 10));
        assert_eq!(Vec::from_iter(sent.map(|(header, data)| (header.seq, data.len()))), [(1, MSS)]);
    }
}

#[test]
fn a_sack_of_what_was_never_sent_is_data() {
    let (mut stream, header) = established(512);
    let sack = sack::encode(&std::iter::once(5..9).collect());
    answer(&mut stream, header, &sack, 0);
    assert_eq!(*stream.queues().0, &sack[..]);
}

#[test]
fn a_fin_waits_for_the_data_before_it_on_either_side() {
    let (mut stream, header) = established(512);
    assert_eq!(answer(&mut stream, Header { flags: FIN, seq: 3, ack: 0, ..header }, &[], 0), []);
    let last = answer(&mut stream, header, b"hi", 0)[0].0;
    assert_eq!((last.flags, last.ack, stream.queues().0.len()), (FIN | ACK, 4, 2));

    let (mut stream, header) = established(512);
    stream.write(b"hi");
    stream.close();
    assert_eq!(output(&mut stream, LIMIT, at(0)).len(), 1);
    let fin = answer(&mut stream, Header { ack: 3, ..header }, &[], 5)[0].0;
    assert_eq!((fin.flags, fin.seq, fin.ack), (FIN, 3, 0));
    for _ in 0..2 {
        assert_eq!(answer(&mut stream, Header { flags: FIN | ACK, ack: 4, ..header }, &[], 9), []);
    }
    assert_eq!(stream.state(), State::TimeWait);
}

#[test]
fn an_idle_stream_sends_an_empty_ack_every_thirty_seconds_and_answers_none() {
    let (mut stream, header) = established(512);
    assert_eq!(answer(&mut stream, header, &[], 1000), []);
    for millis in [30_000, 60_000] {
        assert_eq!(stream.poll_timeout(), Some(at(millis)));
        assert_eq!(output(&mut stream, LIMIT, at(millis)).len(), 1);
    }
}

#[test]
fn tiny_segments_beyond_a_gap_cannot_exceed_the_limit() {
    let (mut stream, header) = established(512);
    for seq in 2..20_000 {
        stream.handle_packet(&Header { seq, ..header }, b"x", 16_384, at(0));
    }
    assert!(stream.memory() < 16_384 + 100);
}
