//! Requests to the node's registry.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::lock;
use crate::config::PilotNode;
use crate::config::values::HostPort;
use crate::tls;
use crate::web::{self, Stream};

/// As many as a real daemon keeps.
const CONNECTIONS: usize = 4;
/// For a whole request, and within that for each address of the registry and each answer.
const PATIENCE: Duration = Duration::from_secs(10);
const STEP: Duration = Duration::from_secs(4);
const MAX_ANSWER_LEN: u32 = 4 << 20;
const MAX_ERROR_LEN: usize = 300;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("registry: {0}")]
    Refused(String),
    #[error("the registry {0} cannot be reached: {1}")]
    Unreachable(String, io::Error),
}

pub struct Client {
    server: HostPort,
    tls: Option<TlsConnector>,
    /// A registry takes our endpoint's address from the connection.
    source: IpAddr,
    turns: Semaphore,
    idle: Mutex<Vec<Box<dyn Stream>>>,
    /// Of the latest connection.
    local: Mutex<Option<IpAddr>>,
}

impl Client {
    pub fn new(config: &PilotNode) -> Self {
        Self {
            server: config.registry.clone(),
            tls: config.registry_tls.clone().map(tls::only).map(tls::connector),
            source: config.listen.ip(),
            turns: Semaphore::new(CONNECTIONS),
            idle: Mutex::default(),
            local: Mutex::default(),
        }
    }

    pub fn local_address(&self) -> Option<IpAddr> {
        *lock(&self.local)
    }

    pub async fn call(&self, request: Value) -> Result<Value, Failure> {
        let answer = patiently(PATIENCE, self.try_call(&crate::pilot::frame(&request))).await;
        let answer =
            answer.map_err(|error| Failure::Unreachable(self.server.to_string(), error))?;
        if answer["type"] != "error" {
            return Ok(answer);
        }
        // It goes to logs and terminals.
        let text = answer["error"].as_str().unwrap_or("request failed").chars();
        Err(Failure::Refused(text.filter(|c| !c.is_control()).take(MAX_ERROR_LEN).collect()))
    }

    async fn try_call(&self, request: &[u8]) -> io::Result<Value> {
        let _turn = self.turns.acquire().await;
        let old = lock(&self.idle).pop();
        if let Some(stream) = old {
            match self.exchange(stream, request).await {
                // The registry has restarted, or has closed the idle connections.
                Err(_) => lock(&self.idle).clear(),
                answer => return answer,
            }
        }
        self.exchange(self.connect().await?, request).await
    }

    async fn exchange(&self, mut stream: Box<dyn Stream>, request: &[u8]) -> io::Result<Value> {
        let garbled = || io::Error::other("its answer is not a registry's");
        let answer = patiently(STEP, async {
            stream.write_all(request).await?;
            stream.flush().await?;
            let len = Some(stream.read_u32().await?).filter(|len| *len <= MAX_ANSWER_LEN);
            let mut bytes = vec![0; len.ok_or_else(garbled)? as usize];
            stream.read_exact(&mut bytes).await?;
            serde_json::from_slice(&bytes).ok().filter(Value::is_object).ok_or_else(garbled)
        });
        answer.await.inspect(|_| lock(&self.idle).push(stream))
    }

    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let mut failure = io::ErrorKind::NotFound.into();
        for address in resolve(&self.server, self.source).await? {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            if address.is_ipv4() == self.source.is_ipv4() {
                socket.bind((self.source, 0).into())?;
            }
            match patiently(STEP, socket.connect(address)).await {
                Ok(stream) => {
                    *lock(&self.local) = Some(stream.local_addr()?.ip());
                    return web::secure(stream, &self.server.host, self.tls.as_ref()).await;
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

/// Those of `own`'s family come first; for `::`, IPv4 does, which more peers can reach.
pub async fn resolve(server: &HostPort, own: IpAddr) -> io::Result<Vec<SocketAddr>> {
    let found = tokio::net::lookup_host((server.host.as_str(), server.port.unwrap_or(0)));
    let found = patiently(PATIENCE, found).await?;
    let mut addresses = Vec::from_iter(
        found.map(|address| SocketAddr::new(address.ip().to_canonical(), address.port())),
    );
    addresses.sort_by_key(|address| address.is_ipv4() != (own.is_ipv4() || own.is_unspecified()));
    Ok(addresses)
}

async fn patiently<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
}
