//! Either process, or both, killed with no chance to tidy up.

use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use penstock_lab::Host;

use crate::support::resolver::resolve;
use crate::support::traffic::{self, Pulse, Stream};
use crate::support::*;

/// Everything on a host that an exit changes.
fn settings(host: &Host) -> String {
    sh(
        host,
        "nft list ruleset; ip -o link | cut -d : -f 2; find /run -type s
         cd /proc/sys/net; grep . ipv?/conf/*/forwarding ipv4/conf/*/accept_redirects ipv6/conf/*/accept_ra",
    )
}

fn kill_both(exit: &mut Exit) {
    let data_plane = exit.data_plane_pid();
    drop(exit.control.take());
    kill_9(data_plane);
}

#[test]
fn killing_control_loses_no_packet_and_it_re_attaches() {
    let mut world = World::new();
    let _resolver = resolver::start_for_host(&world.exit.host, TARGET);
    let clients = [world.client("a"), world.client("b")];
    let pulses = clients.each_ref().map(|client| Pulse::start(client, &world.target, TARGET));
    eventually("the new resolv.conf to be read", || resolve(&clients[1], "") == TARGET);
    let data_plane = world.exit.data_plane_pid();
    for _ in 0..3 {
        drop(world.exit.control.take());
        assert_contains(
            &world.exit.refusal("status"),
            "control is not running, but the data plane",
        );
        traffic::tcp(&clients[0], &world.target, TARGET_V6, 1);
        assert_eq!(resolve(&clients[1], ""), TARGET);
        assert_contains(&world.exit.refusal("peer set a --reset-usage"), "without control");
        world.exit.up();
    }
    pulses.into_iter().for_each(Pulse::assert_nothing_lost);
    assert_eq!((world.exit.data_plane_pid(), world.exit.count("handshakes")), (data_plane, 2));
    assert_eq!(world.exit.peer("b")["state"], "connected");

    // A peer removed while control was away goes when it returns, and it supervises again.
    drop(world.exit.control.take());
    world.exit.run("peer remove b");
    world.exit.up();
    eventually("b to be refused", || {
        traffic::udp_socket(&clients[1], (ip("0.0.0.0"), 0)).send_to(b"x", (TARGET, 7)).unwrap();
        world.exit.drops("unknown_index") > 0
    });
    kill_9(data_plane);
    eventually("a restart", || world.exit.status()["data_plane_restarts"] == 1);
}

#[test]
fn a_killed_data_plane_is_restarted_and_calls_its_clients_back() {
    let mut world = World::new();
    let (busy, silent) = (world.client("busy"), world.client("silent"));
    let stream = Stream::start(&busy, &world.target, TARGET, Duration::from_millis(1));
    let (near, far) = traffic::udp_pair(&silent, &world.target, TARGET);
    sh(&silent, "wg set wg0 peer $(wg show wg0 peers) persistent-keepalive off");
    for restarts in 1..=2 {
        stream.carry(1 << 20);
        kill_9(world.exit.data_plane_pid());
        eventually("a restart", || world.exit.status()["data_plane_restarts"] == restarts);
        // This client has sent nothing since, so only the exit can have made the new session.
        far.send(b"still there?").unwrap();
        assert_eq!(near.recv(&mut [0; 20]).unwrap(), 12);
    }
    stream.carry(1 << 20);
    stream.finish();
}

#[test]
fn an_acknowledged_peer_survives_kill_9() {
    let mut world = World::new();
    let mut file = String::new();
    for number in 0..5 {
        let data_plane = world.exit.data_plane_pid();
        file = world.exit.run(&format!("peer add p{number}"));
        drop(world.exit.control.take());
        kill_9(data_plane);
        world.exit.up();
    }
    assert_eq!(world.exit.status()["peers"].as_array().unwrap().len(), 5);
    let client = world.client_from(&file);
    traffic::tcp(&client, &world.target, TARGET, 1);
}

#[test]
fn the_host_is_left_as_it_was_found_however_the_exit_ends() {
    let World { exit, .. } = &mut World::without_exit();
    sh(&exit.host, "nft add table inet theirs; echo 1 > /proc/sys/net/ipv4/conf/wan/forwarding");
    exit.write_config(World::config("", ""));
    let before = settings(&exit.host);
    let endings: [fn(&mut Exit); 4] = [
        |exit| assert!(exit.control.as_mut().unwrap().terminate().unwrap().success()),
        |exit| {
            kill_both(exit);
            assert!(exit.up().terminate().unwrap().success());
        },
        |exit| {
            kill_both(exit);
            exit.run("down");
        },
        |exit| {
            drop(exit.control.take());
            exit.run("down");
        },
    ];
    for end in endings {
        exit.up();
        let during = settings(&exit.host);
        for part in [
            "masquerade",
            "ipv4/conf/all/forwarding:1",
            "ipv6/conf/all/forwarding:1",
            "wan/accept_ra:2",
        ] {
            assert_contains(&during, part);
        }
        end(exit);
        eventually("every process to end", || exit.host.pids().is_empty());
        assert_eq!(settings(&exit.host), before);
    }
    assert_eq!(exit.run("down"), "Nothing was running.\n");
}

#[test]
fn a_flushed_ruleset_and_a_bounced_interface_are_repaired() {
    let mut world = World::new();
    let (client, host) = (world.client("a"), &world.exit.host);
    sh(host, "nft flush ruleset; ip link set penstock0 down");
    eventually("masquerade", || sh(host, "nft list ruleset").contains("masquerade"));
    sh(host, "ip link set penstock0 up");
    assert_eq!(traffic::tcp(&client, &world.target, TARGET_V6, 1), ip("2001:db8:100::1"));
}

#[test]
fn forwarding_stays_on_and_guarded_while_a_second_exit_needs_it() {
    let World { exit, .. } = &mut World::without_exit();
    let before = settings(&exit.host);
    let config = "state_dir = 'second'\n[admin]\nlisten = 'off'\n[wireguard]\nlisten = '[::]:4500'\ninterface = 'second'\naddresses = '10.5.0.1/24'";
    exit.up();
    let _second = serve(&exit.host, "second.toml", config);

    exit.run("down");
    for part in ["ipv4/conf/all/forwarding:1", "iifname \"wan\" oifname != \"wan\" drop"] {
        assert_contains(&settings(&exit.host), part);
    }
    exit.run("down -c second.toml");
    exit.run("down");
    assert_eq!(settings(&exit.host), before);
}

#[test]
fn a_command_that_looks_for_the_data_plane_as_it_starts_does_not_end_it() {
    let host = Host::new().unwrap();
    let listener = UnixListener::bind(host.path("link")).unwrap();
    let [look, mut control] = [(); 2].map(|()| UnixStream::connect(host.path("link")).unwrap());
    drop(look);
    let mut command = host.command(PENSTOCK);
    command.args(["data-plane", "--shards", "1"]).stdin(OwnedFd::from(listener));
    let mut data_plane = host.enter(move || command.spawn()).unwrap();
    control.read_exact(&mut [0]).expect("a greeting");
    drop(control);
    eventually("it to end with nothing to carry", || data_plane.try_wait().unwrap().is_some());
    assert!(data_plane.wait().unwrap().success());
}
