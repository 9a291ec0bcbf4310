//! What an idle TLS connection costs our server.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use penstock_control::tls::{Trust, read_certificates};
use penstock_half_tunnel::wire::{HANDSHAKE, Header, SessionId};
use penstock_lab::PATIENCE;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use serde_json::Value;
use tungstenite::Message;

use super::ours::{self, LEGS};
use super::tunnel::SECRET;
use crate::bench::Bench;
use crate::measure::Run;
use crate::network::{self, SERVER_ADDRESS};

pub fn fill(bench: &Bench) -> Result<()> {
    let (program, sessions) = (&bench.ours, bench.idle(10_000, 50_000)?.div_ceil(LEGS.len()));
    let connections = LEGS.len() * sessions;
    let (client, server) = network::pair()?;
    let http = format!("[http]\nconnections_per_ip = {connections}");
    let mut daemon = ours::start_server(&server, program, true, &http)?;
    let certificates = read_certificates(&ours::ca_file(&server))?;
    let trust = Trust { certificates, is_exclusive: true, ..Trust::default() };
    let tls = Arc::new(penstock_tls::client_config(trust));

    let empty_resident_bytes = daemon.resident_bytes();
    let _sockets = client.enter(|| {
        let ids = (0..sessions).map(|_| SessionId::from_random(rand::random()));
        let legs = ids.flat_map(|id| LEGS.map(|leg| (leg, id))).enumerate();
        legs.map(|(count, (leg, id))| {
            open(&tls, leg, id).with_context(|| {
                format!("only {count} connections could be made; use fewer, or raise `ulimit -Hn`")
            })
        })
        .collect::<Result<Vec<_>>>()
    })?;
    let mut status = Value::Null;
    daemon
        .wait_until("every session to have both legs", |_| {
            status =
                network::status(&server, program).unwrap_or_default()["half_tunnel_server"].take();
            status["sessions"] == sessions && status["unpaired"] == 0
        })
        .with_context(|| format!("the server was to have {sessions} sessions: {status}"))?;
    let run = Run::idle(&daemon, connections, empty_resident_bytes);
    bench.record(format!("a server with {connections} idle TLS connections"), run)
}

/// One leg, as a deployed client opens it. Only the socket is kept, since nothing more is sent.
fn open(tls: &Arc<ClientConfig>, leg: (&str, u16), session: SessionId) -> Result<TcpStream> {
    let address = SocketAddr::new(SERVER_ADDRESS.parse()?, leg.1);
    let socket = TcpStream::connect_timeout(&address, PATIENCE)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let stream =
        StreamOwned::new(ClientConnection::new(tls.clone(), address.ip().into())?, &socket);
    let url = format!("{}?token={SECRET}", ours::url(leg, true));
    let (mut websocket, _) =
        tungstenite::client(url, stream).map_err(|error| anyhow!("{error}"))?;
    websocket.send(Message::binary(Header::control(HANDSHAKE, session).encode(0).to_vec()))?;
    Ok(socket)
}
