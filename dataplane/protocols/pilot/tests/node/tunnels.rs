//! How tunnels begin, change their keys, and end.

use penstock_pilot::driver::{DIAL, SEND_TO_CONFIRM};
use penstock_pilot::keys::Signer;
use penstock_pilot::node::Refusal;
use penstock_pilot::tunnel::limits::{MAX_PREFIXES, MAX_RETIRED};
use penstock_pilot::tunnel::wire::{Frame, Greeting};
use rand::RngExt;

use crate::simulator::*;

#[test]
fn two_nodes_that_dial_each_other_at_once_share_one_tunnel() {
    simulate(16, |sim| {
        sim.network.faults = 0.1;
        let clients = [sim.client(A), sim.client(B)];
        for (client, to) in clients.into_iter().zip([B, A]) {
            sim.tell(client, DIAL, &[&socket(to, 7).address.to_bytes(), &[0, 7]]);
        }
        sim.until(secs(30), |sim| clients.iter().all(|&client| !sim[client].replies.is_empty()));
        for client in clients {
            assert_eq!(sim[client].replies[0].0, DIAL + 1);
            let census = sim[client.0].census();
            assert_eq!((census.tunnels, census.authenticated), (1, 1));
        }
    });
}

#[test]
fn a_restarted_node_dials_at_once_and_its_old_streams_end() {
    for (restarted, other) in [(A, B), (B, A)] {
        simulate(4, |sim| {
            let (near, far) = sim.connect(A, B, 80);
            sim.start(restarted);
            let start = sim.now.instant;
            let ends = sim.connect(restarted, other, 81);
            assert!(sim.now.instant.since(start) < millis(50));
            assert!(sim.is_closed(if other == A { near } else { far }));
            sim.exchange(ends, 10_000);
        });
    }
}

#[test]
fn a_dial_to_a_node_that_has_restarted_succeeds() {
    for is_relayed in [false, true] {
        simulate(16, |sim| {
            if is_relayed {
                sim.network.separate(A, B);
            }
            let (old, _) = sim.connect(A, B, 80);
            sim.write(old, &[0; 100_000]);
            sim.pass(millis(7));
            sim.start(B);
            sim.pass(millis(20));
            sim.network.faults = 0.05;
            let ends = sim.connect(A, B, 80);
            assert!(sim.is_closed(old));
            sim.exchange(ends, 10_000);
        });
    }
}

#[test]
fn a_new_key_whose_trial_ran_out_is_asked_for_again() {
    simulate(4, |sim| {
        Puppet::meet(sim, A);
        let mut restarted = Puppet::new(sim, PUPPET, A);
        restarted.say(sim, &restarted.offer.greeting.encode());
        sim.pass(secs(10));
        assert!(!restarted.is_answered(sim));
        restarted.greetings.clear();
        let client = sim.client(A);
        sim.ask_at(client, SEND_TO_CONFIRM, socket(PUPPET, 9), b"x").unwrap();
        sim.pass(secs(3));
        restarted.listen(sim);
        assert!(restarted.greetings.iter().any(|greeting| greeting.proof.is_none()));
        restarted.say(sim, &restarted.offer.greeting.encode());
        assert!(restarted.is_answered(sim));
    });
}

#[test]
fn a_dialled_peer_may_greet_for_longer_than_tries_are_counted() {
    simulate(1, |sim| {
        sim.registry.register(PUPPET);
        let client = sim.client(A);
        sim.tell(client, DIAL, &[&socket(PUPPET, 7).address.to_bytes(), &[0, 7]]);
        for _ in 0..700 {
            sim.pass(secs(3));
            let mut unproven = Puppet::new(sim, PUPPET, A);
            unproven.say(sim, &unproven.offer.greeting.encode());
        }
        assert_eq!(sim[A].census().tunnels, 0);
        Puppet::meet(sim, A);
        assert_eq!(sim[A].census().tunnels, 1);
    });
}

#[test]
fn a_peer_may_restart_more_often_than_its_old_keys_are_remembered() {
    simulate(4, |sim| {
        for _ in 0..2 * MAX_RETIRED + 5 {
            sim.start(A);
            let echo = sim.dial(A, B, 7).unwrap();
            sim.echo(echo, 100);
        }
    });
}

#[test]
fn keepalives_hold_an_idle_stream_and_cost_little() {
    simulate(4, |sim| {
        let ends = sim.connect(A, B, 80);
        sim.pass(secs(5));
        sim.network.tap = Some(Vec::new());
        sim.pass(secs(3000));
        let tap = sim.network.tap.take().unwrap();
        let sent = tap.iter().filter(|sent| (sent.0, sent.1) == (endpoint(A), endpoint(B))).count();
        assert!((120..=400).contains(&sent), "{sent}");
        assert_eq!(sim.network.relayed, 0);
        sim.exchange(ends, 10);
    });
}

#[test]
fn a_silent_peers_tunnel_ends_with_its_streams_and_can_be_made_again() {
    simulate(4, |sim| {
        let (near, far) = sim.connect(A, B, 80);
        sim.network.faults = 1.0;
        assert_eq!(sim.until(secs(100), |sim| sim.is_closed(near)).as_secs(), 90);
        sim.pass(secs(1));
        assert!(sim.is_closed(far));
        assert_eq!([A, B].map(|node| sim[node].census().tunnels), [0, 0]);
        sim.network.faults = 0.0;
        sim.dial(B, A, 7).unwrap();
    });
}

#[test]
fn no_nonce_is_used_twice() {
    simulate(4, |sim| {
        (sim.network.faults, sim.network.tap) = (0.1, Some(Vec::new()));
        let ends = sim.connect(A, B, 80);
        sim.exchange(ends, 50_000);
        sim.start(B);
        sim.dial(A, B, 7).unwrap();
        let tap = sim.network.tap.take().unwrap();
        let frames = tap.iter().filter(|sent| sent.0 != BEACON).filter_map(|(_, to, bytes)| {
            Frame::parse(bytes.get(usize::from(*to == BEACON) * 9..)?)
        });
        let mut seen = std::collections::BTreeSet::new();
        for frame in frames {
            if let Frame::Sealed { prefix, counter, .. } = frame {
                assert!(counter > 0 && seen.insert((prefix, counter)));
            }
        }
        assert!(seen.len() > 100);
    });
}

#[test]
fn a_peer_that_runs_out_of_prefixes_is_given_a_new_key() {
    simulate(4, |sim| {
        let mut puppet = Puppet::meet(sim, A);
        let old = puppet.seal(&puppet.ping());
        puppet.say(sim, &old);
        for used in 1..=MAX_PREFIXES {
            (puppet.prefix, puppet.counter) = (sim.rng.random(), 0);
            assert_eq!(puppet.is_answered(sim), used < MAX_PREFIXES);
        }
        assert_ne!(puppet.greetings[0].public, puppet.greetings.last().unwrap().public);
        puppet.say(sim, &puppet.offer.greeting.encode());
        assert!(puppet.is_answered(sim));
        assert_eq!(puppet.say(sim, &old), []);
    });
}

#[test]
fn a_request_for_our_greeting_is_answered_once_a_second() {
    simulate(4, |sim| {
        let mut puppet = Puppet::meet(sim, A);
        sim.pass(secs(1));
        puppet.listen(sim);
        let request = Greeting { proof: None, ..puppet.offer.greeting }.encode();
        let ours = std::mem::take(&mut puppet.greetings)[0];
        (0..150).for_each(|_| drop(puppet.say(sim, &request)));
        assert_eq!(puppet.greetings, [ours; 2]);
    });
}

#[test]
fn after_a_new_identity_a_restarted_peer_is_still_reached() {
    simulate(4, |sim| {
        sim.dial(A, B, 7).unwrap();
        let key = Key::new([200; 32]);
        sim.registry.identities.insert(A, key.identity());
        sim.configure(A, |settings| settings.identity = key.identity());
        sim[A].control.key = key;
        sim.start(B);
        sim.dial(B, A, 7).unwrap();
    });
}

#[test]
fn an_anonymous_peer_has_a_tunnel_only_where_that_is_allowed() {
    simulate(4, |sim| {
        let mut puppet = Puppet::new(sim, PUPPET, A);
        let greeting = Greeting { proof: None, ..puppet.offer.greeting }.encode();
        puppet.say(sim, &greeting);
        assert_eq!((sim.refusals(A), puppet.greetings.len()), (vec![(Refusal::UnknownPeer, 1)], 0));
        sim.configure(A, |settings| settings.allows_anonymous = true);
        puppet.say(sim, &greeting);
        assert!(puppet.is_answered(sim));
        assert_eq!((sim[A].census().tunnels, sim[A].census().authenticated), (1, 0));
    });
}

#[test]
fn nodes_that_do_not_encrypt_carry_streams_directly_and_relayed() {
    simulate(8, |sim| {
        for node in [A, B, C] {
            sim.configure(node, |settings| settings.encrypts = false);
        }
        sim.network.separate(A, C);
        (sim.network.faults, sim.network.tap) = (0.05, Some(Vec::new()));
        let all = [sim.connect(A, B, 80), sim.connect(A, C, 80)];
        all.into_iter().for_each(|ends| sim.exchange(ends, 50_000));
        let tap = sim.network.tap.take().unwrap();
        let mut direct = tap.iter().filter(|sent| sent.0 != BEACON && sent.1 != BEACON);
        assert!(direct.all(|sent| sent.2.starts_with(b"PILT") || sent.2 == b"PILP"));
        sim.start(B);
        sim.until(secs(200), |sim| sim.is_closed(all[0].0));
        sim.dial(A, B, 7).unwrap();
    });
}

#[test]
fn without_control_tunnels_carry_on_and_new_ones_fail_at_once() {
    simulate(4, |sim| {
        let ends = sim.connect(A, B, 80);
        sim[A].io.lacks_control = true;
        sim.pass(secs(200));
        sim.exchange(ends, 10_000);
        sim.dial(A, B, 7).unwrap();
        let (start, client) = (sim.now, sim.client(A));
        assert!(sim.dial(A, C, 7).unwrap_err().contains("penstock up"));
        let sent = sim.ask_at(client, SEND_TO_CONFIRM, socket(C, 9), b"x");
        assert!(sent.unwrap_err().contains("penstock up") && sim.now == start);
    });
}
