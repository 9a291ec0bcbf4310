//! HTTPS and the event socket, towards one coordinator.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::StreamExt;
use futures_util::future::select_ok;
use hyper::body::Bytes;
use hyper::{HeaderMap, Request, StatusCode, header};
use penstock_bibeam::messages::Event;
use penstock_bibeam::{ApiError, Code};
use rustls::pki_types::ServerName;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::Contact;
use crate::tls::{self, Certificate, Trust};
use crate::web;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The head start of each of a name's addresses over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
/// A pending match is held for 10 s, and then for up to 5 s while its exit is told.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(25);
/// A catalog of ten thousand exits.
const MAX_ANSWER_LEN: usize = 4 << 20;
/// All the grants that one exit can have in a cohort.
const MAX_EVENT_LEN: usize = 128 << 20;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{error}")]
    Refused { error: ApiError, retry_after: Option<Duration> },
    #[error("{0:#}")]
    Unreachable(anyhow::Error),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Unreachable(error)
    }
}

impl Failure {
    pub fn refusal(&self) -> Option<&ApiError> {
        if let Self::Refused { error, .. } = self { Some(error) } else { None }
    }

    pub fn code(&self) -> Option<Code> {
        self.refusal().map(|error| error.code)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Refused { retry_after, .. } = self { *retry_after } else { None }
    }

    /// A coordinator without our extensions, or a proxy before one, answers in plain text.
    fn from_answer(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let error = serde_json::from_slice(body).unwrap_or_else(|_| {
            let code = match status.as_u16() {
                401 if String::from_utf8_lossy(body).to_lowercase().contains("expired") => {
                    Code::TokenExpired
                }
                401 | 403 => Code::TokenInvalid,
                429 => Code::RateLimited,
                _ => Code::Internal,
            };
            code.because(format_args!("the coordinator answered {status}"))
        });
        let seconds =
            headers.get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let retry_after = seconds.map(|seconds| Duration::from_secs(seconds).min(MAX_RETRY_AFTER));
        Self::Refused { error, retry_after }
    }
}

/// Each call has a connection of its own: calls are seconds apart, and an idle connection costs
/// the coordinator more than a handshake.
#[derive(Clone)]
pub struct Client {
    pub contact: Contact,
    connector: TlsConnector,
    /// If empty, the name is looked up for each connection.
    pub addresses: Vec<SocketAddr>,
    /// Our address to connect from.
    pub source: Option<IpAddr>,
    /// A coordinator need not ping, so TCP's probes find a dead event socket: the first goes after
    /// so much silence.
    pub probe_after: Duration,
    /// Which of a name's addresses is tried first. A member of a fleet can answer and be of no use.
    first: Arc<AtomicUsize>,
}

impl Client {
    /// `certificates` are trusted besides the contact's pin and the system's authorities.
    pub fn new(contact: Contact, certificates: Vec<Certificate>) -> Self {
        let connector =
            tls::connector(Trust { pin: contact.pin, certificates, ..Trust::default() });
        let (probe_after, first) = (Duration::from_secs(40), Arc::default());
        Self { contact, connector, addresses: Vec::new(), source: None, probe_after, first }
    }

    pub async fn look_up(&self) -> Result<Vec<SocketAddr>> {
        if !self.addresses.is_empty() {
            return Ok(self.addresses.clone());
        }
        let host = self.contact.address.host.as_str();
        let found =
            timeout(CONNECT_TIMEOUT, tokio::net::lookup_host((host, self.contact.port()))).await;
        let found =
            found.ok().and_then(Result::ok).map(Vec::from_iter).filter(|found| !found.is_empty());
        found.with_context(|| format!("the name {host} did not resolve"))
    }

    /// Our address to register with. An unspecified one has the coordinator use the one that it
    /// sees, which is of no use if that is loopback.
    pub async fn own_address(&self, listen: IpAddr, tunnel: &str) -> Result<IpAddr> {
        let is_local = self.look_up().await?.iter().all(|address| address.ip().is_loopback());
        Ok(is_local
            .then(|| crate::host::likely_address(listen, tunnel))
            .flatten()
            .unwrap_or(listen))
    }

    /// A GET without a body, a POST with one. Returns the answer's body and where it came from.
    pub async fn call(
        &self,
        route: &str,
        headers: &[(&'static str, String)],
        body: Option<Vec<u8>>,
    ) -> Result<(Bytes, SocketAddr), Failure> {
        self.try_call(route, headers, body).await.inspect_err(|failure| self.note(failure))
    }

    pub async fn events(&self, bearer: &str) -> Result<Events, Failure> {
        self.try_events(bearer).await.inspect_err(|failure| self.note(failure))
    }

    fn note(&self, failure: &Failure) {
        self.first.fetch_add(matches!(failure.code(), None | Some(Code::Internal)).into(), Relaxed);
    }

    async fn try_call(
        &self,
        route: &str,
        headers: &[(&'static str, String)],
        body: Option<Vec<u8>>,
    ) -> Result<(Bytes, SocketAddr), Failure> {
        let stream = self.connect().await?;
        let exchange = async {
            let remote = stream.get_ref().0.peer_addr()?;
            let mut request = Request::builder()
                .method(if body.is_some() { "POST" } else { "GET" })
                .uri(format!("{}api/v1/{route}", self.contact.prefix))
                .header(header::HOST, self.contact.authority())
                .header(header::CONTENT_TYPE, "application/json");
            for (name, value) in headers {
                request = request.header(*name, value);
            }
            let request = request.body(body.unwrap_or_default())?;
            let (head, body) = web::call(stream, request, MAX_ANSWER_LEN).await?.into_parts();
            anyhow::Ok((head, body, remote))
        };
        let (head, body, remote) =
            timeout(ANSWER_TIMEOUT, exchange).await.context("there was no answer")??;
        if head.status.is_success() {
            Ok((body, remote))
        } else {
            Err(Failure::from_answer(head.status, &head.headers, &body))
        }
    }

    async fn try_events(&self, bearer: &str) -> Result<Events, Failure> {
        let url = format!("wss://{}{}api/v1/events", self.contact.authority(), self.contact.prefix);
        let mut request = url.into_client_request().context("the address is not valid")?;
        request
            .headers_mut()
            .insert(header::AUTHORIZATION, bearer.parse().context("the token is not text")?);
        let config = WebSocketConfig::default()
            .read_buffer_size(4096)
            .write_buffer_size(0)
            .max_write_buffer_size(4096)
            .max_message_size(Some(MAX_EVENT_LEN))
            .max_frame_size(Some(MAX_EVENT_LEN));
        let upgrade = client_async_with_config(request, self.connect().await?, Some(config));
        match timeout(ANSWER_TIMEOUT, upgrade).await.context("there was no answer")? {
            Ok((socket, _)) => Ok(Events(socket)),
            Err(tungstenite::Error::Http(answer)) => {
                let body = answer.body().as_deref().unwrap_or_default();
                Err(Failure::from_answer(answer.status(), answer.headers(), body))
            }
            Err(error) => Err(anyhow!(error).into()),
        }
    }

    async fn connect(&self) -> Result<TlsStream<TcpStream>> {
        // The address that we come from is the one that others are given, and more of them have IPv4.
        let (v4, v6): (Vec<_>, Vec<_>) =
            self.look_up().await?.into_iter().partition(SocketAddr::is_ipv4);
        let name = ServerName::try_from(self.contact.address.host.clone())?;
        let handshake = async {
            let stream = if v4.is_empty() || v6.is_empty() {
                self.race([v4, v6].concat()).await?
            } else if let Ok(Ok(stream)) = timeout(CONNECT_TIMEOUT / 2, self.race(v4)).await {
                stream
            } else {
                self.race(v6).await?
            };
            self.connector.connect(name, stream).await
        };
        timeout(CONNECT_TIMEOUT, handshake)
            .await
            .context("the connection timed out")?
            .map_err(explain)
    }

    async fn race(&self, mut addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
        let first = self.first.load(Relaxed) % addresses.len().max(1);
        addresses.rotate_left(first);
        let attempts = addresses
            .into_iter()
            .zip(0..)
            .map(|(address, place)| Box::pin(self.dial(address, STAGGER * place)));
        Ok(select_ok(attempts).await?.0)
    }

    async fn dial(&self, address: SocketAddr, after: Duration) -> io::Result<TcpStream> {
        if !after.is_zero() {
            tokio::time::sleep(after).await;
        }
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_nodelay(true)?;
        let interval = (self.probe_after / 8).max(Duration::from_secs(2));
        let probes =
            socket2::TcpKeepalive::new().with_time(self.probe_after).with_interval(interval);
        let options = socket2::SockRef::from(&socket);
        options.set_tcp_keepalive(&probes)?;
        // This ends the probes, and also the wait for a pong's acknowledgement, in which none is sent.
        options.set_tcp_user_timeout(Some(self.probe_after + 4 * interval))?;
        if let Some(source) = self.source {
            socket.bind((source, 0).into())?;
        }
        socket.connect(address).await
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    use rustls::CertificateError::{NotValidForNameContext, UnknownIssuer};
    use rustls::Error::InvalidCertificate;
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(UnknownIssuer)) => anyhow!(
            "its certificate is not from a trusted authority; use the whole link that `penstock invite` printed, or name its ca.pem"
        ),
        Some(InvalidCertificate(NotValidForNameContext { .. })) => {
            anyhow!(
                "its certificate is for another name; the coordinator's `url` must name this address"
            )
        }
        _ => error.into(),
    }
}

pub struct Events(WebSocketStream<TlsStream<TcpStream>>);

impl Events {
    /// A ping is answered only by a later call, so the coordinator learns from the pong that the
    /// events before it have been dealt with. An event that we do not know is skipped.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            match self.0.next().await.transpose().context("the event socket broke")? {
                Some(Message::Text(text)) => match serde_json::from_str(&text) {
                    Ok(Event::Disconnect { reason }) => {
                        bail!("the coordinator let us go: {}", reason.escape_debug())
                    }
                    Ok(event) => return Ok(event),
                    Err(_) => {
                        tracing::warn!("skipped an event that this release does not understand")
                    }
                },
                Some(Message::Close(_)) | None => bail!("the coordinator closed the event socket"),
                Some(_) => {}
            }
        }
    }
}
