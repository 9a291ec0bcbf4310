//! The main job: a stock client reaches other hosts through `penstock up`.

use std::time::Duration;

use penstock_lab::Host;

use crate::support::resolver::resolve;
use crate::support::traffic::{self, Stream, has_arrived, udp_socket};
use crate::support::*;

/// Reads the half-block picture back with zbar.
fn scan(host: &Host, output: &str) -> String {
    let lines = output.lines().filter_map(|line| line.strip_prefix("# "));
    let picture = lines.filter(|line| line.chars().all(|c| " ▀▄█".contains(c)));
    let rows: Vec<Vec<u8>> = picture
        .flat_map(|line| {
            ["▀█", "▄█"].map(|dark| {
                line.chars().flat_map(|c| [if dark.contains(c) { 0 } else { 255 }; 4]).collect()
            })
        })
        .collect();
    let pixels: Vec<u8> = rows.iter().flat_map(|row| row.repeat(4)).collect();
    let header = format!("P5 {} {} 255\n", rows[0].len(), rows.len() * 4);
    std::fs::write(host.path("code.pgm"), [header.as_bytes(), &pixels].concat()).unwrap();
    sh(host, "zbarimg --quiet --raw --oneshot --nodbus code.pgm")
}

#[test]
fn with_no_config_the_scanned_first_client_reaches_the_internet_by_name() {
    // The default policy opens only public addresses, so this closed network borrows two.
    let (public, public_v6) = ("11.0.0.2", "2600::2");
    let mut world = World::without_exit();
    world.target.configure("eth0", &["11.0.0.2/24", "2600::2/64"]).unwrap();
    world.exit.host.configure("wan", &["11.0.0.1/24", "2600::1/64"]).unwrap();
    sh(&world.exit.host, "ip route add default dev lan");
    let _resolver = resolver::start_for_host(&world.exit.host, public);
    let control = world.exit.up();
    eventually("the first client", || control.stdout().contains('█'));

    let output = control.stdout();
    let file = scan(&world.exit.host, &output);
    assert_contains(&output, &file);
    assert_contains(&file, "Endpoint = 192.0.2.1:51820");
    let client = world.client_from(&file);
    assert_eq!([resolve(&client, "+notcp"), resolve(&client, "+tcp")], [public; 2]);
    assert_eq!(traffic::tcp(&client, &world.target, public, 8 << 20), ip("11.0.0.1"));
    assert_eq!(traffic::tcp(&client, &world.target, public_v6, 8 << 20), ip("2600::1"));
    traffic::udp(&client, &world.target, public);
    sh(&client, format!("ping -c 1 {public}; ping -c 1 {public_v6}"));

    // The keys are kept, and the client is not made twice.
    let key = world.exit.status()["wireguard"]["public_key"].clone();
    assert_eq!(world.exit.run("down"), "Stopped.\n");
    world.exit.up();
    assert_eq!(world.exit.status()["wireguard"]["public_key"], key);
    assert_eq!(world.exit.status()["peers"].as_array().unwrap().len(), 1);
    assert_eq!(world.exit.control.unwrap().stdout(), "");
}

#[test]
fn an_imported_server_keeps_its_clients_and_their_subnets() {
    let mut world = World::without_exit();
    let files = sh(
        &world.exit.host,
        r#"server=$(wg genkey); client=$(wg genkey); shared=$(wg genpsk)
           printf '[Interface]\r\nPrivateKey = %s\r\nAddress = 10.8.0.1/24\r\nListenPort = 4500\r\n\r\n# office\r\n[Peer]\r\nPublicKey = %s\r\nPresharedKey = %s\r\nAllowedIPs = 10.8.0.2/32, 172.16.5.0/24\r\n' \
               $server $(echo $client | wg pubkey) $shared > wg0.conf
           printf '[Interface]\nPrivateKey = %s\nAddress = 172.16.5.9/32\n[Peer]\nPublicKey = %s\nPresharedKey = %s\nAllowedIPs = 0.0.0.0/0\nEndpoint = 192.0.2.1:4500\n' \
               $client $(echo $server | wg pubkey) $shared"#,
    );
    world.exit.write_config(world.exit.run("import wg0.conf") + ALLOW_TARGET);
    assert_contains(&world.exit.run("check"), "is valid");
    world.exit.up();
    let client = world.client_from(&files);
    assert_eq!(traffic::tcp(&client, &world.target, TARGET, 1 << 20), ip("198.51.100.1"));
    assert_eq!(world.exit.peer("office")["state"], "connected");
}

#[test]
fn a_client_whose_interface_gets_a_new_address_carries_on() {
    let mut world = World::new();
    let client = world.client("phone");
    let stream = Stream::start(&client, &world.target, TARGET, Duration::from_millis(1));
    stream.carry(4 << 20);
    sh(&client, "ip address del 192.0.2.2/24 dev eth0; ip address add 192.0.2.99/24 dev eth0");
    stream.carry(4 << 20);
    stream.finish();
    assert_contains(world.exit.peer("phone")["endpoint"].as_str().unwrap(), "192.0.2.99:");
}

#[test]
fn both_ends_are_offered_a_segment_size_that_fits_the_tunnel() {
    let mut world = World::with(ALLOW_TARGET, "mtu = 1300");
    let file = world.exit.run("peer add phone").replace("MTU = 1300", "MTU = 1420");
    let client = world.client_from(&file);
    // Less the IP and TCP headers and the timestamp option.
    for (address, expected) in [(TARGET, 1248), (TARGET_V6, 1228)] {
        let ends = traffic::connect(&client, &world.target, (ip(address), 0).into()).unwrap();
        let sizes = [&ends.0, &ends.1].map(|end| socket2::SockRef::from(end).tcp_mss().unwrap());
        assert_eq!(sizes, [expected; 2]);
    }
}

#[test]
fn a_path_too_narrow_for_segmented_sends_loses_nothing() {
    let mut world = World::new();
    let client = world.client("phone");
    sh(&world.exit.host, "ip route add 192.0.2.2 dev lan mtu 1300");
    traffic::udp(&client, &world.target, TARGET);
    // Twenty bursts were too wide, but only the first had to find that out.
    assert!((1..3).contains(&world.exit.per_shard("/segmentation_fallbacks")[0]));
    assert_eq!(world.exit.drops("send_failed"), 0);
}

#[test]
fn neighbours_get_neither_a_router_nor_the_clients_nor_the_resolver() {
    let mut world = World::new();
    let (client, neighbour) = (world.client("phone"), world.neighbour());
    let _resolver = resolver::start_for_host(&world.exit.host, TARGET);
    sh(&neighbour, "ip route add default via 192.0.2.1");
    let listeners =
        [udp_socket(&world.target, (ip(TARGET), 7)), udp_socket(&client, (ip("10.77.0.2"), 7))];
    traffic::udp_pair(&client, &world.target, TARGET);

    let sender = udp_socket(&neighbour, (ip("0.0.0.0"), 0));
    for listener in &listeners {
        sender.send_to(b"x", listener.local_addr().unwrap()).unwrap();
    }
    let port = sh(
        &world.exit.host,
        r"nft list ruleset | sed -n 's/.*udp dport 53 dnat.*:\([0-9]*\)$/\1/p'",
    );
    for port in ["53", port.trim()] {
        assert_contains(
            &sh(&neighbour, format!("dig -p {port} +tries=1 @10.77.0.1 target.test || true")),
            "refused",
        );
    }
    traffic::udp(&client, &world.target, TARGET);
    assert!(!listeners.iter().any(has_arrived));
}
