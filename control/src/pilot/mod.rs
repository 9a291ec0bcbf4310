//! Pilot's part of control.

pub mod inbox;
pub mod node;
pub mod registry;
mod rules;

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use anyhow::{Result, ensure};
use penstock_pilot::beacon::wire as beacon;
use penstock_pilot::tunnel::wire as tunnel;
use penstock_ring::udp::{self, Mark, Rule, Steer};
use serde_json::Value;

use crate::runtime::once_free;

const MAX_JUSTIFICATION_LEN: usize = 1024;

/// Relay frames go to the shard that owns their sender, and all else to the side sockets.
pub fn bind_beacon(address: SocketAddr, shards: usize) -> io::Result<Vec<OwnedFd>> {
    once_free(|| {
        udp::bind_group(
            address,
            shards,
            &[by_sender(Mark::Byte(beacon::RELAY), beacon::SENDER_AT)],
            Steer::Aside,
        )
    })
}

/// The same for a tunnel's frames. Its greetings go with them, so as to stay in order.
pub fn bind_node(address: SocketAddr, shards: usize) -> io::Result<Vec<OwnedFd>> {
    let rules = [
        by_sender(Mark::Word(tunnel::SEALED), tunnel::SENDER_AT),
        by_sender(Mark::Byte(beacon::DELIVER), beacon::SENDER_AT),
        by_sender(Mark::Word(tunnel::SIGNED), tunnel::SENDER_AT),
        by_sender(Mark::Word(tunnel::PLAIN), tunnel::PLAIN_SENDER_AT),
    ];
    once_free(|| udp::bind_group(address, shards, &rules, Steer::Aside))
}

fn by_sender(mark: Mark, sender_at: usize) -> Rule {
    Rule { at: 0, mark, steer: Steer::ByByte(sender_at) }
}

/// A message to or from a registry.
fn frame(message: &Value) -> Vec<u8> {
    let text = message.to_string();
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

/// Hostnames, network names and tags.
fn check_name(what: &str, name: &str, most: usize) -> Result<()> {
    let is_plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    let is_valid = (1..=most).contains(&name.len())
        && is_plain
        && !name.starts_with('-')
        && !name.ends_with('-');
    ensure!(is_valid, "{what} must be 1 to {most} of a-z, 0-9 and -, with no - at either end");
    Ok(())
}

pub fn check_hostname(name: &str) -> Result<()> {
    ensure!(
        !["localhost", "backbone", "broadcast"].contains(&name),
        "hostname {name:?} is reserved"
    );
    check_name("a hostname", name, 63)
}

/// `pilotctl` prints it on a terminal.
fn check_justification(text: &str) -> Result<()> {
    ensure!(
        text.len() <= MAX_JUSTIFICATION_LEN,
        "a justification has at most {MAX_JUSTIFICATION_LEN} bytes"
    );
    ensure!(
        !text.contains(|c: char| c.is_control() && !c.is_whitespace()),
        "a justification has no control characters"
    );
    Ok(())
}
