use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::support::traffic::{self, has_arrived};
use crate::support::*;

/// With its IP and UDP headers, 1000 bytes.
const PAYLOAD: [u8; 972] = [0; 972];

fn drain(socket: &UdpSocket) -> u64 {
    std::iter::from_fn(|| has_arrived(socket).then_some(())).count() as u64
}

fn offer(socket: &UdpSocket, datagrams: usize) {
    for _ in 0..datagrams {
        socket.send(&PAYLOAD).unwrap();
        std::thread::sleep(Duration::from_micros(200));
    }
}

#[test]
fn a_rate_holds_in_both_directions_and_can_be_lifted() {
    let mut world = World::new();
    let client = world.client("a --rate 800kbit");
    let (near, far) = traffic::udp_pair(&client, &world.target, TARGET);
    for (from, to) in [(&near, &far), (&far, &near)] {
        let (start, before, mut arrived) = (Instant::now(), world.exit.drops("rate_limited"), 0);
        offer(from, 2000);
        eventually("every datagram to arrive or be counted", || {
            arrived += drain(to);
            arrived + world.exit.drops("rate_limited") - before == 2000
        });
        // A burst of 140 packets, and 100 a second.
        assert!(
            (139..=141 + start.elapsed().as_millis() as u64 / 10).contains(&arrived),
            "{arrived}"
        );
    }
    world.exit.run("peer set a --rate none");
    let before = world.exit.drops("rate_limited");
    traffic::tcp(&client, &world.target, TARGET, 4 << 20);
    assert_eq!(world.exit.drops("rate_limited"), before);
}

#[test]
fn a_quota_ends_the_tunnel_outlasts_every_restart_and_can_be_renewed() {
    let mut world = World::new();
    let client = world.client("a --quota 100kB");
    let (near, far) = traffic::udp_pair(&client, &world.target, TARGET);
    offer(&near, 60);
    eventually("the upload", || world.exit.peer("a")["used_bytes"].as_u64() >= Some(60_000));
    offer(&far, 60);
    eventually("the quota", || world.exit.drops("quota_exceeded") >= 20);
    assert_eq!((drain(&far), drain(&near)), (60, 40));

    let used = world.exit.peer("a")["used_bytes"].clone();
    kill_9(world.exit.data_plane_pid());
    eventually("a restart", || world.exit.status()["data_plane_restarts"] == 1);
    world.exit.run("down");
    world.exit.up();
    assert_eq!(
        (&world.exit.peer("a")["state"], &world.exit.peer("a")["used_bytes"]),
        (&"over_quota".into(), &used)
    );
    // A fresh start, or the client would send on its old session for 15 s before it shook hands.
    sh(&client, "wg showconf wg0 > saved.conf; wg setconf wg0 saved.conf");
    eventually("a refused handshake", || {
        near.send(b"x").unwrap();
        world.exit.drops("quota_exceeded") > 0
    });
    assert_eq!((world.exit.count("handshakes"), drain(&far)), (0, 0));

    world.exit.run("peer set a --reset-usage");
    traffic::udp_pair(&client, &world.target, TARGET);
}

#[test]
fn access_ends_at_the_expiry_even_without_control() {
    let mut world = World::new();
    let client = world.client("a");
    let (near, far) = traffic::udp_pair(&client, &world.target, TARGET);
    world.exit.run("peer set a --expires 2s");
    drop(world.exit.control.take());
    std::thread::sleep(Duration::from_secs(2));
    offer(&near, 10);
    offer(&far, 10);

    world.exit.up();
    eventually("the drops", || world.exit.drops("expired") >= 20);
    assert_eq!((drain(&near), drain(&far)), (0, 0));
    assert_eq!(world.exit.peer("a")["state"], "expired");
}

#[test]
fn a_config_over_the_limit_is_refused_without_being_read() {
    let exit = Exit::new();
    let script = format!(
        "truncate -s 1073741825 c.toml; ! prlimit --data=100000000 {PENSTOCK} check -c c.toml 2>&1"
    );
    assert_contains(&sh(&exit.host, script), "over the limit of 1 GiB");
}
