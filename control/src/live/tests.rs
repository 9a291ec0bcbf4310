use std::time::{Duration, Instant};

use penstock_wireguard::PublicKey;
use serde_json::{Value, json};

use super::*;
use crate::api::Status;

const SECOND: Duration = Duration::from_secs(1);

/// Each shard has counted a multiple of its number in `counts`.
fn status(pid: Option<u32>, counts: &[u64]) -> Status {
    let shard = |n: &u64| {
        let role = json!({
            "received_packets": 3 * n, "received_bytes": 1000 * n, "sent_packets": 5 * n,
            "sent_bytes": 100 * n, "handshakes": n, "cookie_replies": 0, "handed_over": 0,
            "resumes": 0, "drops": {"bad_tag": n, "no_route": 0, "replay": 500},
        });
        json!({
            "submissions": 2 * n, "allocations": 0, "segmentation_fallbacks": 0,
            "zero_copy_sends": 0, "connections": 0, "roles": {"beacon": role},
        })
    };
    serde_json::from_value(json!({
        "version": "1", "state_dir": "", "uptime_seconds": 1, "control_pid": 1,
        "data_plane_pid": pid, "data_plane_restarts": 0, "roles": ["pilot.beacon"],
        "dns": {"answered": 0, "failed": 0, "refused": 0, "blocked": 0},
        "shards": Vec::from_iter(counts.iter().map(shard)),
    }))
    .unwrap()
}

/// The samples between readings that are two seconds apart.
fn samples<const N: usize>(first: Status, rest: [Status; N]) -> [Value; N] {
    let mut now = Instant::now();
    let mut meter = Meter::new(first, now);
    rest.map(|status| {
        now += 2 * SECOND;
        json!(meter.sample(status, None, now))
    })
}

#[test]
fn rates_are_growth_over_time_for_each_shard_role_and_reason() {
    let [sample] = samples(status(Some(7), &[10, 20]), [status(Some(7), &[14, 22])]);
    let total = json!({
        "received_bytes_per_second": 3000.0, "sent_bytes_per_second": 300.0,
        "packets_per_second": 24.0, "handshakes_per_second": 3.0, "drops_per_second": 3.0,
    });
    assert_eq!([&sample["total"], &sample["roles"][0]["rates"]], [&total; 2]);
    assert_eq!(sample["shards"][1]["rates"]["received_bytes_per_second"], 1000.0);
    assert_eq!(sample["shards"][0]["batch"], 4.0);
    let drops = json!([
        {"role": "beacon", "reason": "bad_tag", "per_second": 3.0, "total": 36},
        {"role": "beacon", "reason": "replay", "per_second": 0.0, "total": 1000},
    ]);
    assert_eq!(sample["drops"], drops);
}

#[test]
fn no_rate_spans_two_data_planes_and_none_is_negative() {
    let readings = [
        status(Some(8), &[900]),
        status(None, &[]),
        status(Some(9), &[4]),
        status(Some(9), &[6]),
        status(Some(9), &[1]),
    ];
    let samples = samples(status(Some(7), &[10]), readings);
    let rates = samples.each_ref().map(|sample| sample["total"]["sent_bytes_per_second"].as_f64());
    assert_eq!(rates, [None, None, None, Some(100.0), Some(0.0)]);
    assert_eq!(samples[1]["problems"], json!(["the data plane is restarting"]));
    assert_eq!(samples[2]["problems"], json!([]));
}

#[test]
fn the_busiest_are_those_that_grew_most_however_peers_come_and_go() {
    let peers = Vec::from_iter((0..200u8).map(|n| (PublicKey::from([n; 32]), format!("p{n}"))));
    let (mut watch, start) = (Watch::default(), Instant::now());
    let mut read = |after: Duration, bytes: fn(u64) -> Option<[u64; 2]>| {
        let totals = peers.iter().zip(0..).filter_map(|((key, _), n)| Some((*key, bytes(n)?)));
        let names = peers.iter().map(|(key, name)| (key, name.as_str()));
        watch.read(totals, names, start + after).clone()
    };
    let first = read(Duration::ZERO, |n| (n != 8).then_some([9000 - n, 7]));
    assert_eq!(first.active, 0);

    let second = read(2 * SECOND, |n| match n {
        3 => None,
        5 => Some([1, 1]),
        8 => Some([0, 600]),
        _ => Some([9000 + n, 7]),
    });
    assert_eq!((second.active, second.peers.len()), (197, busiest::MAX_PEERS));
    let row = |at: usize| {
        let peer = &second.peers[at];
        (peer.name.as_str(), peer.received_bytes_per_second, peer.sent_bytes_per_second)
    };
    assert_eq!(
        [0, 1, 49].map(row),
        [("p8", 0.0, 300.0), ("p199", 199.0, 0.0), ("p151", 151.0, 0.0)]
    );

    let too_soon = read(2 * SECOND + MIN_WINDOW / 2, |_| None);
    assert_eq!((too_soon.active, too_soon.seconds), (197, 2.0));
    assert_eq!(read(3 * SECOND, |_| Some([1, 1])).active, 2);
}
