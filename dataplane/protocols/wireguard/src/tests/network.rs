//! Whole runs on a bad network. `PENSTOCK_SEED` replays the run that a failure names.

use std::collections::BTreeSet;
use std::time::Duration;

use penstock_primitives::simulation::for_each_seed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::simulator::*;
use crate::wire;

const CLIENTS: usize = 4;

#[test]
fn loss_duplication_reordering_and_upgrades_never_repeat_a_packet_or_a_nonce() {
    for_each_seed(25, |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut network = Network::new(seed, &[rng.random_range(1..=5), 1, 2, 1, 3]);
        (network.loss, network.duplication) = (rng.random_range(0.0..0.4), 0.1);
        network.jitter = millis(rng.random_range(0..300));
        for client in 1..=CLIENTS {
            network.introduce(A, client, client as u8, 0);
            network.introduce(client, A, client as u8, rng.random_range(0..2) * 25);
            network.point(client, A);
        }
        for number in 0..1500u32 {
            let client = rng.random_range(1..=CLIENTS);
            let (from, to) = if rng.random() { (A, client) } else { (client, A) };
            network.send(from, to, &number.to_be_bytes());
            if rng.random_bool(0.01) {
                network.nodes[client].address.set_port(rng.random());
            }
            if seed % 2 == 1 && rng.random_bool(0.05) {
                network.upgrade(A, |network| {
                    (1..=CLIENTS).for_each(|client| network.introduce(A, client, client as u8, 0))
                });
            }
            let pause = if rng.random_bool(0.005) { 200_000 } else { 800 };
            network.run(millis(rng.random_range(0..pause)));
        }

        let delivered: Vec<_> = (0..=CLIENTS).flat_map(|node| network.payloads(node)).collect();
        assert!(delivered.len() > 500, "{} delivered", delivered.len());
        assert_eq!(delivered.iter().collect::<BTreeSet<_>>().len(), delivered.len());
        let mut nonces = BTreeSet::new();
        for datagram in network.log.iter().filter(|d| d.bytes[0] == wire::TRANSPORT) {
            assert!(nonces.insert((datagram.from, &datagram.bytes[4..16])));
        }

        // Once the network heals, every client gets through in both directions.
        network.loss = 0.0;
        for (payload, wait) in [(&b"wake"[..], 25), (b"healed", 2)] {
            (1..=CLIENTS).for_each(|client| network.send(client, A, payload));
            network.run(secs(wait));
        }
        (1..=CLIENTS).for_each(|client| network.send(A, client, b"healed"));
        network.run(secs(2));
        let healed =
            (0..=CLIENTS).flat_map(|node| network.payloads(node)).filter(|p| *p == b"healed");
        assert_eq!(healed.count(), 2 * CLIENTS);

        // And left alone, nothing stays behind.
        (1..=CLIENTS).for_each(|client| network.introduce(client, A, client as u8, 0));
        network.run(secs(540));
        for shard in network.nodes.iter().flat_map(|node| &node.shards) {
            assert_eq!((shard.cx.indices_in_use(), shard.cx.staged_bytes), (0, 0));
        }
    });
}

#[test]
fn crossed_initiations_lose_nothing() {
    let mut network = Network::pair();
    network.point(B, A);
    for _ in 0..400 {
        network.send(A, B, b"ping");
        network.send(B, A, b"pong");
        network.run(secs(1));
    }
    assert_eq!((network.payloads(A).len(), network.payloads(B).len()), (400, 400));
}

#[test]
fn an_upgrade_at_any_moment_of_a_handshake_loses_nothing_and_lets_no_replay_in() {
    for (node, other) in [(A, B), (B, A)] {
        for moment in 0..8 {
            let mut network = Network::pair();
            // The second round comes when a rekey is due.
            for round in [0, 121] {
                network.run_until(secs(round));
                network.send(A, B, b"ping");
                network.run(Duration::from_micros(500 * moment + 250));
                network.upgrade(node, |network| network.introduce(node, other, 0, 0));
                network.run(secs(1));
                network.send(B, A, b"pong");
                network.run(secs(1));
            }
            network.upgrade(node, |network| network.introduce(node, other, 0, 0));
            let sent = network.log.len();
            for datagram in network.log.clone().iter().filter(|datagram| datagram.from == other) {
                network.inject(node, datagram.source, &datagram.bytes);
            }
            network.run(millis(100));
            assert_eq!(network.log.len(), sent, "{node} at {moment}");
            assert_eq!(network.payloads(A), [b"pong"; 2], "{node} at {moment}");
            assert_eq!(network.payloads(B), [b"ping"; 2], "{node} at {moment}");
        }
    }
}

#[test]
fn every_damaged_datagram_is_a_counted_drop() {
    let mut network = Network::pair();
    network.send(A, B, b"hello");
    network.run(secs(1));
    let mut samples: Vec<_> = network.log.iter().map(|d| (1 - d.from, d.bytes.clone())).collect();
    samples.push((B, [&[wire::COOKIE_REPLY], &samples[2].1[1..8], &[0; 56]].concat()));

    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..20_000 {
        let (to, mut bytes) = samples[rng.random_range(0..samples.len())].clone();
        let at = rng.random_range(0..bytes.len());
        if rng.random() {
            bytes[at] ^= rng.random_range(1..=255);
        } else {
            bytes.resize(at * 2, 0);
        }
        network.inject(to, "198.51.100.1:9".parse().unwrap(), &bytes);
        network.nodes[to].turn(network.now);
    }
    let refused = network.nodes.iter().flat_map(|node| node.host.refused.values());
    // Handshakes that fail put a device under load, and then the rest are asked for a cookie.
    let answers: Vec<_> = network.nodes.iter().flat_map(|node| &node.host.outbox).collect();
    assert!(answers.iter().all(|(_, answer)| answer[0] == wire::COOKIE_REPLY));
    assert_eq!(refused.sum::<usize>() + answers.len(), 20_000);
    assert_eq!(network.payloads(B), [b"hello"]);
}
