//! Pilot's registry, its beacon, and the trust messages that a node's control reads.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use penstock_bibeam::SigningKey;
use penstock_control::parsers::*;
use penstock_pilot::NodeId;
use penstock_pilot::beacon::{self, Beacon, News, wire};
use penstock_primitives::{Instant, Path, Placement};
use serde_json::{Value, json};

use crate::script;

const REQUEST: u8 = 0;
const DATAGRAM: u8 = 1;
const TRUST: u8 = 2;
const WAIT: u8 = 3;
const ACTIONS: u8 = 4;

const START: Duration = Duration::from_secs(1_800_000_000);
const NODES: [NodeId; 2] = [NodeId(1), NodeId(2)];
/// By the last bit of a node's id.
static KEYS: LazyLock<[SigningKey; 2]> =
    LazyLock::new(|| [[2; 32], [1; 32]].each_ref().map(SigningKey::from_seed));

fn sign(node: NodeId, text: &str) -> String {
    BASE64_STANDARD.encode(KEYS[node.0 as usize % 2].sign(text.as_bytes()))
}

#[derive(Default)]
struct Memory(RefCell<BTreeMap<String, String>>);

impl Records for Memory {
    fn get(&self, key: &str) -> Result<Option<String>> {
        Ok(self.0.borrow().get(key).cloned())
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, String)>> {
        Ok(self.0.borrow().clone().into_iter().filter(|(key, _)| key.starts_with(prefix)).collect())
    }

    fn commit(&self, _: &Values, writes: &Values) -> Result<bool> {
        let mut rows = self.0.borrow_mut();
        for (key, value) in writes.clone() {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(true)
    }
}

/// Signs the request as the node that it is from. True if it is granted.
fn ask(directory: &mut Directory, rows: &Memory, bytes: &[u8], now: Duration) -> bool {
    let Ok(mut envelope) = Envelope::parse(bytes) else { return false };
    if let Authority::Node(node, texts) = envelope.request.authority() {
        envelope.signature = Some(sign(node, &texts[0]));
    }
    let (before, mut turn) = (rows.0.borrow().clone(), Turn::new(Draft::new(rows), now));
    let is_granted =
        directory.handle(envelope, [192, 0, 2, 1].into(), &mut turn)["type"] != "error";
    turn.draft.commit().unwrap();
    assert!(is_granted || *rows.0.borrow() == before, "a refused request has written");
    is_granted
}

struct Port {
    input_len: usize,
    has_refused: bool,
}

impl beacon::Host for Port {
    fn send(&mut self, _: Path, datagram: &[u8]) {
        assert!(
            wire::Notice::parse(datagram).is_some() || wire::Message::parse(datagram).is_some()
        );
    }

    fn relay(&mut self, _: NodeId, _: Path, range: Range<usize>, stride: usize, skip: usize) {
        assert!(range.end <= self.input_len && (range.len() - 1) % stride >= skip);
    }

    fn hand_over(&mut self, _: u8, _: &[u8], _: Path) {
        panic!("there is one shard");
    }

    fn share(&mut self, _: News<'_>) {}

    fn refuse(&mut self, _: beacon::Refusal, datagrams: usize) {
        self.has_refused |= datagrams > 0;
    }
}

/// Unlike other targets', true only if no step is refused.
pub fn run(input: &[u8]) -> bool {
    let endpoint = |number: u8| SocketAddr::from(([192, 0, 2, number], 4000));
    let mut directory = Directory::new(Some(blake3::hash(b"admin")), Vec::new(), START);
    let (rows, mut beacon, mut elapsed) =
        (Memory::default(), Beacon::new(Placement { shard: 0, shards: 1 }, 1), Duration::ZERO);
    beacon.configure(&beacon::Settings {
        id: 7,
        peers: vec![endpoint(0)],
        bytes_per_second: 100_000,
    });
    let mut is_granted = !input.is_empty();
    for (action, bytes) in script::steps(input) {
        let (now, mut port) =
            (Instant::default() + elapsed, Port { input_len: 0, has_refused: false });
        match action % ACTIONS {
            REQUEST => is_granted &= ask(&mut directory, &rows, bytes, START + elapsed),
            DATAGRAM if let [stride @ 1..=255, datagrams @ ..] = bytes => {
                let from = Path::to(endpoint(action / ACTIONS));
                port.input_len = datagrams.len();
                beacon.handle_datagrams(
                    &mut datagrams.to_vec(),
                    usize::from(*stride),
                    from,
                    now,
                    &mut port,
                );
            }
            TRUST => is_granted &= TrustMessage::parse(bytes, NODES, START).is_ok(),
            _ => elapsed += script::span(bytes),
        }
        if beacon.poll_timeout() <= now {
            beacon.handle_timeout(now, &mut port);
        }
        is_granted &= !port.has_refused;
    }
    is_granted
}

/// Both nodes register, and then make these requests.
fn requests(list: Value) -> Vec<u8> {
    let registrations = NODES.map(|node| {
        let (address, key) = ("[::]:4000", KEYS[node.0 as usize % 2].public());
        let signature = sign(node, &format!("register:{address}:{key}"));
        json!({"type": "register", "listen_addr": address, "public_key": key, "signature": signature, "lan_addrs": ["10.0.0.1:1"]})
    });
    let texts =
        Vec::from_iter(registrations.iter().chain(list.as_array().unwrap()).map(Value::to_string));
    script::of(&Vec::from_iter(texts.iter().map(|text| (REQUEST, text.as_bytes()))))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let [one, two] = NODES;
    let rules = json!({"links": 2, "cycle": "1h", "prune": 1, "fill": 1, "prune_by": "age", "fill_how": "random"});
    let trust = json!({
        "type": "handshake_request", "node_id": 1, "public_key": KEYS[1].public(),
        "signature": sign(one, "handshake:1:2"), "timestamp": START.as_secs(),
    });
    let whole = |datagram: &[u8]| [&[255], datagram].concat();
    vec![
        requests(json!([
            {"type": "set_hostname", "node_id": 1, "hostname": "a"},
            {"type": "set_visibility", "node_id": 1, "public": true},
            {"type": "set_tags", "node_id": 1, "tags": ["b"]},
            {"type": "resolve_hostname", "hostname": "a", "requester_id": 2},
            {"type": "resolve", "node_id": 1, "requester_id": 2},
            {"type": "lookup", "node_id": 1},
            {"type": "deregister", "node_id": 1},
        ])),
        requests(json!([
            {"type": "request_handshake", "from_node_id": 1, "to_node_id": 2, "justification": "a"},
            {"type": "poll_handshakes", "node_id": 2},
            {"type": "respond_handshake", "node_id": 2, "peer_id": 1, "accept": true},
            {"type": "report_trust", "node_id": 1, "peer_id": 2},
            {"type": "punch", "requester_id": 1, "node_a": 1, "node_b": 2},
            {"type": "check_trust", "node_id": 1, "peer_id": 2},
            {"type": "revoke_trust", "node_id": 1, "peer_id": 2},
        ])),
        requests(json!([
            {"type": "create_network", "node_id": 1, "name": "a", "join_rule": "invite", "enterprise": true, "rules": rules, "admin_token": "admin"},
            {"type": "invite_to_network", "network_id": 1, "inviter_id": 1, "target_node_id": 2},
            {"type": "poll_invites", "node_id": 2},
            {"type": "respond_invite", "node_id": 2, "network_id": 1, "accept": true},
            {"type": "set_network_policy", "network_id": 1, "allowed_ports": [7], "max_members": 2, "admin_token": "admin"},
            {"type": "set_member_tags", "network_id": 1, "target_node_id": 2, "tags": ["a"], "admin_token": "admin"},
            {"type": "list_nodes", "network_id": 1},
            {"type": "leave_network", "node_id": 2, "network_id": 1},
        ])),
        requests(json!([
            {"type": "create_network", "node_id": 1, "name": "a", "join_rule": "token", "token": "t", "admin_token": "admin"},
            {"type": "join_network", "node_id": 2, "network_id": 1, "token": "t"},
            {"type": "list_networks"},
            {"type": "rotate_key", "node_id": 2, "new_public_key": SigningKey::from_seed(&[3; 32]).public()},
            {"type": "beacon_register", "beacon_id": 1, "addr": "192.0.2.1:9001", "admin_token": "admin"},
            {"type": "beacon_list"},
        ])),
        script::only(TRUST, trust.to_string()),
        script::of(&[
            (DATAGRAM + ACTIONS, &whole(&wire::discover(one))),
            (DATAGRAM + 2 * ACTIONS, &whole(&wire::discover(two))),
            (DATAGRAM, &whole(&[7, 0, 0, 0, 8, 0, 1, 0, 0, 0, 3])),
            (DATAGRAM + ACTIONS, &whole(&wire::punch(one, two))),
            (WAIT, &[50]),
            (DATAGRAM + ACTIONS, &[&[13], &wire::relay(one, two, b"PILP").repeat(2)[..]].concat()),
            (DATAGRAM + ACTIONS, &whole(&wire::relay(one, NodeId(3), b"PILP"))),
        ]),
    ]
}
