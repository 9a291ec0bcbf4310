//! A beacon of three shards on virtual time. Each datagram lands on another shard than the last.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use penstock_pilot::NodeId;
use penstock_pilot::beacon::wire::{self, MAX_SYNC_NODES};
use penstock_pilot::beacon::{Beacon, Host, News, Refusal, Settings};
use penstock_primitives::{Instant, Path, Placement};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

const A: &str = "127.0.0.1:5001";
const B: &str = "127.0.0.1:5002";
const PEER: &str = "127.0.0.1:5003";
const FAR: &str = "[2001:db8::1]:9";

type Sent = Vec<(String, Vec<u8>)>;

#[derive(Default)]
struct Outside {
    sent: Sent,
    relays: Vec<(Path, Range<usize>, usize, usize)>,
    handed: VecDeque<(usize, Vec<u8>)>,
    nodes: Vec<(NodeId, Path)>,
    lists: Vec<(SocketAddr, Vec<[u8; 4]>)>,
    refusals: Vec<Refusal>,
}

impl Host for Outside {
    fn send(&mut self, path: Path, datagram: &[u8]) {
        self.sent.push((path.remote.to_string(), datagram.to_vec()));
    }

    fn relay(&mut self, _: NodeId, path: Path, range: Range<usize>, stride: usize, skip: usize) {
        self.relays.push((path, range, stride, skip));
    }

    fn hand_over(&mut self, shard: u8, datagram: &[u8], _: Path) {
        self.handed.push_back((shard.into(), datagram.to_vec()));
    }

    fn share(&mut self, news: News<'_>) {
        match news {
            News::Node(node, path) => self.nodes.push((node, path)),
            News::Peer(address, nodes) => self.lists.push((address, nodes.to_vec())),
        }
    }

    fn refuse(&mut self, refusal: Refusal, datagrams: usize) {
        self.refusals.extend(vec![refusal; datagrams]);
    }
}

struct Rig {
    shards: [Beacon; 3],
    turn: usize,
    now: Instant,
    refusals: Vec<Refusal>,
}

impl Rig {
    fn new() -> Self {
        let settings =
            Settings { id: 7, peers: vec![PEER.parse().unwrap()], bytes_per_second: 1_000_000 };
        let shards = [0, 1, 2].map(|shard| {
            let mut beacon = Beacon::new(Placement { shard, shards: 3 }, 1);
            beacon.configure(&settings);
            beacon
        });
        Self { shards, turn: 0, now: Instant::default(), refusals: Vec::new() }
    }

    /// Nodes 1 and 2 are at [`A`] and [`B`].
    fn with_two() -> Self {
        let mut rig = Self::new();
        rig.send(A, &wire::discover(NodeId(1)));
        rig.send(B, &wire::discover(NodeId(2)));
        rig
    }

    fn send(&mut self, from: &str, datagram: &[u8]) -> Sent {
        self.turn += 1;
        self.batch(self.turn % 3, from, datagram, datagram.len())
    }

    fn batch(&mut self, shard: usize, from: &str, datagrams: &[u8], stride: usize) -> Sent {
        let (mut outside, path) = (Outside::default(), Path::to(from.parse().unwrap()));
        outside.handed.push_back((shard, datagrams.to_vec()));
        while let Some((shard, mut bytes)) = outside.handed.pop_front() {
            self.shards[shard].handle_datagrams(&mut bytes, stride, path, self.now, &mut outside);
            for (to, range, stride, skip) in std::mem::take(&mut outside.relays) {
                bytes[range].chunks(stride).for_each(|frame| outside.send(to, &frame[skip..]));
            }
        }
        for beacon in &mut self.shards {
            outside
                .nodes
                .iter()
                .for_each(|&(node, path)| beacon.learn(News::Node(node, path), self.now));
            outside
                .lists
                .iter()
                .for_each(|(address, nodes)| beacon.learn(News::Peer(*address, nodes), self.now));
        }
        self.refusals = outside.refusals;
        outside.sent
    }

    fn pass(&mut self, seconds: u64) -> Sent {
        let mut outside = Outside::default();
        self.now = self.now + Duration::from_secs(seconds);
        self.shards.iter_mut().for_each(|beacon| beacon.handle_timeout(self.now, &mut outside));
        assert!(self.shards.iter().all(|beacon| beacon.poll_timeout() > self.now));
        outside.sent
    }

    /// Where a frame goes, or why it does not.
    fn relay(&mut self, from: &str, sender: u32, destination: u32) -> Result<String, Refusal> {
        let sent = self.send(from, &wire::relay(NodeId(sender), NodeId(destination), b"x"));
        sent.into_iter().next().map(|(to, _)| to).ok_or_else(|| self.refusals[0])
    }
}

fn sync(nodes: &[u32]) -> Vec<u8> {
    let ids = nodes.iter().flat_map(|node| node.to_be_bytes());
    [7, 0, 0, 0, 8, 0, nodes.len() as u8].into_iter().chain(ids).collect()
}

#[test]
fn a_discover_is_told_its_endpoint_and_id_zero_is_not_kept() {
    let mut rig = Rig::new();
    assert_eq!(
        rig.send(A, &[1, 0, 0, 0, 0, 9, 9]),
        [(A.into(), vec![2, 4, 127, 0, 0, 1, 0x13, 0x89])]
    );
    assert_eq!(
        hex::encode(&rig.send(FAR, &wire::discover(NodeId(5)))[0].1),
        "021020010db80000000000000000000000010009"
    );
    assert_eq!(rig.shards.each_ref().map(Beacon::nodes), [1; 3]);
}

#[test]
fn only_the_holder_of_an_id_relays_or_punches_under_it() {
    let mut rig = Rig::with_two();
    assert_eq!(
        rig.send(A, &wire::relay(NodeId(1), NodeId(2), b"hi")),
        [(B.into(), b"\x06\0\0\0\x01hi".to_vec())]
    );
    assert_eq!(
        [rig.relay(B, 1, 2), rig.relay(A, 55, 2)],
        [Err(Refusal::WrongSender), Err(Refusal::WrongSender)]
    );
    assert_eq!(rig.relay(A, 1, 99), Err(Refusal::UnknownDestination));

    let punch = [3, 0, 0, 0, 1, 0, 0, 0, 2];
    let command = |port| vec![4, 4, 127, 0, 0, 1, 0x13, port];
    assert_eq!(rig.send(A, &punch), [(A.into(), command(0x8a)), (B.into(), command(0x89))]);
    assert!(rig.send(FAR, &punch).is_empty());
    assert_eq!((0..100).filter(|_| !rig.send(A, &punch).is_empty()).count(), 49);
}

#[test]
fn an_id_moves_only_after_its_endpoint_has_fallen_silent() {
    for (claimant, patience) in [("127.0.0.1:6000", 30), (FAR, 75)] {
        let mut rig = Rig::with_two();
        rig.pass(20);
        rig.batch(1, A, &wire::relay(NodeId(1), NodeId(2), b"x"), 10);
        for (wait, holder) in [(patience - 1, A), (1, claimant)] {
            rig.pass(wait);
            assert_eq!(rig.send(claimant, &wire::discover(NodeId(1))).len(), 1);
            assert_eq!(rig.relay(B, 2, 1).as_deref(), Ok(holder));
        }
    }
}

#[test]
fn an_entry_lasts_ten_minutes_from_its_last_discover() {
    let mut rig = Rig::with_two();
    rig.pass(599);
    rig.send(A, &wire::discover(NodeId(1)));
    assert!(rig.relay(A, 1, 2).is_ok());
    rig.pass(1);
    assert_eq!(rig.relay(A, 1, 2), Err(Refusal::UnknownDestination));
    rig.pass(60);
    assert_eq!(rig.shards.each_ref().map(Beacon::nodes), [1; 3]);
}

#[test]
fn only_a_peer_is_believed_and_no_frame_is_forwarded_twice() {
    let mut rig = Rig::with_two();
    rig.send(FAR, &sync(&[100]));
    assert_eq!(rig.relay(A, 1, 100), Err(Refusal::UnknownDestination));
    rig.send(PEER, &sync(&[300, 2, 100]));
    let frame = wire::relay(NodeId(1), NodeId(100), b"x");
    assert_eq!(rig.send(A, &frame), [(PEER.into(), frame)]);
    assert_eq!([rig.relay(A, 1, 2), rig.relay(PEER, 100, 2)], [Ok(B.into()), Ok(B.into())]);
    assert_eq!(rig.relay(PEER, 100, 300), Err(Refusal::UnknownDestination));

    rig.send(PEER, &sync(&[300]));
    assert_eq!([rig.relay(A, 1, 100).is_ok(), rig.relay(A, 1, 300).is_ok()], [false, true]);
    rig.pass(60);
    assert!(rig.relay(A, 1, 300).is_err());
}

#[test]
fn one_sync_goes_out_every_ten_seconds_and_fits_a_datagram() {
    let mut rig = Rig::new();
    rig.send(A, &wire::discover(NodeId(1)));
    rig.send(PEER, &sync(&[100]));
    assert_eq!(rig.pass(0), [(PEER.into(), vec![7, 0, 0, 0, 7, 0, 1, 0, 0, 0, 1])]);
    assert!(rig.pass(9).is_empty());
    (2..20_000).for_each(|node| {
        rig.shards[0].learn(News::Node(NodeId(node), Path::to(A.parse().unwrap())), rig.now)
    });
    let sent = rig.pass(1).remove(0).1;
    assert_eq!((sent.len(), &sent[5..7]), (65_507, &(MAX_SYNC_NODES as u16).to_be_bytes()[..]));
}

#[test]
fn a_sender_gets_its_burst_then_its_rate_and_a_source_a_bounded_number_of_ids() {
    let mut rig = Rig::with_two();
    let batch = wire::relay(NodeId(1), NodeId(2), &[0; 991]).repeat(60);
    assert_eq!((0..10).map(|_| rig.batch(1, A, &batch, 1000).len()).sum::<usize>(), 250);
    assert_eq!(rig.refusals, [Refusal::RateLimited; 60]);
    rig.send(A, &wire::discover(NodeId(1)));
    rig.now = rig.now + Duration::from_millis(10);
    assert_eq!((rig.batch(1, A, &batch, 1000).len(), rig.refusals.len()), (10, 50));

    (10..3010).for_each(|node| drop(rig.batch(0, FAR, &wire::discover(NodeId(node << 8)), 5)));
    assert_eq!(rig.shards[0].nodes(), 2 + 1000);
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_batch_comes_out_as_its_datagrams_would_one_by_one(
        heads in prop::collection::vec((0..9u8, 0..3u8, 0..4u8), 1..30), stride in 1..20usize, cut in 0..20usize,
    ) {
        let datagram = |(at, &(kind, first, second)): (usize, &(u8, u8, u8))| {
            let kind = if kind > 7 || kind % 2 == 0 { wire::RELAY } else { kind };
            [kind, 0, 0, 0, first, 0, 0, 0, second].into_iter().chain([at as u8; 20]).take(stride)
        };
        let mut batch: Vec<u8> = heads.iter().enumerate().flat_map(datagram).collect();
        batch.truncate(batch.len() - cut % stride);
        let deliveries = |sent: Sent| sent.into_iter().filter(|(_, bytes)| bytes[0] == 6).collect::<Vec<_>>();
        let mut single = Rig::with_two();
        let expected = deliveries(batch.chunks(stride).flat_map(|one| single.send(A, one)).collect());
        prop_assert!(expected.iter().all(|(_, bytes)| bytes[1..5] == [0, 0, 0, 1]));
        prop_assert_eq!(deliveries(Rig::with_two().batch(0, A, &batch, stride)), expected);
    }
}

/// A real beacon's answers. They are not part of this project; see `tests/run`.
#[test]
#[ignore = "needs PENSTOCK_VECTORS"]
fn the_vectors_steps_get_the_same_answers_but_for_a_forged_sender() {
    let path = std::path::PathBuf::from(std::env::var_os("PENSTOCK_VECTORS").unwrap())
        .join("pilot/beacon.json");
    let file: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let bytes = |case: &Value| hex::decode(case["hex"].as_str().unwrap()).unwrap();
    let (mut rig, steps) = (Rig::new(), file["steps"].as_array().unwrap());
    for (position, step) in steps.iter().enumerate() {
        let sends = step["beacon_sends"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|_| step["name"] != "relay, unregistered sender id");
        let expected: Sent =
            sends.map(|sent| (sent["to"].as_str().unwrap().into(), bytes(sent))).collect();
        assert_eq!(
            rig.send(step["sent_from"].as_str().unwrap(), &bytes(step)),
            expected,
            "{}",
            step["name"]
        );
        if position == 2 {
            let mut sync = rig.pass(0).remove(0).1;
            sync[7..].as_chunks_mut::<4>().0.sort();
            assert_eq!(sync, bytes(&file["periodic_sync"]));
        }
    }
    assert_eq!(steps.len(), 14);
    for case in file["sent_by_daemon_1.18"].as_array().unwrap() {
        assert!(wire::Message::parse(&bytes(case)).is_some());
    }
}
