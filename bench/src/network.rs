//! The hosts that every protocol's runs are on, and Penstock on one of them.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use penstock_lab::{Daemon, Host, Implementation, Interface, Program};
use serde_json::Value;

use crate::load::stream::{self, Ends};

pub const SERVER_ADDRESS: &str = "192.0.2.1";
/// The address of a [`beyond`].
pub const TARGET: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

/// A client and a server, joined by a cable.
pub fn pair() -> Result<(Host, Host)> {
    let (client, server) = (Host::new()?, Host::new()?);
    client.connect(
        ("eth0", &["192.0.2.2/24"]),
        &server,
        ("eth0", &[&format!("{SERVER_ADDRESS}/24")]),
    )?;
    Ok((client, server))
}

/// A third host, on another cable from the server, which is 198.51.100.1 there.
pub fn beyond(server: &Host) -> Result<Host> {
    let (target, address) = (Host::new()?, format!("{TARGET}/24"));
    server.connect(("eth1", &["198.51.100.1/24"]), &target, ("eth0", &[&address]))?;
    Ok(target)
}

/// `penstock up` with these tables. [`command`] finds it.
pub fn up(host: &Host, program: &Program, tables: &str) -> Result<Daemon> {
    let shards = match program.implementation {
        Implementation::Penstock { shards: Some(shards) } => format!("shards = {shards}"),
        _ => String::new(),
    };
    std::fs::write(host.path("exit.toml"), format!("{shards}\n{tables}"))?;
    host.spawn(host.command(&program.path).args(["up", "-c", "exit.toml"]))?.serving()
}

/// The output of a command to what [`up`] has started.
pub fn command(host: &Host, program: &Program, arguments: &str) -> Result<String> {
    host.run(host.command(&program.path).args(arguments.split(' ')).args(["-c", "exit.toml"]))
}

pub fn status(host: &Host, program: &Program) -> Result<Value> {
    Ok(serde_json::from_str(&command(host, program, "status --json")?)?)
}

/// A WireGuard interface from a client file, which leads to a [`beyond`].
pub fn client(host: &Host, program: &Program, file: &str) -> Result<Interface> {
    let address = file.lines().find_map(|line| line.strip_prefix("Address = ")?.split(',').next());
    let interface =
        Interface::start(host, program, &[address.context("the client file has no address")?])?;
    std::fs::write(host.path("wg0.conf"), file)?;
    host.sh("wg-quick strip ./wg0.conf > stripped; wg setconf wg0 stripped; ip route add 198.51.100.0/24 dev wg0")?;
    Ok(interface)
}

/// Two hosts with no tunnel between them, for a ceiling.
pub struct Direct(Host, Host);

impl Direct {
    pub fn new() -> Result<Self> {
        pair().map(|(client, server)| Self(client, server))
    }

    pub fn connect(&self, count: usize) -> Result<Vec<Ends>> {
        stream::connect(&self.0, (&self.1, SERVER_ADDRESS.parse()?), count)
    }
}
