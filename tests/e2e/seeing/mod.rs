//! What an operator watches: `top`, the admin port with its page, and the files for Prometheus.

mod admin;
mod browser;
mod monitoring;
mod page;
mod top;

use std::time::Duration;

use penstock_lab::Host;
use serde_json::Value;

use crate::support::traffic::{Stream, udp_socket};
use crate::support::*;

/// Markup, wide letters and a format string.
const AWKWARD_NAME: &str = "<img/src=x>東京&amp;%s";

const OTHER_ROLES: &str = "
    [bibeam.coordinator]
    listen = 'https://127.0.0.1:8443'
    development = true
    [bibeam.node]
    coordinator = 'https://127.0.0.1:8443'
    roles = ['exit', 'forwarder']
    [pilot.registry]
    [pilot.beacon]
    [pilot.node]
    registry = '127.0.0.1'
    socket = 'pilot.sock'
    [half_tunnel.server]
    secret = 'half-tunnel-secret'
    upstream = 'ws://127.0.0.1:8080/up'
    downstream = 'ws://127.0.0.1:8080/down'
    [half_tunnel.client]
    secret = 'half-tunnel-secret'
    upstream = 'ws://127.0.0.1:8080/up'
    downstream = 'ws://127.0.0.1:8080/down'
    socks5 = '127.0.0.1:1080'
    [netbore]
    domain = 'a.test'
    [aero]
    api_key = 'aero-secret'";

fn with_every_role() -> World {
    let world = World::with(ALLOW_TARGET, OTHER_ROLES);
    eventually("every role", || world.exit.metrics().contains("\npenstock_ready 1\n"));
    world
}

/// A new peer that keeps sending and receiving.
fn busy_peer(world: &mut World, name: &str, pause_ms: u64) -> (Stream, Host) {
    let client = world.client(name);
    (Stream::start(&client, &world.target, TARGET, Duration::from_millis(pause_ms)), client)
}

/// Counts as `malformed`.
fn send_junk(exit: &Exit, datagrams: usize) {
    let socket = udp_socket(&exit.host, (ip("127.0.0.1"), 0));
    (0..datagrams).for_each(|_| _ = socket.send_to(&[1, 0, 0], "127.0.0.1:51820").unwrap());
}
