use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use penstock_bibeam::Moment;

use super::*;
use crate::support::traffic::Pulse;

#[test]
fn thirty_clients_wait_together_and_keep_their_tunnels_through_a_restart_and_a_rotation() {
    let mut network = Network::new("rotation = '70s'");
    let (exits, forwarder) =
        ([network.node(""), network.node("")], network.node("roles = 'forwarder'"));
    let link = network.invite("--uses 30");
    let (stock, relayed) = (0..5, 5..10);
    let arguments = |number| match number {
        _ if stock.contains(&number) => format!("{link} --write bibeam.conf --renew"),
        _ if relayed.contains(&number) => format!("{link} --hops 1"),
        _ => link.clone(),
    };
    let mut clients: Vec<_> = (0..29).map(|number| network.client(&arguments(number))).collect();
    for client in &mut clients {
        client.expect("Waiting for the cohort to fill: 29 of 30.", 1);
        assert!(
            !client.daemon.stderr().contains("Connected")
                && !client.host.path("bibeam.conf").exists()
        );
    }
    assert_eq!(exits.each_ref().map(|exit| number(exit, "/node/sessions")), [0, 0]);

    clients.push(network.client(&link));
    for client in &mut clients[stock.clone()] {
        let host = client.expect("The file lasts until", 1);
        stock_client(host, &std::fs::read_to_string(host.path("bibeam.conf")).unwrap());
    }
    clients[stock.end..].iter_mut().for_each(|client| _ = client.connected());
    let file = std::fs::read_to_string(clients[0].host.path("bibeam.conf")).unwrap();
    let first_deadline: Moment = file.split("until ").nth(1).unwrap()[..20].parse().unwrap();
    let pulses = [stock.start, relayed.start, relayed.end]
        .map(|number| Pulse::start(&clients[number].host, &network.target, TARGET));

    let Network { coordinator, target, .. } = &mut network;
    let sources = |clients: &[Client]| -> Vec<_> {
        clients.iter().map(|client| traffic::tcp(&client.host, target, TARGET, 100_000)).collect()
    };
    let before = sources(&clients);
    let mut crowds = BTreeMap::<_, usize>::new();
    before.iter().for_each(|source| *crowds.entry(source.to_string()).or_default() += 1);
    assert_eq!(crowds, [("198.51.100.3".into(), 15), ("198.51.100.4".into(), 15)].into());
    assert_eq!(number(&forwarder, "/node/chains"), 5);
    assert!(
        forwarded(&forwarder, "received_bytes") > 500_000
            && forwarded(&forwarder, "sent_bytes") > 500_000
    );

    let mut logs = coordinator.log();
    drop(coordinator.control.take());
    coordinator.up();
    let deadline = SystemTime::UNIX_EPOCH + first_deadline.unix() + Duration::from_secs(2);
    std::thread::sleep(deadline.duration_since(SystemTime::now()).unwrap_or_default());
    for client in &mut clients {
        client.expect("Renewed until", 1);
    }
    assert_eq!(sources(&clients), before);
    pulses.into_iter().for_each(Pulse::assert_nothing_lost);
    assert_eq!(exits.each_ref().map(|exit| exit.drops("unknown_index")), [0, 0]);

    let late = network.host();
    assert_contains(&failure(&late, &mut join(&late, &link)), "invite.exhausted");
    logs.extend([&network.coordinator, &exits[0], &exits[1], &forwarder].map(Exit::log));
    let secret = link.split(['#', '.']).nth(4).unwrap();
    assert!(secret.len() > 100 && !logs.contains(&secret[..20]));
    assert!(!logs.replace("https://192.0.2.1:8443/", "").contains("192.0.2."), "{logs}");
}

#[test]
fn static_peers_and_a_chain_of_two_forwarders_share_their_nodes_ports() {
    let mut network = Network::with_floor(1, "15m");
    let exit = network.node("[wireguard]\nendpoint = '192.0.2.3'");
    let forwarders = [
        network.node("roles = 'forwarder'\n[wireguard]\nendpoint = '192.0.2.4'"),
        network.node("roles = 'forwarder'"),
    ];
    let mut client = network.client(&format!("{} --hops 2", network.invite("")));
    let host = client.connected();
    assert_contains(&sh(host, "ip link show bibeam0"), "mtu 1404");
    for address in [TARGET, TARGET_V6] {
        traffic::tcp(host, &network.target, address, 20 << 20);
    }
    for (node, source) in [(&exit, "198.51.100.3"), (&forwarders[0], "198.51.100.4")] {
        let neighbour = network.host();
        stock_client(&neighbour, &node.run("peer add static"));
        assert_eq!(traffic::tcp(&neighbour, &network.target, TARGET, 1 << 20), ip(source));
    }
    assert!(forwarders.iter().all(|node| forwarded(node, "sent_bytes") > 40 << 20));
    assert_eq!(forwarders[1].per_shard("/allocations"), [0, 0]);
    assert!(!sh(&exit.host, "wg show penstock0 endpoints").contains("192.0.2.6"));
    assert!(!sh(&forwarders[1].host, "ip link; nft list tables").contains("penstock"));

    let pulse = Pulse::start(&client.host, &network.target, TARGET);
    [&forwarders[0], &exit, &network.coordinator, &forwarders[1]]
        .iter()
        .for_each(|own| own.upgrade(""));
    [&exit, &forwarders[0], &forwarders[1]].into_iter().for_each(wait_until_joined);
    pulse.assert_nothing_lost();
    assert_eq!(exit.count("handshakes"), 0);

    // Each new data plane is given its chains again, and the exit's calls back along them.
    [&exit, &forwarders[0], &forwarders[1]].map(Exit::data_plane_pid).into_iter().for_each(kill_9);
    traffic::tcp(&client.host, &network.target, TARGET, 1 << 20);
}

#[test]
fn a_client_and_a_node_outlive_one_of_two_coordinators() {
    let mut network = Network::with_floor(1, "10s");
    let mut second = Exit { control: None, host: network.host() };
    second.write_config("[bibeam.coordinator]\ndevelopment = true\ncohort_floor = 1");
    second.up();
    let invites = |arguments| {
        [&network.coordinator, &second].map(|each| each.run(arguments).trim().to_owned())
    };
    let (for_node, for_client) = (invites("invite --node"), invites("invite"));
    let exit = network.node_of(&format!("{for_node:?}"), "");
    let mut client = network.client(&for_client.join(" "));
    assert_contains(&sh(client.connected(), "ip address show bibeam0"), "inet6 fd00:b1be::");

    drop(network.coordinator.control.take());
    assert_contains(
        &sh(client.expect("Connected", 2), "ip address show bibeam0"),
        "inet6 fd00:b1be::8000:",
    );
    traffic::tcp(&client.host, &network.target, TARGET, 1 << 20);
    assert_eq!(sh(&exit.host, "curl -s 127.0.0.1:9586/readyz"), "ready\n");
    drop(second);
    eventually("the node to be alone", || {
        sh(&exit.host, "curl -s 127.0.0.1:9586/readyz") == "not ready\n"
    });
}
