//! Small requests on one connection at a fixed rate.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Result, ensure};
use penstock_control::tls::Trust;
use penstock_lab::{Host, PATIENCE};
use rustls::{ClientConnection, StreamOwned};

use super::rig::{DOMAIN, NAME, ORIGIN};
use super::{Load, traffic};
use crate::bench::Bench;
use crate::load::probe::Probe;
use crate::measure::Run;
use crate::network::SERVER_ADDRESS;
use crate::nginx::Nginx;

/// One connection has time for this many a second, even through two hops on a slow machine.
const RATE: u32 = 1000;

pub fn compare(bench: &Bench) -> Result<()> {
    let Some(nginx) = bench.installed(Nginx::find()) else { return Ok(()) };
    let (rig, chains, entrants) = traffic::start(bench, &nginx)?;
    let (mut probe, body) = (Probe::new(bench), std::fs::read(rig.agent.path(Load::Small.name()))?);
    probe.rate = bench.options.rate.unwrap_or(RATE);
    // Nothing but the two chains is on this network.
    let tls = Arc::new(penstock_tls::client_config(Trust {
        skips_verification: true,
        ..Trust::default()
    }));
    bench.compare(format!("small, {} requests/s", probe.rate), &entrants, |at| {
        let Some(chain) = chains.get(at) else {
            return measure(probe, dial(&rig.agent, ORIGIN)?, &body);
        };
        let socket = dial(&rig.viewer, &format!("{SERVER_ADDRESS}:{}", chain.port))?;
        let session = ClientConnection::new(tls.clone(), format!("{NAME}.{DOMAIN}").try_into()?)?;
        measure(probe, StreamOwned::new(session, socket), &body)
    })
}

fn dial(host: &Host, address: &str) -> Result<TcpStream> {
    let socket = host.enter(|| TcpStream::connect(address))?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

fn measure(probe: Probe, stream: impl Read + Write, expected: &[u8]) -> Result<Run> {
    let request = format!("GET /{} HTTP/1.1\r\nHost: {NAME}.{DOMAIN}\r\n\r\n", Load::Small.name());
    let (mut stream, mut head, mut body) =
        (BufReader::new(stream), String::new(), expected.to_vec());
    probe.measure_calls(|| {
        stream.get_mut().write_all(request.as_bytes())?;
        head.clear();
        while stream.read_line(&mut head)? > "\r\n".len() {}
        ensure!(head.starts_with("HTTP/1.1 200 "), "the answer was {head:?}");
        stream.read_exact(&mut body)?;
        ensure!(body == expected, "a response was not the origin's");
        Ok(())
    })
}
