//! Tunnels across an upgrade, and at a stop.

use std::time::Duration;

use super::*;
use crate::support::traffic::{self, Stream};

#[test]
fn a_tunnel_goes_on_in_the_old_process_and_a_stop_tells_every_one() {
    let mut scene = Scene::with("", "api_key = 'k'");
    let (guest, old) = (scene.guest(0.0), scene.dial());
    let stream = Stream::start(&guest.host, &scene.world.target, TARGET, Duration::from_millis(5));
    scene.world.exit.upgrade("");
    stream.carry(1 << 20);
    stream.finish();
    traffic::tcp(&guest.host, &scene.world.target, TARGET, 1 << 20);
    let new = scene.dial();
    scene.expect("/websocket_tunnels", 1);
    assert!(scene.world.exit.control.as_mut().unwrap().terminate().unwrap().success());
    assert_eq!([old, new].map(|mut tunnel| until_closed(&mut tunnel).1), [1001; 2]);
    eventually("every process to end", || scene.world.exit.host.pids().is_empty());
}
