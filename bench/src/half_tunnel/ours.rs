//! Our client and our server.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use penstock_lab::{Daemon, Host, Program};
use serde_json::Value;

use super::tunnel::{ENTRANCE, SECRET, TARGET, Tunnel};
use crate::bench::Bench;
use crate::network::{self, SERVER_ADDRESS};

/// Each leg's name and port.
pub const LEGS: [(&str, u16); 2] = [("upstream", 8443), ("downstream", 8444)];
/// Both ends share the machine's cores, and would pin their shards to the same ones.
const COMMON: &str = "pin = false\nstate_dir = 'state'";

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Like for like with rathole, which has no encryption within its WebSocket.
    Unencrypted,
    Encrypted,
    /// The protocol as the Go programs speak it.
    Deployed,
}

impl Mode {
    pub const ALL: [Self; 3] = [Self::Unencrypted, Self::Encrypted, Self::Deployed];
}

pub fn url((name, port): (&str, u16), has_tls: bool) -> String {
    format!("{}://{SERVER_ADDRESS}:{port}/ws/{name}", if has_tls { "wss" } else { "ws" })
}

pub fn ca_file(server: &Host) -> PathBuf {
    server.path("state/ca.pem")
}

/// The keys that both ends have.
fn meeting(has_tls: bool) -> String {
    let legs = LEGS.map(|leg| format!("{} = '{}'\n", leg.0, url(leg, has_tls)));
    format!("{}secret = '{SECRET}'", legs.concat())
}

pub fn start_server(host: &Host, program: &Program, has_tls: bool, tables: &str) -> Result<Daemon> {
    let config = format!("{COMMON}\n{tables}\n[half_tunnel.server]\n{}", meeting(has_tls));
    network::up(host, program, &config)
}

pub fn start(bench: &Bench, mode: Mode, has_tls: bool) -> Result<Tunnel> {
    let ((client, server), program) = (network::pair()?, &bench.ours);
    let egress = format!("[egress]\nallow = '{}'", TARGET.ip());
    let far = start_server(&server, program, has_tls, &egress)?;
    let (label, setting) = match mode {
        Mode::Unencrypted => ("", "encryption = 'off'"),
        Mode::Encrypted => ("sealed", "encryption = 'required'"),
        Mode::Deployed => ("base", "extensions = false"),
    };
    let trust = if has_tls { format!("ca_file = {:?}", ca_file(&server)) } else { String::new() };
    let config = format!(
        "{COMMON}\n[half_tunnel.client]\n{}\n{setting}\n{trust}\nsocks5 = 'off'
         [[half_tunnel.client.forward]]\nlisten = '{ENTRANCE}'\nto = '{TARGET}'",
        meeting(has_tls)
    );
    let (mut near, mut status) = (network::up(&client, program, &config)?, Value::Null);
    near.wait_until("the client to connect", |_| {
        status = network::status(&client, program).unwrap_or_default()["half_tunnel_client"].take();
        status["connected"] == true
    })?;
    ensure!(
        status["extended"] == (mode != Mode::Deployed)
            && status["encrypted"] == (mode == Mode::Encrypted),
        "the session is not what {setting} asks for: {status}"
    );
    Ok(Tunnel {
        entrant: bench.entrant(label),
        daemons: [near, far],
        client,
        server,
        is_reverse: false,
    })
}
