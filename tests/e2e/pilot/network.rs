//! Real daemons on our registry and beacon.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};
use penstock_pilot::beacon::wire;

use super::*;

#[test]
fn daemons_find_each_other_and_talk_directly() {
    let exit = network("", "");
    let [one, two] = [1, 2]
        .map(|number| Node::start(&exit.host, number, &format!("-public -hostname n{number}")));
    one.exercise(&two, "n2");
    two.exercise(&one, "n1");
    assert!(relayed(&exit, "sent_bytes") < 1 << 20);
    let status = exit.run("status");
    assert_contains(&status, "pilot beacon on 127.0.0.1:9001\n  nodes       2\n");
    assert!(!status.contains("wireguard"));
}

#[test]
fn daemons_with_no_direct_path_talk_through_the_relay_whichever_of_the_three_restarts() {
    let mut exit = network("", "");
    sh(&exit.host, NO_DIRECT_PATH);
    let mut control = exit.control.take();
    let start = |number| Node::start(&exit.host, number, &format!("-public -hostname n{number}"));
    let [one, two] = [1, 2].map(start);
    one.exercise(&two, "n2");
    two.exercise(&one, "n1");
    assert!(relayed(&exit, "sent_bytes") > 9 << 20);

    drop(two);
    let two = start(2);
    eventually("an echo from the restarted daemon", || one.reaches("n2"));
    drop(control.take());
    let _control = exit.host.spawn(&mut exit.command("up")).unwrap();
    eventually("the registry to be back", || {
        two.attempt("find n1").is_ok_and(|found| found["node_id"] == 1)
    });
    assert!(two.reaches(ONE));
}

#[test]
fn an_upgraded_beacon_relays_on_without_being_told_where_its_nodes_are() {
    let exit = network("", "");
    let nodes = [1u32, 2].map(|id| {
        let socket = traffic::udp_socket(&exit.host, (ip("127.0.0.1"), 0));
        socket.connect("127.0.0.1:9001").unwrap();
        socket.send(&wire::discover(NodeId(id))).unwrap();
        socket.recv(&mut [0; 64]).unwrap();
        socket
    });
    std::thread::scope(|scope| {
        let upgrades = scope.spawn(|| (0..2).for_each(|_| exit.upgrade("")));
        for number in (0u32..100_000).take_while(|_| !upgrades.is_finished()) {
            let (from, mut frame) = (number % 2, [0; 64]);
            let payload = number.to_be_bytes();
            nodes[from as usize]
                .send(&wire::relay(NodeId(from + 1), NodeId(2 - from), &payload))
                .unwrap();
            let len = nodes[1 - from as usize].recv(&mut frame).unwrap();
            assert!(frame[..len].ends_with(&payload));
            exit.host.enter(|| TcpStream::connect("127.0.0.1:9000")).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    });
    assert_eq!(exit.status()["beacon"]["nodes"], 2);
}

#[test]
fn private_daemons_meet_by_trust_and_an_admin_runs_their_networks() {
    let exit = network("admin_token = 'secret'", "");
    let [one, two, three] =
        [1, 2, 3].map(|number| Node::start(&exit.host, number, &format!("-hostname n{number}")));
    assert!(one.attempt("find n2").is_err() && !one.reaches(TWO));

    // The daemons poll once a minute, so this is in time only if the beacon prompts them.
    one.run("handshake 2 please");
    eventually("the request", || two.run("pending").to_string().contains("please"));
    two.run("approve 1");
    eventually("the answer", || one.run("trust")["trusted"][0]["node_id"] == 2);
    assert!(one.reaches(TWO) && two.reaches(ONE) && !three.reaches(ONE));

    // This request goes directly, and its answer cannot.
    three.run("set-public");
    one.run("handshake 3 direct");
    eventually("the direct request", || three.run("pending").to_string().contains("direct"));
    three.run("approve 1");
    eventually("its answer", || one.run("trust")["total"] == 2);

    one.run("extras network create --name club --join-rule token --token word");
    assert!(three.attempt("extras network join 1 --token guess").is_err());
    [&two, &three].iter().for_each(|node| _ = node.run("extras network join 1 --token word"));
    assert_contains(&three.run("extras network members 1").to_string(), "1:0001.0000.0002");
    assert_eq!(one.run("extras network policy 1 --allowed-ports 7")["allowed_ports"][0], 7);
    assert_eq!(one.run("extras member-tags set --net 1 --node 3 --tags a")["tags"][0], "a");
    three.run("rotate-key");
    assert_eq!(three.run("set-hostname third")["node_id"], 3);
}

#[test]
fn a_relay_only_daemon_is_reached_over_two_beacons_and_its_address_is_kept_back() {
    let first = network("tls = true", "peers = '127.0.0.1:9002'");
    let config = "state_dir = 'second'\n[admin]\nlisten = 'off'\n[pilot.beacon]\nlisten = '127.0.0.1:9002'\nid = 2\npeers = '127.0.0.1:9001'";
    let _second = serve(&first.host, "second.toml", config);

    let flags = "-public -registry-tls -registry-trust system";
    let one = Node::start(&first.host, 1, flags);
    let _two = Node::start(&first.host, 2, &format!("{flags} -relay-only -beacon 127.0.0.1:9002"));
    eventually("an echo", || one.reaches(TWO));
    assert!(relayed(&first, "sent_packets") > 0 && !one.run("info").to_string().contains(":4002"));
}

#[test]
fn the_relay_keeps_frames_whole_and_in_order_and_counts_what_it_refuses() {
    let mut exit = network("", "relay_rate = '80Mbit'");
    let receive = |socket: &UdpSocket| {
        let mut buffer = vec![0; 65_536];
        let len = socket.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    };
    let [one, two, stranger] = [1, 2, 1].map(|node| {
        let socket = traffic::udp_socket(&exit.host, (ip("127.0.0.1"), 0));
        socket.connect("127.0.0.1:9001").unwrap();
        socket.send(&wire::discover(NodeId(node))).unwrap();
        assert_eq!(receive(&socket)[6..], socket.local_addr().unwrap().port().to_be_bytes());
        socket
    });
    let allocations = exit.per_shard("/allocations");
    // The relay needs no control.
    drop(exit.control.take());
    for (from, sender, to, destination) in [(&one, 1, &two, 2), (&two, 2, &one, 1)] {
        for (len, count) in [(1, 64), (1222, 50), (4166, 1), (65_498, 1)] {
            let frame = |at: usize| {
                wire::relay(
                    NodeId(sender),
                    NodeId(if at % 9 == 8 { 99 } else { destination }),
                    &vec![at as u8; len],
                )
            };
            setsockopt(from, sockopt::UdpGsoSegment, &if count > 1 { len as i32 + 9 } else { 0 })
                .unwrap();
            from.send(&(0..count).flat_map(frame).collect::<Vec<_>>()).unwrap();
            for at in (0..count).filter(|at| at % 9 != 8) {
                assert!(
                    receive(to) == [&[6, 0, 0, 0, sender as u8][..], &vec![at as u8; len]].concat()
                );
            }
        }
    }
    exit.up();
    assert_eq!(exit.per_shard("/allocations"), allocations);
    assert_eq!(
        ["id_in_use", "unknown_destination"]
            .map(|reason| relayed(&exit, &format!("drops/{reason}"))),
        [1, 2 * (7 + 5)]
    );

    let frame = wire::relay(NodeId(1), NodeId(2), &[0; 60_000]);
    for (datagram, reason) in [(&frame[..], "wrong_sender"), (&frame[..9], "malformed")] {
        stranger.send(datagram).unwrap();
        eventually(reason, || relayed(&exit, &format!("drops/{reason}")) == 1);
    }
    assert!(!traffic::has_arrived(&two));
    eventually("the rate", || {
        (0..100).for_each(|_| assert_eq!(one.send(&frame).unwrap(), frame.len()));
        relayed(&exit, "drops/rate_limited") > 0
    });
}

#[test]
fn the_registry_answers_bad_requests_and_ends_only_at_a_bad_length() {
    let exit = network("requests_per_ip = 3", "");
    let mut stream = exit.host.enter(|| TcpStream::connect("127.0.0.1:9000")).unwrap();
    let framed = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
    let list = framed(r#"{"type":"beacon_list"}"#);
    stream
        .write_all(
            &[framed("{"), framed(r#"{"type":"heartbeat"}"#), list.clone(), list, b"PILT".into()]
                .concat(),
        )
        .unwrap();
    let mut answers = Vec::new();
    stream.read_to_end(&mut answers).unwrap();
    let answers = String::from_utf8_lossy(&answers);
    let mut rest = &*answers;
    for words in
        ["not JSON", "missing field `node_id`", "beacon_list_ok", "rate limited", "at most 16 KiB"]
    {
        rest = rest.split_once(words).expect(words).1;
    }
    assert_contains(&exit.metrics(), "penstock_registry_requests_total{outcome=\"refused\"} 4\n");
}
