//! What an operator types and reads.

use std::collections::BTreeSet;
use std::net::{TcpListener, UdpSocket};

use crate::support::traffic::{self, Pulse};
use crate::support::*;

#[test]
fn changes_apply_live_and_a_refused_reload_changes_nothing() {
    let mut world = World::new();
    let steady = world.client("steady");
    let pulse = Pulse::start(&steady, &world.target, TARGET);

    let guest = world.client("guest");
    traffic::tcp(&guest, &world.target, TARGET, 1);
    assert_contains(&world.exit.refusal("peer add guest"), "another peer has that name");
    world.exit.run("peer remove guest");
    assert_contains(&world.exit.refusal("peer remove guest"), "there is no peer \"guest\"");
    traffic::udp_socket(&guest, (ip("0.0.0.0"), 0)).send_to(b"x", (TARGET, 7)).unwrap();
    eventually("the guest to be refused", || world.exit.drops("unknown_index") > 0);

    // Each of these would also close the target, if any part of it were applied.
    let exit = &world.exit;
    let _taken = exit.host.enter(|| UdpSocket::bind("0.0.0.0:4500")).unwrap();
    let clash = "[[wireguard.peer]]\npublic_key = 'xTIBA5rboUvnH4htodjb6e697QjLERt1NAB4mZqp8Dg='\nallowed_ips";
    for (wireguard, message) in [
        ("mtu = 12", "exit.toml:5: wireguard.mtu: \"12\" is not a whole number from 1280"),
        ("mtu = ", "exit.toml:5: mtu: "),
        ("interface = 'other'", "wireguard.interface cannot change while the exit runs"),
        ("listen = '[::]:4500'", "UDP port 4500 is taken"),
        ("addresses = '192.0.2.7/24'", "this host already uses 192.0.2.1"),
        (
            &format!("{clash} = '10.77.0.2'"),
            "exit.toml:5: wireguard.peer.allowed_ips: a peer in the store",
        ),
        (&format!("addresses = '10.5.0.1/24'\n{clash} = '198.51.100.0/24'"), "198.51.100.0/24"),
    ] {
        exit.write_config(World::config("", wireguard));
        assert_contains(&exit.refusal("reload"), message);
        assert_eq!(exit.status()["wireguard"]["listen"], "[::]:51820");
    }

    exit.write_config(World::config(
        &format!("[admin]\nlisten = '127.0.0.1:9000'\n{ALLOW_TARGET}"),
        "mtu = 1400",
    ));
    assert_eq!(exit.run("reload"), "Reloaded.\n");
    assert_eq!(sh(&exit.host, "curl -sf 127.0.0.1:9000/readyz"), "ready\n");
    assert_contains(&sh(&exit.host, "ip link show penstock0"), "mtu 1400");
    pulse.assert_nothing_lost();

    // Sessions outlive even a move to another port, here by signal.
    exit.write_config(World::config(ALLOW_TARGET, "listen = '0.0.0.0:4600'"));
    sh(&exit.host, format!("kill -HUP {}", exit.control.as_ref().unwrap().pid()));
    eventually("the new port", || exit.status()["wireguard"]["listen"] == "0.0.0.0:4600");
    sh(&steady, "wg set wg0 peer $(wg show wg0 peers) endpoint 192.0.2.1:4600");
    traffic::tcp(&steady, &world.target, TARGET, 1 << 20);
    assert_eq!(exit.count("handshakes"), 2);
    exit.host.enter(|| UdpSocket::bind("[::]:51820")).unwrap();
}

#[test]
fn what_stops_a_start_is_named_with_its_cure_and_leaves_nothing_behind() {
    let mut exit = Exit::new();
    let udp = exit.host.enter(|| UdpSocket::bind("0.0.0.0:51820")).unwrap();
    assert_contains(
        &exit.refusal("up"),
        "UDP port 51820 is taken; stop the program that `ss -ulpn",
    );
    drop(udp);
    let tcp = exit.host.enter(|| TcpListener::bind("127.0.0.1:9586")).unwrap();
    assert_contains(&exit.refusal("up"), "or change admin.listen");
    drop(tcp);

    std::fs::write(exit.host.path("kernel.toml"), "[wireguard]\negress = 'kernel'").unwrap();
    let mut unprivileged = exit.host.command("setpriv");
    unprivileged.args(["--bounding-set=-net_admin", "--inh-caps=-net_admin", PENSTOCK]);
    unprivileged.args(["up", "-c", "kernel.toml"]);
    assert_contains(
        &failure(&exit.host, &mut unprivileged),
        "needs CAP_NET_ADMIN and access to /dev/net/tun; run as root",
    );

    let message = exit.host.enter(|| {
        forbid_call(libc::SYS_io_uring_setup, libc::EPERM);
        exit.refusal("up")
    });
    assert_contains(
        &message,
        "by a seccomp filter; in Docker, use a profile that allows io_uring_setup",
    );
    assert_eq!(sh(&exit.host, "nft list ruleset; ip link | grep -c penstock || true"), "0\n");

    assert_contains(&exit.refusal("status"), "no exit is running");
    sh(
        &exit.host,
        "nft 'table inet theirs { chain through { type filter hook forward priority 0; policy drop; }; }'",
    );
    assert_contains(&exit.up().stderr(), "firewall drops forwarded packets by default");
    assert_contains(&exit.refusal("up"), "an exit is already running");
    let as_another_user =
        failure(&exit.host, exit.command("peer add phone").env("HOME", exit.host.path("other")));
    assert_contains(&as_another_user, "run this as the same user (`sudo`)");
    let piped = format!("echo 'shards = 0' | {PENSTOCK} check -c /dev/stdin");
    assert_contains(
        &failure(&exit.host, exit.host.command("sh").args(["-c", &piped])),
        "/dev/stdin:1: shards",
    );
}

#[test]
fn metrics_wg_show_and_status_agree_and_logs_hold_no_secret_or_client_address() {
    let mut world = World::new();
    let file = world.exit.run("peer add Zoë\"}");
    let client = world.client_from(&file);
    traffic::tcp(&client, &world.target, TARGET, 1 << 20);
    let (exit, host) = (&world.exit, &world.exit.host);
    sh(&client, "ip link del wg0");

    assert_eq!(sh(host, "curl -sf 127.0.0.1:9586/healthz 127.0.0.1:9586/readyz"), "ok\nready\n");
    let metrics = exit.metrics();
    let received = exit.count("received_bytes");
    assert!(received > 1 << 20);
    assert_contains(
        &metrics,
        &format!("penstock_received_bytes_total{{role=\"wireguard\",shard=\"0\"}} {received}\n"),
    );
    assert_contains(
        &metrics,
        "penstock_drops_total{role=\"wireguard\",shard=\"1\",reason=\"replay\"} 0\n",
    );
    assert_contains(&metrics, "penstock_peers{role=\"wireguard\",state=\"connected\"} 1\n");
    let of_other_roles = [
        "coordinator",
        "node",
        "beacon",
        "registry",
        "pilot",
        "http",
        "half_tunnel",
        "netbore",
        "aero",
        "nat",
    ]
    .map(|role| format!("penstock_{role}_"));
    let documented = documented_metrics()
        .filter(|name| !of_other_roles.iter().any(|prefix| name.starts_with(prefix)));
    assert_eq!(metric_names(&metrics), documented.collect());

    let peer = exit.peer("Zoë\"}");
    let shown = sh(host, "wg show penstock0 dump");
    let fields: Vec<_> = shown.lines().nth(1).unwrap().split('\t').collect();
    assert_eq!(
        [fields[0], fields[2]],
        [peer["public_key"].as_str().unwrap(), peer["endpoint"].as_str().unwrap()]
    );
    assert_eq!(
        (fields[3], fields[5]),
        ("10.77.0.2/32,fd70:656e:7374::2/128", peer["received_bytes"].to_string().as_str())
    );
    assert_contains(
        &failure(host, host.command("wg").args(["set", "penstock0", "listen-port", "1"])),
        "Read-only",
    );
    assert_contains(&exit.run("status"), "Zoë\"}  10.77.0.2/32 +1  connected");

    let log = exit.log();
    let events: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["peer"] == "Zoë\"}"));
    let secrets = file.lines().filter_map(|line| {
        line.strip_prefix("PrivateKey = ").or(line.strip_prefix("PresharedKey = "))
    });
    for secret in secrets.chain([shown.split('\t').next().unwrap(), "192.0.2.2"]) {
        assert!(!log.contains(secret) && !metrics.contains(secret), "{secret}");
    }
    let modes = sh(
        host,
        "cd .local/state/penstock; stat -c %a . store.redb control.sock data-plane.sock /run/wireguard/*",
    );
    assert_eq!(modes, "700\n600\n600\n600\n600\n");
}

#[test]
fn shards_are_pinned_and_a_deep_state_directory_works() {
    let mut exit = Exit::new();
    exit.write_config(format!(
        "state_dir = '{}'\n[wireguard]\nendpoint = 'exit.test'",
        "deep/".repeat(40)
    ));
    assert_contains(&exit.run("peer add early"), "Endpoint = exit.test:51820");
    exit.up();
    assert_eq!(exit.peer("early")["state"], "idle");
    let threads = format!("/proc/{}/task/*/status", exit.data_plane_pid());
    let pinned = sh(
        &exit.host,
        format!("grep -h Cpus_allowed_list $(grep -l 'Name:.shard' {threads}) | cut -f 2"),
    );
    let pinned: BTreeSet<u64> = pinned.lines().map(|core| core.parse().unwrap()).collect();
    assert_eq!(pinned.len(), std::thread::available_parallelism().unwrap().get().min(64));
    assert_eq!(pinned, exit.per_shard("/core").into_iter().collect());
}

#[test]
fn without_a_file_named_commands_keep_to_the_running_config_and_the_services_directory() {
    let mut exit = Exit::new();
    exit.write_config("state_dir = 'state'\n[pilot.beacon]");
    exit.up();
    let with_system_file = |text: &str, command: &str| {
        std::fs::write(exit.host.path("system.toml"), text).unwrap();
        let script = format!(
            "mount -t tmpfs none /etc; mkdir /etc/penstock; cp system.toml /etc/penstock/penstock.toml; \
             STATE_DIRECTORY=$PWD/state {PENSTOCK} {command}"
        );
        sh(&exit.host, format!("unshare --mount sh -ec '{script}'"))
    };
    for command in ["reload", "upgrade"] {
        with_system_file("[pilot.registry]", command);
        assert!(exit.status()["beacon"].is_object() && exit.status()["registry"].is_null());
    }
    assert_eq!(with_system_file("state_dir = '/etc/moved'", "down"), "Stopped.\n");
    assert_contains(&exit.refusal("status"), "running");
}
