//! What an idle tunnel costs.

use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use penstock_aero::wire::{self, FRAME};
use penstock_lab::aero;
use penstock_nat::lan::{GUEST, ROUTER, ROUTER_MAC};
use penstock_packet::build::Envelope;
use penstock_packet::protocol::ICMP;
use tungstenite::Message;

use super::proxies::{self, PROXY};
use crate::bench::Bench;
use crate::measure::Run;
use crate::network;

pub fn fill(bench: &Bench) -> Result<()> {
    let (program, tunnels) = (&bench.ours, bench.idle(10_000, 25_000)?);
    let (client, server) = network::pair()?;
    let limits = format!(
        "max_tunnels = {tunnels}\nmax_tunnels_per_ip = {tunnels}\n[http]\nconnections_per_ip = {tunnels}"
    );
    let daemon = proxies::start(&server, program, &limits)?;
    let empty_resident_bytes = daemon.resident_bytes();
    let _sockets = client.enter(|| {
        let context =
            |count| format!("only {count} tunnels could be made; use fewer, or raise `ulimit -Hn`");
        (0..tunnels).map(|count| open().with_context(|| context(count))).collect::<Result<Vec<_>>>()
    })?;
    let status = network::status(&server, program)?;
    ensure!(
        status["aero"]["websocket_tunnels"] == tunnels,
        "some tunnels have ended: {}",
        status["aero"]
    );
    let run = Run::idle(&daemon, tunnels, empty_resident_bytes);
    bench.record(format!("a proxy with {tunnels} idle tunnels"), run)
}

/// Its guest pings the router once, so that the NAT has state for it.
fn open() -> Result<TcpStream> {
    let ping =
        Envelope::new(GUEST.into(), ROUTER.into(), ICMP).packet(&[&[8, 0, 0, 0, 0, 0, 0, 0]]);
    let frame = [&ROUTER_MAC[..], &[2, 0, 0, 0, 0, 2, 8, 0], &ping].concat();
    let mut tunnel = aero::dial(PROXY, "/l2")?;
    tunnel.send(Message::binary(wire::encode(FRAME, &frame)))?;
    ensure!(tunnel.read()?.len() == wire::HEADER_LEN + frame.len(), "the ping was not answered");
    Ok(tunnel.into_inner())
}
