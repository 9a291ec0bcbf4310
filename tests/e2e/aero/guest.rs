//! What a guest's own programs can do.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener};
use std::time::Duration;

use super::*;
use crate::support::traffic::{self, Stream};

const KEY: &str = "api_key = 'k'";

fn wait_for_ipv6(guest: &Guest) {
    eventually("a route by advertisement", || {
        sh(&guest.host, "ip -6 route").contains("default via fe80::2")
    });
}

#[test]
fn stock_programs_get_a_lease_and_reach_the_target_in_both_families() {
    let scene = Scene::with(resolver::SETTING, KEY);
    let (target, _resolver) = (&scene.world.target, resolver::start(&scene.world.exit.host));
    let mut guest = Guest::new().unwrap();
    guest.attach(scene.dial(), 0.0).unwrap();
    let host = &guest.host;
    let script = r#"printf '#!/bin/sh\n[ $1 != bound ] || echo "$ip/$mask $router $dns $lease"\n' > hook; chmod +x hook
                    ip link set tap0 up; busybox udhcpc -i tap0 -n -q -f -r 10.9.9.9 -s ./hook"#;
    assert_eq!(sh(host, script), "10.0.2.15/24 10.0.2.2 10.0.2.2 86400\n");
    guest.configure().unwrap();
    wait_for_ipv6(&guest);

    for server in ["@10.0.2.2", "@10.0.2.2 +tcp", "@fd00::2"] {
        let answers = sh(host, format!("dig +short {server} target.test A target.test AAAA"));
        assert_eq!(answers, format!("{TARGET}\n{TARGET_V6}\n"));
        assert_contains(&sh(host, format!("dig {server} inside.test")), "status: NXDOMAIN");
    }
    // The data plane has no capability, so even root's pings need the kernel's leave.
    sh(host, format!("! ping -c 1 -W 0.1 {TARGET}"));
    eventually("the advice", || scene.world.exit.log().contains("net.ipv4.ping_group_range"));
    sh(&scene.world.exit.host, "echo 0 0 > /proc/sys/net/ipv4/ping_group_range");
    for address in ["10.0.2.2", "fd00::2", TARGET, TARGET_V6] {
        let report = sh(host, format!("ping -c 2 -i 0.01 -s 4000 -p a5 {address}"));
        assert!(report.contains("2 received") && !report.contains("wrong"), "{report}");
    }
    for address in [TARGET, TARGET_V6] {
        assert!(traffic::tcp(host, target, address, 16 << 20).to_string().ends_with('1'));
        traffic::udp(host, target, address);
    }

    sh(target, "head -c 20000000 /dev/urandom > file");
    let web = target.spawn(target.command("busybox").args(["httpd", "-f"])).unwrap();
    let meter = target.spawn(target.command("iperf3").arg("-s")).unwrap();
    eventually("both to listen", || sh(target, "ss -Htl").lines().count() == 2);
    assert_eq!(
        sh(host, format!("curl -sSf {TARGET}/file | sha256sum")),
        sh(target, "sha256sum < file")
    );
    let report = sh(host, format!("iperf3 -c {TARGET} --bidir -t 1 -J"));
    let report: serde_json::Value = report.parse().unwrap();
    for sum in ["sum_received", "sum_received_bidir_reverse"] {
        assert!(report["end"][sum]["bytes"].as_u64().unwrap() > 0, "{report}");
    }
    drop((web, meter));
    scene.expect("/nat/tcp_flows", 0);
    scene.expect("/nat/buffered_bytes", 0);
    assert!(!guest.bridge.as_ref().unwrap().has_ended());
}

#[test]
fn every_byte_arrives_with_one_frame_in_twenty_lost() {
    let scene = Scene::with("", KEY);
    let guest = scene.guest(0.05);
    for setting in ["true", "echo 0 > /proc/sys/net/ipv4/tcp_sack"] {
        sh(&guest.host, setting);
        traffic::tcp(
            &guest.host,
            &scene.world.target,
            TARGET,
            if setting == "true" { 4 << 20 } else { 200_000 },
        );
    }
}

#[test]
fn a_connection_behaves_as_the_far_side_does() {
    let scene = Scene::with("", KEY);
    let (guest, target) = (scene.guest(0.0), &scene.world.target);
    let connect = || {
        let (near, far) = traffic::connect(&guest.host, target, (ip(TARGET), 0).into()).unwrap();
        [&near, &far]
            .iter()
            .for_each(|end| end.set_read_timeout(Some(penstock_lab::PATIENCE)).unwrap());
        (near, far)
    };
    let all = |mut end: &TcpStream| {
        let mut text = String::new();
        end.read_to_string(&mut text).map(|_| text).map_err(|error| error.kind())
    };
    let closed = guest.host.enter(|| TcpStream::connect((TARGET, 1)));
    assert_eq!(closed.unwrap_err().kind(), ErrorKind::ConnectionRefused);

    let (mut near, mut far) = connect();
    far.write_all(b"greeting, ").unwrap();
    near.write_all(b"request").and_then(|()| near.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(all(&far).unwrap(), "request");
    far.write_all(b"reply").map(|()| drop(far)).unwrap();
    assert_eq!(all(&near).unwrap(), "greeting, reply");

    for is_reset_by_guest in [false, true] {
        let (near, far) = connect();
        let (cutter, other) = if is_reset_by_guest { (near, far) } else { (far, near) };
        socket2::SockRef::from(&cutter).set_linger(Some(Duration::ZERO)).unwrap();
        drop(cutter);
        assert_eq!(all(&other), Err(ErrorKind::ConnectionReset));
    }

    // Two that are never read fill up, and hold nothing else back.
    let (near, far) = connect();
    for mut end in [&near, &far] {
        end.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
        assert!(
            (0..1000).any(|_| end.write_all(&[0; 1 << 20]).is_err()),
            "there is no flow control"
        );
    }
    traffic::tcp(&guest.host, target, TARGET, 4 << 20);
    assert!(scene.world.exit.status()["aero"]["nat"]["buffered_bytes"].as_u64().unwrap() < 5 << 20);
}

#[test]
fn errors_reach_the_guest_as_icmp() {
    let scene = Scene::with("", KEY);
    let guest = scene.guest(0.0);
    wait_for_ipv6(&guest);
    for (any, to) in [("0.0.0.0", TARGET), ("::", TARGET_V6), ("0.0.0.0", "10.0.2.2")] {
        let socket = traffic::udp_socket(&guest.host, (ip(any), 0));
        socket.connect((to, 9)).and_then(|()| socket.send(b"x")).unwrap();
        assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused, "{to}");
    }
    sh(&scene.world.exit.host, "echo 0 0 > /proc/sys/net/ipv4/ping_group_range");
    let ping = |arguments| sh(&guest.host, format!("ping -n -c 1 {arguments} || true"));
    assert_contains(&ping("-t 1 198.51.100.2"), "From 10.0.2.2 icmp_seq=1 Time to live exceeded");
    assert_contains(&ping("192.168.1.1"), "Packet filtered");
    sh(&scene.world.exit.host, format!("ip route add 198.51.100.9 via {TARGET}"));
    sh(&scene.world.target, "echo 1 > /proc/sys/net/ipv4/ip_forward");
    assert_contains(
        &ping("-t 2 198.51.100.9"),
        "From 198.51.100.2 icmp_seq=1 Time to live exceeded",
    );
}

#[test]
fn a_guest_whose_tunnel_is_new_needs_no_lease_and_learns_what_it_has_lost() {
    let scene = Scene::with("", KEY);
    let (mut guest, target) = (scene.guest(0.0), &scene.world.target);
    let (mut near, mut far) =
        traffic::connect(&guest.host, target, (ip(TARGET), 0).into()).unwrap();
    guest.attach(scene.dial(), 0.0).unwrap();
    near.write_all(b"still there?").unwrap();
    for end in [&mut near, &mut far] {
        assert_eq!(end.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
    traffic::tcp(&guest.host, target, TARGET, 1);
    scene.expect("/websocket_tunnels", 1);
}

#[test]
fn the_policy_judges_every_flow_even_after_it_has_begun() {
    let scene = Scene::with(resolver::SETTING, KEY);
    let (World { exit, target, .. }, guest) = (&scene.world, scene.guest(0.0));
    let _resolver = resolver::start(&exit.host);
    let reload = |egress: &str| {
        let config = Scene::config(&format!("{}{egress}", resolver::SETTING), KEY);
        exit.write_config(config.replace("allow = ['198.51.100.0/24', ", "allow = ['0.0.0.0/1', "));
        exit.run("reload");
    };
    let is_refused = |server: &Host, address: &str, reason| {
        let before = scene.drops(reason);
        let error = traffic::connect(&guest.host, server, address.parse().unwrap()).unwrap_err();
        assert_eq!(
            (error.kind(), scene.drops(reason)),
            (ErrorKind::ConnectionRefused, before + 1),
            "{address}"
        );
    };
    is_refused(&exit.host, "198.51.100.1:0", "egress_host");
    is_refused(&scene.browser, "192.0.2.2:0", "egress_reserved");

    let (mut near, _far) = traffic::connect(&guest.host, target, (ip(TARGET), 0).into()).unwrap();
    reload("deny_ports = 25");
    assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);

    // Even a rule that has loopback in it does not open the host.
    sh(
        &guest.host,
        "echo 1 > /proc/sys/net/ipv4/conf/all/route_localnet; ip route del local 127.0.0.0/8 table local",
    );
    is_refused(&exit.host, "127.0.0.9:0", "egress_host");
}

#[test]
fn domain_lists_bind_names_addresses_and_resolvers() {
    let lists = "allow_domains = 'test'\ndeny_domains = 'ADS.test.'";
    let scene = Scene::with("", KEY);
    let (World { exit, target, .. }, guest) = (&scene.world, scene.guest(0.0));
    sh(target, "ip address add 11.0.0.2/32 dev eth0");
    sh(&exit.host, format!("ip route add 11.0.0.2 via {TARGET}"));
    let _resolver = resolver::start(&exit.host);
    exit.write_config(Scene::config(&format!("{}{lists}", resolver::SETTING), KEY));
    exit.run("reload");
    let connect =
        |port| traffic::connect(&guest.host, target, (ip("11.0.0.2"), port).into()).is_ok();
    for name in ["x.Ads.test", "example.org"] {
        assert_contains(&sh(&guest.host, format!("dig @10.0.2.2 {name}")), "status: NXDOMAIN");
    }
    assert!(!connect(80));
    assert_eq!(sh(&guest.host, "dig +short @10.0.2.2 public.test"), "11.0.0.2\n");
    assert!(connect(80) && !connect(53));
    assert_eq!((scene.drops("egress_domain"), &exit.status()["dns"]["blocked"]), (2, &2.into()));
}

#[test]
fn a_guest_cannot_take_the_sockets_of_others() {
    let mut world = World::without_exit();
    world.exit.write_config(Scene::config("", KEY));
    let mut command = world.exit.host.command("prlimit");
    command.args(["--nofile=400:400", PENSTOCK, "up", "-c", "exit.toml"]);
    world.exit.control = Some(world.exit.host.spawn(&mut command).unwrap().serving().unwrap());
    let mut scene = Scene { browser: world.neighbour(), world };

    let listener = scene.world.target.enter(|| TcpListener::bind((TARGET, 80))).unwrap();
    let hoard = |guest: &Guest| {
        let connect =
            |_| Some((TcpStream::connect((TARGET, 80)).ok()?, listener.accept().unwrap()));
        guest.host.enter(|| Vec::from_iter((0..400).map_while(connect)))
    };
    // Those from one address have one share.
    let (first, sibling) = (scene.guest(0.0), scene.guest(0.0));
    let _first_host = std::mem::replace(&mut scene.browser, scene.world.neighbour());
    let second = scene.guest(0.0);
    let held = [hoard(&first), hoard(&second)];
    assert!(hoard(&sibling).is_empty());
    let _second_host = std::mem::replace(&mut scene.browser, scene.world.neighbour());
    assert!(
        (100..150).contains(&held[0].len()) && held[1].len() >= 50,
        "{:?}",
        held.map(|it| it.len())
    );
    let third = scene.guest(0.0);
    let stream = Stream::start(&third.host, &scene.world.target, TARGET, Duration::ZERO);
    stream.carry(1 << 20);
    stream.finish();
}
