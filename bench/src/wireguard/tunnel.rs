//! A tunnel, or an exit, between the hosts of one run.

use anyhow::{Context, Result};
use penstock_lab::{Daemon, Host, Implementation, Interface, Program};
use penstock_wireguard::PublicKey;

use crate::load::stream::{self, Ends};
use crate::network::{self, SERVER_ADDRESS, TARGET};

#[derive(Clone, Copy, PartialEq)]
pub enum Scenario {
    /// Streams end on the server. Penstock runs as `penstock wg`.
    Tunnel,
    /// The server forwards and masquerades them to a third host. Penstock runs as `penstock up`.
    Exit,
}

pub struct Network {
    _client_daemon: Daemon,
    pub server_daemon: Daemon,
    client: Host,
    pub server: Host,
    /// Behind the server, in the exit scenario.
    beyond: Option<Host>,
}

/// `penstock up`, with these first and last lines in its config.
pub fn start_exit(host: &Host, program: &Program, [first, last]: [&str; 2]) -> Result<Daemon> {
    let tables = "[egress]\nallow = '198.51.100.0/24'\n[wireguard]\naddresses = '10.0.0.1/8'";
    network::up(host, program, &format!("{first}\n{tables}\n{last}"))
}

/// Of what [`start_exit`] has started.
pub fn public_key(host: &Host, program: &Program) -> Result<PublicKey> {
    let status = network::status(host, program)?;
    Ok(status["wireguard"]["public_key"]
        .as_str()
        .context("the status has no public key")?
        .parse()?)
}

impl Network {
    /// `programs` are the client's and the server's. For our exit, `first` starts the config and
    /// `settings` end its `[wireguard]` table.
    pub fn build(
        scenario: Scenario,
        programs: [&Program; 2],
        [first, settings]: [&str; 2],
    ) -> Result<Self> {
        let ((client, server), program) = (network::pair()?, programs[1]);
        let near = Interface::start(&client, programs[0], &["10.0.0.2/24"])?;
        let is_ours = matches!(program.implementation, Implementation::Penstock { .. });
        let (server_daemon, server_key) = if scenario == Scenario::Exit && is_ours {
            let peer = format!(
                "{settings}\n[[wireguard.peer]]\npublic_key = '{}'\nallowed_ips = '10.0.0.2'",
                near.public_key
            );
            (start_exit(&server, program, [first, &peer])?, public_key(&server, program)?)
        } else {
            let far = Interface::start(&server, program, &["10.0.0.1/24"])?;
            server.sh(format!("wg set wg0 peer {} allowed-ips 10.0.0.2/32", near.public_key))?;
            (far.daemon, far.public_key)
        };
        client.sh(format!(
            "wg set wg0 peer {server_key} allowed-ips 0.0.0.0/0 endpoint {SERVER_ADDRESS}:{}
             ip route add default dev wg0",
            Interface::PORT
        ))?;

        let beyond = (scenario == Scenario::Exit).then(|| network::beyond(&server)).transpose()?;
        if beyond.is_some() && !is_ours {
            server.sh("echo 1 > /proc/sys/net/ipv4/ip_forward
                       nft 'table inet nat { chain out { type nat hook postrouting priority 100; iifname wg0 masquerade; }; }'")?;
        }
        Ok(Self { _client_daemon: near.daemon, server_daemon, client, server, beyond })
    }

    pub fn is_exit(&self) -> bool {
        self.beyond.is_some()
    }

    pub fn connect(&self, count: usize) -> Result<Vec<Ends>> {
        let target = match &self.beyond {
            Some(beyond) => (beyond, TARGET.into()),
            None => (&self.server, [10, 0, 0, 1].into()),
        };
        stream::connect(&self.client, target, count)
    }
}
