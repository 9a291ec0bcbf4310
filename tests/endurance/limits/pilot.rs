//! Limits of Pilot's registry, and of a node's driver socket.

use std::io::Write;

use anyhow::Result;
use penstock_lab::pilot::{Driver, Registry};
use serde_json::{Value, json};

use super::Trial;
use super::rig::*;
use super::streams::time_to_close;
use crate::support::*;

pub const TRIALS: &[Trial] = &[
    ("registry: a request", request),
    ("registry: connections of an address", connections),
    ("registry: networks", networks),
    ("registry: members and tags", members),
    ("registry: trust, and requests for it", trust),
    ("registry: a policy, and beacons", policy_and_beacons),
    ("pilot node: drivers", drivers),
];

pub fn seed(node: usize) -> [u8; 32] {
    *blake3::hash(&node.to_be_bytes()).as_bytes()
}

/// With nodes 1 to `count`.
fn registry(count: usize) -> (Rig, Registry) {
    let rig = Rig::start(REGISTRY);
    let mut registry = Registry::connect(rig.host()).unwrap();
    (1..=count).for_each(|node| _ = registry.register(&seed(node)).unwrap());
    (rig, registry)
}

/// Calls 1 to `most` must work. Returns the error of the next.
#[track_caller]
fn exhaust(most: usize, mut call: impl FnMut(usize) -> Result<Value>) -> String {
    (1..=most).for_each(|number| _ = call(number).unwrap());
    let answer: Value = quickly(|| call(most + 1)).unwrap_err().to_string().parse().unwrap();
    answer["error"].as_str().unwrap().to_owned()
}

fn request() -> String {
    let (rig, mut registry) = registry(0);
    let shortest = json!({"type": "beacon_list", "a": ""}).to_string().len();
    let padded = |len: usize| json!({"type": "beacon_list", "a": "a".repeat(len - shortest)});
    let error = exhaust(1, |number| registry.call(padded((16 << 10) - 1 + number)));
    let mut slow = rig.connect(9000);
    slow.write_all(&[0, 0, 0, 9, b'{']).unwrap();
    let secs = time_to_close(&mut slow);
    assert!((9..14).contains(&secs), "{secs} s");
    rig.verdict(format_args!("{error}; a slow one is closed after {secs} s"))
}

fn connections() -> String {
    let rig = Rig::start(REGISTRY);
    let call = || {
        let mut registry = Registry::connect(rig.host())?;
        registry.call(json!({"type": "beacon_list"})).map(|_| registry)
    };
    let _held = Vec::from_iter((0..4096).map(|_| call().unwrap()));
    assert!(quickly(call).is_err());
    rig.verdict("closed")
}

fn create(registry: &mut Registry, number: usize) -> Result<Value> {
    let name = format!("n{number}");
    registry.call(json!({"type": "create_network", "node_id": 0, "name": name, "join_rule": "open", "admin_token": "admin"}))
}

fn networks() -> String {
    let (rig, mut registry) = registry(0);
    rig.verdict(exhaust(4096, |number| create(&mut registry, number)))
}

fn members() -> String {
    let (rig, mut registry) = registry(4097);
    create(&mut registry, 1).unwrap();
    let members = exhaust(4096, |node| {
        let request = json!({"type": "join_network", "node_id": node, "network_id": 1});
        registry.call_as(&seed(node), &format!("join_network:{node}:1"), request)
    });
    let tags = exhaust(10, |count| {
        let tags = Vec::from_iter((0..count).map(|at| format!("t{at}")));
        registry.call_as(
            &seed(1),
            "set_tags:1",
            json!({"type": "set_tags", "node_id": 1, "tags": tags}),
        )
    });
    rig.verdict(format_args!("{members}; {tags}"))
}

fn trust() -> String {
    let (rig, mut registry) = registry(10_002);
    let trusted = exhaust(10_000, |number| {
        let request = json!({"type": "report_trust", "node_id": 1, "peer_id": number + 1});
        registry.call_as(&seed(1), &format!("report_trust:1:{}", number + 1), request)
    });
    let mut ask = |from: usize, to: usize, len: usize| {
        let request = json!({"type": "request_handshake", "from_node_id": from, "to_node_id": to, "justification": "a".repeat(len)});
        registry.call_as(&seed(from), &format!("handshake:{from}:{to}"), request)
    };
    let long = exhaust(1, |number| ask(2, 3, 1023 + number));
    let waiting = exhaust(100, |number| ask(100 + number, 4, 1));
    (0..101).for_each(|number| _ = ask(5, 1000 + number, 1).unwrap());
    let requests = [1000, 1001].map(|node| {
        let request = json!({"type": "poll_handshakes", "node_id": node});
        let inbox =
            registry.call_as(&seed(node), &format!("poll_handshakes:{node}"), request).unwrap();
        inbox["requests"].as_array().unwrap().len()
    });
    assert_eq!(requests, [0, 1]);
    rig.verdict(format_args!("{trusted}; {long}; {waiting}; the oldest is withdrawn"))
}

fn policy_and_beacons() -> String {
    let (rig, mut registry) = registry(0);
    create(&mut registry, 1).unwrap();
    let mut admin = |kind: &str, mut request: Value| {
        (request["type"], request["admin_token"]) = (kind.into(), "admin".into());
        registry.call(request)
    };
    let ports = exhaust(100, |count| {
        admin(
            "set_network_policy",
            json!({"network_id": 1, "allowed_ports": Vec::from_iter(1..=count)}),
        )
    });
    exhaust(256, |len| {
        admin("set_network_policy", json!({"network_id": 1, "description": "a".repeat(len)}))
    });
    let beacons = exhaust(256, |id| {
        admin("beacon_register", json!({"beacon_id": id, "addr": "192.0.2.1:9001"}))
    });
    rig.verdict(format_args!("{ports}; {beacons}"))
}

fn drivers() -> String {
    let exit = Exit::new();
    sh(&exit.host, "mkdir 1");
    let node = "[pilot.node]\nregistry = '127.0.0.1'\nsocket = '1/s'\nservices = 'echo'";
    let rig = Rig::on(exit, &format!("{REGISTRY}{node}"), "");
    let bind = |port| {
        Driver::connect(rig.host(), 1).and_then(|mut driver| driver.bind(port).map(|()| driver))
    };
    let _held = Vec::from_iter((0..4096).map(|number| bind(10_000 + number).unwrap()));
    assert!(quickly(|| bind(9999)).is_err());
    rig.verdict("closed")
}
