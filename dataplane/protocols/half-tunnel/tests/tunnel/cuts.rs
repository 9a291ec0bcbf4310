//! Legs that break, and servers that go away.

use penstock_half_tunnel::wire::{HEADER_LEN, HMAC, RECONNECT, TAG_LEN};
use penstock_half_tunnel::*;
use rand::RngExt;

use crate::simulator::*;

/// Streams begin and end while `trouble` strikes, and must carry every byte and both finishes.
fn carry(sim: &mut Sim, trouble: impl Fn(&mut Sim)) {
    let size = |sim: &mut Sim| {
        let most =
            [1, 2000, 2000, 2000, 40_000, 40_000, 200_000, 900_000][sim.rng.random_range(0..8)];
        sim.rng.random_range(0..most)
    };
    let mut streams: Vec<(EndId, Vec<u8>, Option<Vec<u8>>)> = Vec::new();
    for round in 0..60 {
        if round < 40 && sim.rng.random_bool(0.25) {
            let program = sim.program(Front::Forward(target(100 + streams.len() as u16)));
            let len = size(sim);
            streams.push((program, sim.pour(program, len), None));
            sim[program].send(Item::Finished);
        }
        for (port, (_, _, reply)) in (100..).zip(&mut streams) {
            if let (None, Some(destination)) = (&reply, sim.destination(port)) {
                let len = size(sim);
                *reply = Some(sim.pour(destination, len));
                sim[destination].send(Item::Finished);
            }
        }
        if round < 50 {
            trouble(sim);
        } else {
            sim.damage = 0.0;
        }
        let most = if round < 50 { [5, 40, 300, 1500][sim.rng.random_range(0..4)] } else { 0 };
        let span = if most > 0 { millis(sim.rng.random_range(0..most)) } else { secs(25) };
        sim.run(span);
    }
    for (port, (program, request, reply)) in (100..).zip(streams) {
        let destination = sim.destination(port).unwrap();
        sim.assert_got(destination, &request);
        sim.assert_got(program, &reply.unwrap());
        for id in [program, destination] {
            assert_eq!((sim[id].saw_finish, sim[id].saw_close), (true, Some(Ending::Orderly)));
        }
    }
    sim.assert_streams(0);
}

fn any_settings(sim: &mut Sim) -> ClientSettings {
    let encryption = [Encryption::Off, Encryption::Required][sim.rng.random_range(0..2)];
    let legs = [1, sim.rng.random_range(1..=8)][sim.rng.random_range(0..2)];
    ClientSettings { encryption, legs, ..client_settings() }
}

#[test]
fn every_byte_arrives_while_legs_are_cut() {
    simulate(40, |sim| {
        let (settings, notices) = (any_settings(sim), [1.0, 0.9, 0.5][sim.rng.random_range(0..3)]);
        sim.connect(settings.clone());
        carry(sim, |sim| {
            if sim.rng.random_bool(0.5) {
                sim.cut_any(notices);
            }
        });
        assert_eq!(sim.standing().legs, 2 * usize::from(settings.legs));
        assert_eq!(
            (sim.net.traffic.sessions, sim.net.refusals.contains(&Refusal::Overflow)),
            (2, false)
        );
    });
}

#[test]
fn every_byte_arrives_and_no_nonce_repeats_while_the_session_moves_between_processes() {
    simulate(30, |sim| {
        let (settings, moves) = (any_settings(sim), std::cell::Cell::new(0));
        sim.connect(settings.clone());
        sim.net.log = Some(Vec::new());
        carry(sim, |sim| match sim.rng.random_range(0..6) {
            0 | 1 => moves.set(moves.get() + sim.move_sessions()),
            2 => sim.cut_any(0.9),
            _ => {}
        });
        assert!(moves.get() > 0 && sim.net.traffic.sessions == 2);
        let mut nonces = std::collections::BTreeSet::new();
        for (sender, message) in sim.net.log.iter().flatten() {
            // Only a sealed packet has the flag, and only one with a payload has a nonce.
            if message[3] & HMAC != 0 && message.len() > HEADER_LEN + TAG_LEN {
                assert!(nonces.insert((sender % 2, &message[HEADER_LEN..][..12])));
            }
        }
        assert_eq!(nonces.is_empty(), settings.encryption == Encryption::Off);
    });
}

#[test]
fn every_byte_arrives_while_sealed_packets_are_damaged_and_legs_are_cut() {
    simulate(20, |sim| {
        let settings = ClientSettings { encryption: Encryption::Required, ..any_settings(sim) };
        sim.connect(settings);
        sim.damage = [0.01, 0.2][sim.rng.random_range(0..2)];
        carry(sim, |sim| {
            if sim.rng.random_bool(0.1) {
                sim.cut_any(0.9);
            }
        });
    });
}

#[test]
fn a_stream_that_has_begun_survives_cuts_in_the_first_handshakes() {
    simulate(200, |sim| {
        let settings = any_settings(sim);
        sim.start_client(settings);
        let program = sim.program(Front::Forward(target(80)));
        let (request, mut has_begun) = (sim.pour(program, 1000), false);
        for _ in 0..3 {
            let span = millis(sim.rng.random_range(0..90));
            sim.run(span);
            has_begun |= sim.standing().census.streams > 0;
            sim.cut_any(0.5);
        }
        sim.run(secs(90));
        if has_begun || sim[program].saw_close.is_none() {
            sim.assert_got(sim.destination(80).unwrap(), &request);
        }
        assert_eq!(sim.standing().census.unpaired, 0);
        sim.stream(81);
    });
}

#[test]
fn an_acknowledgement_may_overtake_a_rewind() {
    simulate(4, |sim| {
        sim.connect(client_settings());
        let ([program, destination], [up, down]) =
            (sim.stream(80), [0, 1].map(|at| sim.legs()[at]));
        let mut sent = sim.pour(program, 1);
        sim.run(secs(1));
        sim[down].is_paused = true;
        sim[down].overshoot = 0;
        sent.extend(sim.pour(program, 2 << 20));
        sim.run(secs(2));
        sim.cut(up, 1.0);
        sim.run(millis(310));
        sim[program].send(Item::Bytes(Vec::new()));
        sim.run(millis(1));
        sim[down].is_paused = false;
        sim.run(secs(5));
        sent.extend(sim.pour(program, 1 << 20));
        sim.run(secs(5));
        sim.assert_got(destination, &sent);
    });
}

#[test]
fn a_request_to_resync_that_its_leg_loses_is_made_again() {
    simulate(4, |sim| {
        sim.connect(client_settings());
        let ([program, destination], down) = (sim.stream(80), sim.legs()[1]);
        sim.run(secs(2));
        sim.cut(down, 0.0);
        (sim.net.log, sim.damage) = (Some(Vec::new()), 1.0);
        let sent = sim.pour(program, 1);
        sim.run(millis(0));
        sim.damage = 0.0;
        sim.run(secs(60));
        sim.assert_got(destination, &sent);
        let mut log = sim.net.log.iter().flatten();
        let has_asked = log.any(|(_, sent)| sent.len() > HEADER_LEN && sent[3] & 0x7f == RECONNECT);
        assert!(has_asked || !sim.net.refusals.contains(&Refusal::BadTag));
    });
}

#[test]
fn a_session_outlives_its_legs_until_the_resume_timeout() {
    simulate(4, |sim| {
        sim.connect(client_settings());
        let ends = sim.stream(80);
        for (outage, streams) in [(110, 1), (125, 0)] {
            sim.remote = Remote::Nothing;
            sim.legs().into_iter().for_each(|leg| sim.cut(leg, 1.0));
            sim.run(secs(outage));
            sim.remote = Remote::Server;
            sim.run(secs(20));
            sim.assert_streams(streams);
        }
        assert_eq!(ends.map(|id| sim[id].saw_close), [Some(Ending::Cut); 2]);
        sim.stream(81);
    });
}

#[test]
fn a_restarted_server_cuts_old_streams_and_takes_new_ones() {
    simulate(8, |sim| {
        let settings = any_settings(sim);
        sim.connect(settings);
        let [program, _] = sim.stream(80);
        sim.restart_server();
        sim.run(secs(2));
        assert_eq!(sim[program].saw_close, Some(Ending::Cut));
        sim.stream(81);
    });
}

#[test]
fn a_server_that_refuses_legs_is_dialled_ever_less_often() {
    simulate(2, |sim| {
        sim.remote = Remote::Nothing;
        sim.start_client(client_settings());
        sim.run(secs(120));
        assert!((10..20).contains(&sim.dialled.len()), "{}", sim.dialled.len());
    });
}

#[test]
fn a_server_that_closes_accepted_legs_is_dialled_ever_less_often() {
    simulate(2, |sim| {
        sim.remote = Remote::Test;
        sim.start_client(client_settings());
        for _ in 0..1200 {
            sim.run(millis(100));
            let first = sim.legs().first().copied().filter(|leg| !sim[leg ^ 1].got.is_empty());
            first.into_iter().for_each(|leg| sim.net.close(leg ^ 1, Ending::Orderly));
        }
        assert!((10..40).contains(&sim.dialled.len()), "{}", sim.dialled.len());
    });
}
