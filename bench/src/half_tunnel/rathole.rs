//! rathole over its WebSocket transport. Its TLS server is native-tls's, which refuses TLS 1.3 and
//! prefers ChaCha20-Poly1305. rathole has no setting for either.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use penstock_lab::{Daemon, Host};

use super::tunnel::{ENTRANCE, SECRET, TARGET, Tunnel};
use crate::certificate;
use crate::measure::Entrant;
use crate::network::{self, SERVER_ADDRESS};
use crate::report::Role;

const PORT: u16 = 2333;
const HOST_NAME: &str = "rathole.test";

pub struct Rathole {
    path: PathBuf,
    version: String,
}

impl Rathole {
    pub fn find() -> Result<Self> {
        let path = penstock_lab::find_peer("rathole")?;
        let version = Command::new(&path).arg("-V").output()?.stdout;
        Ok(Self {
            path,
            version: String::from_utf8_lossy(&version).replace("rathole", "").trim().into(),
        })
    }

    pub fn start(&self, has_tls: bool) -> Result<Tunnel> {
        let (client, server) = network::pair()?;
        let [identity, trust] =
            if has_tls { make_certificate(&server)? } else { Default::default() };
        let config = |end: &str, [own_key, service_key]: [&str; 2], service, tls: &str| {
            format!(
                "[{end}]\n{own_key} = '{SERVER_ADDRESS}:{PORT}'\ndefault_token = '{SECRET}'
                 [{end}.services.bench]\n{service_key} = '{service}'\nnodelay = true
                 [{end}.transport]\ntype = 'websocket'\ntcp.nodelay = true
                 websocket.tls = {has_tls}\n{tls}"
            )
        };
        let mut far =
            self.spawn(&server, config("server", ["bind_addr"; 2], ENTRANCE, &identity))?;
        far.wait_until("rathole to listen", |far| far.stdout().contains("Listening at"))
            .with_context(|| far.stdout())?;
        let near =
            self.spawn(&client, config("client", ["remote_addr", "local_addr"], TARGET, &trust))?;
        let line = format!("Listening at {ENTRANCE}");
        far.wait_until("rathole's client to connect", |far| far.stdout().contains(&line))
            .with_context(|| near.stdout() + &near.stderr())?;
        let entrant = Entrant::new(Role::Peer, "rathole", &self.version).baseline();
        Ok(Tunnel { entrant, daemons: [near, far], client, server, is_reverse: true })
    }

    fn spawn(&self, host: &Host, config: String) -> Result<Daemon> {
        std::fs::write(host.path("rathole.toml"), config)?;
        host.spawn(host.command(&self.path).arg("rathole.toml"))
    }
}

/// The server's keys for it, and the client's.
fn make_certificate(server: &Host) -> Result<[String; 2]> {
    certificate::make(server, HOST_NAME)?;
    server.sh(format!(
        "openssl pkcs12 -export -inkey key.pem -in cert.pem -out cert.p12 -passout pass:{SECRET}"
    ))?;
    Ok([
        format!("tls = {{ pkcs12 = 'cert.p12', pkcs12_password = '{SECRET}' }}"),
        format!(
            "tls = {{ trusted_root = {:?}, hostname = '{HOST_NAME}' }}",
            server.path("cert.pem")
        ),
    ])
}
