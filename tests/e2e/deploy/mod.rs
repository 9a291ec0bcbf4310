//! What is in `deploy/`, used as the manual says.

mod container;
mod examples;
mod notify;
mod package;

use penstock_lab::Host;

use crate::support::*;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
/// The examples run unchanged, and so refuse the ranges that are kept for documentation. Like every
/// address in these tests, this one is only in a namespace.
const PUBLIC_TARGET: &str = "203.0.114.2";

fn world() -> World {
    let world = World::without_exit();
    sh(&world.exit.host, "ip address add 203.0.114.1/24 dev wan");
    sh(&world.target, format!("ip address add {PUBLIC_TARGET}/24 dev eth0"));
    world
}

/// A stock client of this file reaches the target, from the exit's address.
#[track_caller]
fn assert_carries(world: &mut World, file: &str) -> Host {
    // With no `endpoint`, the file names the exit's public address.
    let client = world.neighbour();
    sh(&client, "ip route add default via 192.0.2.1");
    stock_client(&client, file);
    assert_eq!(traffic::tcp(&client, &world.target, PUBLIC_TARGET, 1 << 20), ip("203.0.114.1"));
    client
}
