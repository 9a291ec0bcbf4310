use super::*;

const HOST_STATE: &str = "ip rule; ip -6 rule; ip -4 -brief address; cat /etc/resolv.conf";

#[test]
fn join_takes_over_routes_and_dns_and_gives_them_back_even_after_a_crash() {
    let mut network = Network::with_floor(1, "15m");
    let exit = network.node("");
    let _resolver = resolver::with(&network.target, "--address=/bibeam.test/11.0.0.7");
    let config = std::fs::read_to_string(exit.host.path("exit.toml")).unwrap();
    exit.write_config(config.replace("[egress]", &format!("[egress]\nresolvers = '{TARGET}'")));
    exit.run("reload");

    // The exit and the coordinator are behind its default route, and it filters strictly.
    let host = network.host();
    sh(
        &host,
        "ip route del 192.0.2.0/24; ip route add default dev lan
               echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter",
    );
    // With no route to its neighbours, that filter also refuses their ARP requests.
    let own = sh(&host, "ip -brief link show lan").split_whitespace().nth(2).unwrap().to_owned();
    for neighbour in [&exit.host, &network.coordinator.host] {
        sh(neighbour, format!("ip neighbour add 192.0.2.4 lladdr {own} dev lan"));
    }
    let before = sh(&host, HOST_STATE);
    std::fs::write(host.path("link.txt"), format!("\u{feff}{}\r\n", network.invite(""))).unwrap();
    let mut client = Client::start(host, "link.txt");
    let host = client.connected();
    assert_eq!(traffic::tcp(host, &network.target, TARGET, 1 << 20), ip("198.51.100.3"));
    assert_eq!(sh(host, "dig +short bibeam.test"), "11.0.0.7\n");
    for (traffic, device) in
        [("dport 8443", "lan"), ("dport 80", "bibeam0"), ("dport 8443 uid 1000", "bibeam0")]
    {
        assert_contains(
            &sh(host, format!("ip route get 192.0.2.1 ipproto udp {traffic}")),
            &format!("dev {device}"),
        );
    }
    sh(host, "test ! -w /etc/resolv.conf");
    // The exit is never shown a packet from the host's own address.
    traffic::udp_socket(host, (ip("192.0.2.4"), 0)).send_to(b"x", (TARGET, 7)).unwrap();
    traffic::tcp(host, &network.target, TARGET, 1);
    assert_eq!(exit.drops("spoofed_source"), 0);
    // With no uplink, the tunnel's own packets go nowhere, not into the tunnel.
    let own = "ip route get 192.0.2.3 ipproto udp sport $(ss -Huln | awk '{ print $4; exit }' | sed 's/.*://')";
    sh(
        host,
        format!(
            "{own}; ip route del default; if {own}; then exit 1; fi; ip route add default dev lan"
        ),
    );
    assert_contains(&failure(host, &mut join(host, "")), "already running");
    host.run(host.command(PENSTOCK).arg("down")).unwrap();
    assert_contains(&sh(host, "ip rule"), "25194:");

    assert!(client.daemon.terminate().unwrap().success());
    assert_eq!(sh(&client.host, HOST_STATE), before);
    eventually("the grant to be revoked", || number(&exit, "/node/sessions") == 0);

    // The invite is spent, and is remembered.
    let mut client = Client::start(client.host, "");
    client.connected();
    let Client { daemon, host } = client;
    drop(daemon);
    eventually("the interface to go", || !sh(&host, "ip link").contains("bibeam0"));
    assert_eq!(host.run(host.command(PENSTOCK).arg("down")).unwrap(), "Stopped.\n");
    assert_eq!(sh(&host, HOST_STATE), before);
}

#[test]
fn with_systemd_resolved_dns_is_set_on_the_interface() {
    let mut network = Network::with_floor(1, "15m");
    let (_exit, host) = (network.node(""), network.host());
    let _stub = traffic::udp_socket(&host, (ip("127.0.0.53"), 53));
    sh(&host, "echo nameserver 127.0.0.53 > stub.conf; mount --bind stub.conf /etc/resolv.conf");
    sh(&host, r#"printf '#!/bin/sh\necho "$@" >> calls' > resolvectl; chmod +x resolvectl"#);
    let daemon = host.spawn(join(&host, &network.invite("")).env("PATH", host.path(""))).unwrap();
    let mut client = Client { daemon, host };
    assert_eq!(
        sh(client.connected(), "cat calls"),
        "dns -- bibeam0 10.77.0.1\ndomain -- bibeam0 ~.\n"
    );
    assert!(!sh(&client.host, "cat /etc/resolv.conf").contains("penstock"));
}

#[test]
fn a_chain_works_from_behind_a_nat_and_is_rebuilt_when_the_nat_forgets() {
    let mut network = Network::with_floor(1, "15m");
    let (_exit, forwarder) = (network.node(""), network.node("roles = 'forwarder'"));
    let (router, host) = (network.host(), Host::new().unwrap());
    router.connect(("inside", &["192.168.0.1/24"]), &host, ("eth0", &["192.168.0.2/24"])).unwrap();
    sh(&host, "ip route add default via 192.168.0.1");
    let translate = |address: &str, port| {
        sh(&router, format!("echo 1 > /proc/sys/net/ipv4/ip_forward; ip address flush dev lan; ip address add {address}/24 dev lan
            nft 'flush ruleset; table ip nat {{ chain out {{ type nat hook postrouting priority 100;
                 meta l4proto udp masquerade to :{port}; masquerade; }}; }}'"))
    };
    translate("192.0.2.5", 7000);
    let mut client = Client::start(host, &format!("{} --hops 1", network.invite("")));
    let stream = traffic::Stream::start(
        client.connected(),
        &network.target,
        TARGET,
        std::time::Duration::from_millis(20),
    );
    stream.carry(100_000);

    translate("192.0.2.99", 8000);
    eventually("the old lease to fail", || forwarded(&forwarder, "drops/src_mismatch") > 0);
    // This NAT has one port, which the client's next socket will need.
    let old = sh(&client.host, "ss -Huln | awk '{ print $4; exit }' | sed 's/.*://'");
    sh(&router, format!("nft 'table ip old {{ chain in {{ type filter hook prerouting priority -300; udp sport {} drop; }}; }}'
                         ip address flush dev lan; ip address add 192.0.2.99/24 dev lan", old.trim()));
    client.expect("the exit does not answer", 1);
    client.expect("Connected", 2);
    traffic::tcp(&client.host, &network.target, TARGET, 100_000);
    stream.finish();
}

#[test]
fn shuffle_takes_a_new_key_and_address_and_a_leaving_exit_hands_its_clients_on() {
    let mut network = Network::with_floor(1, "8s");
    let first = network.node("");
    let link = network.invite("--uses 3");
    let mut shuffler = network.client(&format!("{link} --shuffle"));
    let mut steady = network.client(&link);
    let addresses =
        |times| sh(shuffler.expect("Connected", times), "ip -brief address show bibeam0");
    let [before, after] = [1, 2].map(addresses);
    assert_ne!(before, after);
    assert!(sh(&first.host, "wg show penstock0 peers").lines().count() >= 3);
    assert_eq!(traffic::tcp(steady.connected(), &network.target, TARGET, 1), ip("198.51.100.3"));

    let _second = network.node("");
    first.run("down");
    assert_eq!(
        traffic::tcp(steady.expect("Connected", 2), &network.target, TARGET, 1),
        ip("198.51.100.6")
    );
    let mut patient = network.client(&format!("{link} --hops 1"));
    patient.expect("it has 0 usable forwarders, and --hops asks for 1", 1);
    std::thread::sleep(std::time::Duration::from_secs(6));
    let _forwarder = network.node("roles = 'forwarder'");
    patient.expect("by way of the forwarder", 1);
}

#[test]
fn a_file_or_a_code_says_how_long_it_lasts_and_dies_with_its_invite() {
    let mut network = Network::with_floor(1, "15m");
    let (exit, host) = (network.node(""), network.host());
    let invite: serde_json::Value = serde_json::from_str(&network.invite("--json")).unwrap();
    let (bare, url) = (invite["invite"].as_str().unwrap(), "--coordinator https://192.0.2.1:8443");
    assert_contains(
        &failure(&host, &mut join(&host, &format!("--qr {bare}"))),
        "add --coordinator URL",
    );
    assert_contains(
        &failure(&host, &mut join(&host, &format!("--qr {url} {bare}"))),
        "not from a trusted authority",
    );

    let authority = network.coordinator.host.path(CA);
    let output = host
        .output(&mut join(
            &host,
            &format!("--write - --qr {url} --ca {} {bare}", authority.display()),
        ))
        .unwrap();
    assert_contains(&String::from_utf8_lossy(&output.stderr), "(14m from now). With --renew");
    let file = String::from_utf8(output.stdout).unwrap();
    assert_contains(&file, "█");
    stock_client(&host, &file);
    traffic::tcp(&host, &network.target, TARGET, 1 << 20);

    assert_contains(&network.invite("--list"), "clients  spent  1 of 1");
    network.invite(&format!("--revoke {}", invite["id"].as_str().unwrap()));
    eventually("the grant to be revoked", || sh(&exit.host, "wg show penstock0 peers").is_empty());
    assert_contains(
        &failure(&host, &mut join(&host, &format!("--qr {}", invite["link"].as_str().unwrap()))),
        "has been revoked",
    );
}
