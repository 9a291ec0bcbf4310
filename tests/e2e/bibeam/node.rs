//! A node under a coordinator that we did not write, and that says what each test tells it to.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use penstock_bibeam::Id;
use penstock_wireguard::PrivateKey;
use serde_json::{Value, json};

use super::*;

struct Puppet {
    coordinator: Option<Daemon>,
    world: World,
}

impl Puppet {
    /// `settings` end the `[bibeam.node]` table.
    fn new(settings: &str) -> Self {
        let mut world = World::without_exit();
        let host = &world.exit.host;
        make_certificate(host, "tls");
        let coordinator =
            Some(host.spawn(python(host, "coordinator").args(["tls.pem", "tls.key"])).unwrap());
        let node = format!(
            "[bibeam.node]\ncoordinator = 'https://127.0.0.1:8443'\nca_file = 'tls.pem'\n{settings}"
        );
        world.exit.write_config(format!("shards = 2\n{ALLOW_TARGET}{node}"));
        world.exit.up();
        wait_until_joined(&world.exit);
        Self { coordinator, world }
    }

    fn push(&self, event: Value) {
        let host = &self.world.exit.host;
        let arguments = [
            "-sSf",
            "--cacert",
            "tls.pem",
            "https://127.0.0.1:8443/push",
            "--data",
            &event.to_string(),
        ];
        host.run(host.command("curl").args(arguments)).unwrap();
    }

    /// A stock client with the key and address of `grant(number)`. It calls when it has something to send.
    fn client(&mut self, number: u8) -> Host {
        let (key, exit) = (PrivateKey::from([number; 32]).to_base64(), self.world.exit.status());
        self.world.client_from(&format!(
            "[Interface]\nPrivateKey = {key}\nAddress = 100.64.0.{number}/32\n\
             [Peer]\nPublicKey = {}\nAllowedIPs = 0.0.0.0/0\nEndpoint = 192.0.2.1:51820\n",
            exit["wireguard"]["public_key"].as_str().unwrap()
        ))
    }
}

fn grant(number: u8, mut more: Value) -> Value {
    more["wg_public_key"] = PrivateKey::from([number; 32]).public_key().to_base64().into();
    more["tunnel_ips"] = json!([format!("100.64.0.{number}/32")]);
    more
}

#[test]
fn only_a_good_grant_opens_a_tunnel_and_absence_revokes_it() {
    let mut puppet = Puppet::new("");
    let bad = [
        grant(3, json!({ "forged": true })),
        grant(3, json!({ "ends": -1 })),
        grant(3, json!({ "starts": 60 })),
        grant(3, json!({ "exit": Id::from([1; 16]) })),
    ];
    puppet.push(json!({ "grants": ([&[grant(2, json!({}))], &bad[..]].concat()) }));
    let [good, refused] = [2, 3].map(|number| puppet.client(number));
    let World { exit, target, .. } = &puppet.world;
    let reasons = ["forged", "expired", "early", "other_node"];
    assert_eq!(reasons.map(|reason| number(exit, &format!("/node/refusals/{reason}"))), [1; 4]);
    let (near, far) = traffic::udp_pair(&good, target, TARGET);
    traffic::udp_socket(&refused, (ip("0.0.0.0"), 0)).send_to(b"x", (TARGET, 7)).unwrap();
    eventually("the stranger to be refused", || exit.drops("unknown_peer") > 0);
    traffic::udp_socket(&good, (ip("0.0.0.0"), 0)).send_to(b"x", ("100.64.0.3", 7)).unwrap();
    eventually("another member to be out of reach", || exit.drops("egress_client") == 1);

    puppet.push(json!({ "grants": [] }));
    near.send(b"x").unwrap();
    eventually("the revoked to be refused", || exit.drops("unknown_index") > 0);
    assert!(!traffic::has_arrived(&far));
}

#[test]
fn without_a_coordinator_a_grant_survives_a_restart_and_the_shards_end_it_on_time() {
    let mut puppet = Puppet::new("");
    let [lasting, brief] = [2, 3].map(|number| puppet.client(number));
    puppet.push(json!({ "grants": [grant(2, json!({})), grant(3, json!({ "ends": 12 }))] }));
    let expiry = Instant::now() + Duration::from_secs(12);
    drop(puppet.coordinator.take());
    let World { exit, target, .. } = &mut puppet.world;
    let ((near, far), pulse) = (
        traffic::udp_pair(&brief, target, TARGET),
        traffic::Pulse::start(&lasting, target, TARGET),
    );
    eventually("the loss to be noticed", || exit.log().contains("no link to its coordinator"));
    // The grants are saved within a second.
    std::thread::sleep(Duration::from_secs(2));
    drop(exit.control.take());
    exit.up();

    drop(exit.control.take());
    std::thread::sleep(expiry.saturating_duration_since(Instant::now()));
    near.send(b"x").unwrap();
    exit.up();
    eventually("the expiry", || exit.drops("expired") > 0);
    assert!(!traffic::has_arrived(&far));
    pulse.assert_nothing_lost();
}

#[test]
fn the_shards_hold_a_member_to_its_byte_cap_and_its_own_and_its_cohorts_rates() {
    let mut puppet = Puppet::new("per_peer_pps = 100\nper_cohort_pps = 150");
    puppet.push(json!({ "grants": [grant(2, json!({})), grant(3, json!({})), grant(4, json!({ "max_bytes": 3000 }))] }));
    let clients = [2, 3, 4].map(|number| puppet.client(number));
    let World { exit, target, .. } = &puppet.world;
    let pairs = clients.each_ref().map(|client| traffic::udp_pair(client, target, TARGET));
    let [first, second, capped] = pairs.each_ref().map(|pair| &pair.0);
    (0..10).for_each(|_| assert_eq!(capped.send(&[0; 972]).unwrap(), 972));
    eventually("the cap", || exit.drops("quota_exceeded") == 7);

    let flood =
        |socket: &UdpSocket| (0..300).for_each(|_| assert_eq!(socket.send(b"x").unwrap(), 1));
    eventually("the peer's rate", || {
        flood(first);
        exit.drops("rate_limited") > 0
    });
    assert_eq!(exit.drops("cohort_rate_limited"), 0);
    eventually("the cohort's rate", || {
        [first, second].into_iter().for_each(flood);
        exit.drops("cohort_rate_limited") > 0
    });
}

#[test]
fn a_forwarder_passes_frames_unchanged_and_in_order_and_counts_the_rest() {
    let mut puppet = Puppet::new("roles = 'forwarder'");
    let neighbour = puppet.world.neighbour();
    let (node, target) = (&puppet.world.exit, &puppet.world.target);
    sh(target, "ip route add default via 198.51.100.1");
    let [near, stranger] =
        [1, 2].map(|port| traffic::udp_socket(&neighbour, (ip("192.0.2.2"), port)));
    let far = traffic::udp_socket(target, (ip(TARGET), 1));
    [&near, &stranger, &far].iter().for_each(|socket| socket.connect("192.0.2.1:51820").unwrap());
    let chain = |number| Id::mint(Duration::from_secs(1_800_000_000), number);
    let lease = |number, ends| json!({ "chain_id": chain(number), "allowed_src": "192.0.2.2:1", "allowed_dst": "198.51.100.2:1", "ends": ends });
    puppet.push(json!({ "leases": [lease(1, 600), lease(2, 600), lease(3, -1)] }));
    let frame =
        |number, len: usize, fill: u8| [chain(number).as_bytes(), &vec![fill; len][..]].concat();

    for (from, to) in [(&near, &far), (&far, &near)] {
        for (len, count) in [(0, 1), (1, 5), (1436, 40), (100, 64), (9000, 1), (65_491, 1)] {
            // Chains take turns within one batch, and an unknown one is among them.
            let frames: Vec<_> =
                (0..count).map(|at| frame([1, 1, 2, 9][at % 4], len, at as u8)).collect();
            setsockopt(from, sockopt::UdpGsoSegment, &if count > 1 { len as i32 + 16 } else { 0 })
                .unwrap();
            from.send(&frames.concat()).unwrap();
            for expected in frames.iter().filter(|frame| !frame.starts_with(chain(9).as_bytes())) {
                let mut buffer = vec![0; 65_536];
                let len = to.recv(&mut buffer).unwrap();
                assert!(buffer[..len] == *expected);
            }
        }
    }
    assert_eq!(forwarded(node, "drops/unknown_chain"), 2 * (1 + 10 + 16));
    for (socket, datagram, reason) in [
        (&stranger, frame(1, 50, 0), "src_mismatch"),
        (&near, frame(3, 50, 0), "expired_lease"),
        (&near, frame(1, 0, 0)[..15].to_vec(), "malformed"),
    ] {
        socket.send(&datagram).unwrap();
        eventually(reason, || forwarded(node, &format!("drops/{reason}")) == 1);
    }
    assert!(!traffic::has_arrived(&far) && !traffic::has_arrived(&near));
}
