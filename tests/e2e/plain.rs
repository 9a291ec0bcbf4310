//! `penstock wg` in wireguard-go's place.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;

use penstock_lab::{Host, Implementation, Interface, Program};
use penstock_wireguard::PublicKey;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::traffic;
use crate::support::*;

fn ours() -> Program {
    Program::at(Implementation::Penstock { shards: Some(2) }, Path::new(PENSTOCK)).unwrap()
}

fn theirs() -> Program {
    Program::find(Implementation::WireguardGo).unwrap()
}

fn converse(host: &Host, request: &str) -> String {
    let mut socket = host.enter(|| UnixStream::connect("/var/run/wireguard/wg0.sock")).unwrap();
    socket.write_all(request.as_bytes()).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut answer = String::new();
    let _ = socket.read_to_string(&mut answer);
    answer
}

/// The settings, with each peer's lines marked and everything sorted: order is not specified.
fn settings(host: &Host) -> Vec<String> {
    let (mut peer, mut lines) = (String::new(), Vec::new());
    for line in converse(host, "get=1\n\n").lines() {
        if line.starts_with("public_key") {
            peer = line.to_owned();
        }
        lines.push(if line.contains('=') && !line.starts_with("errno") {
            format!("{peer} {line}")
        } else {
            line.to_owned()
        });
    }
    lines.retain(|line| !line.contains("tx_bytes"));
    lines.sort();
    lines
}

fn random_request(rng: &mut StdRng) -> String {
    let key = |rng: &mut StdRng| format!("{:02x}", rng.random_range(1..5)).repeat(32);
    let ranges = ["10.0.0.0/8", "10.1.2.3/16", "10.1.0.0/16", "0.0.0.0/0", "fd00::1/128", "::/0"];
    let mut lines = vec!["set=1".to_owned()];
    match rng.random_range(0..12) {
        0 => lines.push("replace_peers=true".into()),
        1 => lines.push(format!("fwmark={}", rng.random_range(0..3))),
        2 => lines.push(format!("listen_port={}", rng.random_range(4000..4003))),
        3 => lines.push(format!("private_key={}", key(rng))),
        _ => {}
    }
    for _ in 0..rng.random_range(0..4) {
        lines.push(format!("public_key={}", key(rng)));
        lines.extend(rng.random_bool(0.2).then(|| "update_only=true".to_owned()));
        lines.extend((0..rng.random_range(0..5)).map(|_| match rng.random_range(0..14) {
            0 => "remove=true".into(),
            1 => "replace_allowed_ips=true".into(),
            2 => format!("preshared_key={}", key(rng)),
            3 => format!("endpoint=127.0.0.1:{}", rng.random_range(1..4)),
            4 => "endpoint=[::1]:9".into(),
            5 => format!("persistent_keepalive_interval={}", rng.random_range(0..2) * 25),
            6 => "protocol_version=1".into(),
            7 | 8 => format!("allowed_ip=-{}", ranges[rng.random_range(0..ranges.len())]),
            _ => format!("allowed_ip={}", ranges[rng.random_range(0..ranges.len())]),
        }));
    }
    lines.join("\n") + "\n\n"
}

#[test]
fn the_configuration_socket_answers_as_wireguard_gos_does() {
    let hosts = [(); 2].map(|()| Host::new().unwrap());
    let _interfaces = [(&hosts[0], ours()), (&hosts[1], theirs())]
        .map(|(host, program)| Interface::start(host, &program, &[]).unwrap());
    let peer = format!("set=1\npublic_key={}\n", "01".repeat(32));
    let fixed = [
        format!("set=1\nprivate_key={}\n\n", "00".repeat(32)),
        format!("{peer}\n"),
        format!("{peer}allowed_ip=10.0.0.300/8\n\n"),
        format!("{peer}listen_port=1\n\n"),
        format!("{peer}protocol_version=2\n\n"),
        format!("{peer}remove=false\n\n"),
        format!("{peer}endpoint=example.org:1\n\n"),
        format!("{peer}persistent_keepalive_interval=65536\n\n"),
        "set=1\nprivate_key=abc\n\n".into(),
        "set=1\nlisten_port=70000\n\n".into(),
        "set=1\nno equals sign\n\n".into(),
        "set=1\nfwmark=7".into(),
        "set=2\n\n".into(),
    ];
    let mut rng = StdRng::seed_from_u64(1);
    for request in fixed.into_iter().chain((0..300).map(|_| random_request(&mut rng))) {
        let [ours, theirs] =
            hosts.each_ref().map(|host| (converse(host, &request), settings(host)));
        assert_eq!(ours, theirs, "after:\n{request}");
    }
}

#[test]
fn wg_quick_runs_it_under_either_name_as_a_full_tunnel() {
    let mut world = World::new();
    let alias = world.target.path("wireguard-go");
    std::os::unix::fs::symlink(PENSTOCK, &alias).unwrap();
    for (name, program) in [("a", Path::new(PENSTOCK)), ("b", &alias)] {
        let file = world.exit.run(&format!("peer add {name}"));
        let client = world.neighbour();
        wg_quick(&client, program, &file);
        for address in [TARGET, TARGET_V6] {
            traffic::tcp(&client, &world.target, address, 4 << 20);
            traffic::udp(&client, &world.target, address);
        }
        // Reapplying the same file keeps the session.
        let handshake = sh(&client, "wg show wg0 latest-handshakes");
        sh(&client, "wg-quick strip ./wg0.conf > stripped; wg syncconf wg0 stripped");
        assert_eq!(sh(&client, "wg show wg0 latest-handshakes"), handshake);
        assert_eq!(sh(&client, "ss -Htl; nft list tables | grep penstock || true"), "");

        sh(&client, "PATH=$HOME/bin:$PATH; wg-quick down ./wg0.conf");
        eventually("it to end", || client.pids().is_empty());
        assert_eq!(sh(&client, "ls /var/run/wireguard"), "");
    }
}

#[test]
fn it_ends_with_its_interface_its_socket_or_a_signal_and_others_carry_on() {
    let host = Host::new().unwrap();
    sh(&host, format!("for name in a b c d; do {PENSTOCK} wg $name; done"));
    assert_contains(
        &failure(&host, host.command(PENSTOCK).args(["wg", "a"])),
        "the interface a already exists",
    );
    sh(&host, "wg set a listen-port 4000");
    assert_contains(
        &failure(&host, host.command("wg").args(["set", "b", "listen-port", "4000"])),
        "Address already in use",
    );

    let signal = |signal: &str, name: &str| {
        let is_it = |pid: &u32| {
            std::fs::read(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|line| line.ends_with(format!("\0{name}\0").as_bytes()))
        };
        format!("kill -{signal} {}", host.pids().into_iter().find(is_it).unwrap())
    };
    let endings = [
        "ip link del dev a".into(),
        "rm /var/run/wireguard/b.sock".into(),
        signal("TERM", "c"),
        signal("KILL", "d"),
    ];
    for (ending, left) in endings.iter().zip([3, 2, 1, 0]) {
        sh(&host, ending);
        eventually(ending, || {
            host.pids().len() == 3 * left && sh(&host, "ip -o link").lines().count() == 1 + left
        });
        assert_eq!(sh(&host, "wg show interfaces").split_whitespace().count(), left);
    }
}

/// `start` leaves a configurable `wg0` on the host; wireguard-go is at the other end.
fn assert_it_carries_traffic(start: &str, afterwards: impl FnOnce(&Host, &Host)) {
    let (host, other) = (Host::new().unwrap(), Host::new().unwrap());
    host.connect(("eth0", &["192.0.2.1/24"]), &other, ("eth0", &["192.0.2.2/24"])).unwrap();
    let far = Interface::start(&other, &theirs(), &["10.0.0.2/24"]).unwrap();
    sh(&host, start.replace("PENSTOCK", PENSTOCK));
    let peer = format!(
        "peer {} allowed-ips 10.0.0.2/32 endpoint 192.0.2.2:{}",
        far.public_key,
        Interface::PORT
    );
    let key: PublicKey =
        sh(&host, format!("wg genkey > key; wg set wg0 private-key key {peer}; wg pubkey < key"))
            .parse()
            .unwrap();
    sh(&other, format!("wg set wg0 peer {key} allowed-ips 10.0.0.1/32"));
    host.configure("wg0", &["10.0.0.1/24"]).unwrap();
    traffic::tcp(&host, &other, "10.0.0.2", 4 << 20);
    afterwards(&host, &other);
}

#[test]
fn a_killed_data_plane_keeps_the_interface_and_its_addresses() {
    assert_it_carries_traffic("PENSTOCK wg wg0", |host, other| {
        sh(host, "wg show");
        kill_9(find_process(host, "penstock-data").unwrap());
        traffic::tcp(other, host, "10.0.0.1", 1 << 20);
    });
}

#[test]
fn the_interface_keeps_working_in_another_namespace() {
    assert_it_carries_traffic("PENSTOCK wg wg0", |host, other| {
        let container = Host::new().unwrap();
        let resident = container.spawn(container.command("sleep").arg("300")).unwrap();
        sh(host, format!("ip link set wg0 netns {}", resident.pid()));
        container.configure("wg0", &["10.0.0.1/24"]).unwrap();
        traffic::tcp(&container, other, "10.0.0.2", 1 << 20);
    });
}

#[test]
fn it_takes_a_persistent_device_or_files_that_its_caller_opened() {
    assert_it_carries_traffic("ip tuntap add wg0 mode tun; PENSTOCK wg wg0", |_, _| {});
    // TUNSETIFF with IFF_TUN | IFF_NO_PI, and so without offloads. `$^F` keeps the files open.
    let caller = r#"mkdir /var/run/wireguard; perl -MIO::Socket::UNIX -e '$^F = 99;
        open(my $tun, "+<", "/dev/net/tun") or die; ioctl($tun, 0x400454ca, my $request = pack("Z16 s x22", "wg0", 0x1001)) or die;
        my $socket = IO::Socket::UNIX->new(Local => "/var/run/wireguard/wg0.sock", Listen => 5) or die;
        @ENV{"WG_TUN_FD", "WG_UAPI_FD"} = (fileno($tun), fileno($socket)); exec("PENSTOCK", "wg", "ignored")'"#;
    assert_it_carries_traffic(caller, |_, _| {});
}
