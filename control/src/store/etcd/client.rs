//! Calls to etcd's JSON gateway, which needs no protobuf compiler. It stays with one member until that fails.

use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, header};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::config::Etcd;
use crate::store::feed::lock;
use crate::{tls, web};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_IDLE: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Nothing has been done.
    #[error("etcd cannot be reached, or has no quorum: {0:#}")]
    Unreachable(Error),
    #[error("etcd did not confirm the request, which may or may not have been carried out: {0:#}")]
    Unsure(Error),
    #[error("etcd refused the request: {0}")]
    Refused(String),
}

impl Fault {
    fn of_message(message: &str) -> Self {
        let text = message.trim_start_matches("etcdserver: ").escape_debug().to_string();
        let has = |words: &[&str]| words.iter().any(|word| message.contains(word));
        if has(&["no leader", "too many requests"]) {
            Self::Unreachable(anyhow!(text))
        } else if has(&[
            "timed out",
            "leader changed",
            "stopped",
            "closing",
            "canceled",
            "connection",
        ]) {
            Self::Unsure(anyhow!(text))
        } else if has(&["user name is empty"]) {
            Self::Refused("it wants a login; set store.user and store.password_file".into())
        } else if has(&["permission denied"]) {
            Self::Refused(format!("{text}; set store.user to one that may write store.prefix"))
        } else if has(&["space exceeded"]) {
            Self::Refused(format!("{text}; compact and defragment it, then clear its alarm"))
        } else {
            Self::Refused(text)
        }
    }

    fn is_stale_login(&self) -> bool {
        matches!(self, Self::Refused(text) if text.contains("invalid auth token") || text.contains("auth store is old"))
    }
}

type Sender = SendRequest<Full<Bytes>>;

pub struct Client {
    settings: Etcd,
    tls: TlsConnector,
    current: AtomicUsize,
    idle: Mutex<Vec<(usize, Sender)>>,
    token: Mutex<Option<String>>,
    /// Ours, on the first connection.
    pub local_address: OnceLock<IpAddr>,
}

/// A response that is a line of JSON after another.
pub struct Lines {
    body: Incoming,
    unread: Vec<u8>,
    /// When bytes last came.
    pub heard: Instant,
    member: usize,
    _sender: Sender,
}

impl Client {
    pub fn new(settings: &Etcd) -> Result<Self> {
        let mut config = penstock_tls::client_config(settings.trust.clone());
        if let Some(files) = &settings.certificate {
            let key = tls::read_pair(files)?.certified_key()?;
            config.client_auth_cert_resolver = Arc::new(rustls::sign::SingleCertAndKey::from(key));
        }
        let (idle, token, local_address) = Default::default();
        let current = AtomicUsize::new(rand::random_range(..settings.endpoints.len()));
        Ok(Self {
            settings: settings.clone(),
            tls: Arc::new(config).into(),
            current,
            idle,
            token,
            local_address,
        })
    }

    /// Tries each member once. One that may have been carried out is made again only if it `is_repeatable`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        (path, body): (&str, &Value),
        is_repeatable: bool,
        patience: Duration,
    ) -> Result<T, Fault> {
        let mut tries = self.settings.endpoints.len();
        loop {
            let at = self.current.load(Relaxed);
            let outcome = match self.call_as_user(at, (path, body), patience).await {
                Err(fault) if fault.is_stale_login() => {
                    *lock(&self.token) = None;
                    self.call_as_user(at, (path, body), patience).await
                }
                outcome => outcome,
            };
            tries -= 1;
            let Err(fault @ (Fault::Unreachable(_) | Fault::Unsure(_))) = outcome else {
                return outcome;
            };
            let next = (at + 1) % self.settings.endpoints.len();
            let _ = self.current.compare_exchange(at, next, Relaxed, Relaxed);
            match fault {
                Fault::Unsure(_) if !is_repeatable => return Err(fault),
                Fault::Unsure(error) | Fault::Unreachable(error) if tries == 0 => {
                    // An etcd that has been restored makes a newer token wait, and does not refuse it.
                    *lock(&self.token) = None;
                    return Err(Fault::Unreachable(error));
                }
                _ => {}
            }
        }
    }

    async fn call_as_user<T: DeserializeOwned>(
        &self,
        at: usize,
        request: (&str, &Value),
        patience: Duration,
    ) -> Result<T, Fault> {
        #[derive(Deserialize)]
        struct Login {
            token: String,
        }
        let has_token = lock(&self.token).is_some();
        if let Some((name, password)) = self.settings.login.as_ref().filter(|_| !has_token) {
            let body = json!({ "name": name, "password": **password });
            // etcd hashes the password slowly on purpose.
            let login = self.exchange(at, ("auth/authenticate", &body), 3 * patience).await;
            let Login { token } = login.map_err(|fault| match fault {
                Fault::Unsure(error) => Fault::Unreachable(error),
                fault => fault,
            })?;
            *lock(&self.token) = Some(token);
        }
        self.exchange(at, request, patience).await
    }

    async fn exchange<T: DeserializeOwned>(
        &self,
        at: usize,
        request: (&str, &Value),
        patience: Duration,
    ) -> Result<T, Fault> {
        let pooled = {
            let mut idle = lock(&self.idle);
            idle.retain(|(own, sender)| *own == at && !sender.is_closed());
            idle.pop_if(|(_, sender)| sender.is_ready())
        };
        let mut sender = match pooled {
            Some((_, sender)) => sender,
            None => self.connect(at).await?,
        };
        let exchange = async {
            let response = sender.send_request(self.request(at, request)?).await?;
            anyhow::Ok(response.into_body().collect().await?.to_bytes())
        };
        let answer = timeout(patience, exchange).await.context("there was no answer").flatten();
        let answer = answer.map_err(Fault::Unsure)?;
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push((at, sender));
        }
        decode(&answer)
    }

    /// On a connection of its own, to the member that was last called.
    pub async fn open(&self, request: (&str, &Value)) -> Result<Lines> {
        let at = self.current.load(Relaxed);
        let mut sender = self.connect(at).await?;
        let response = sender.send_request(self.request(at, request)?).await?;
        Ok(Lines {
            body: response.into_body(),
            unread: Vec::new(),
            heard: Instant::now(),
            member: at,
            _sender: sender,
        })
    }

    pub fn is_using(&self, lines: &Lines) -> bool {
        self.current.load(Relaxed) == lines.member
    }

    fn request(&self, at: usize, (path, body): (&str, &Value)) -> Result<Request<Full<Bytes>>> {
        let mut request = Request::post(format!("/v3/{path}"))
            .header(header::HOST, self.settings.endpoints[at].authority())
            // A member that is cut off from the others then says so, where it would wait.
            .header("grpc-metadata-hasleader", "true");
        if let Some(token) = &*lock(&self.token) {
            request = request.header(header::AUTHORIZATION, token);
        }
        Ok(request.body(body.to_string().into())?)
    }

    async fn connect(&self, at: usize) -> Result<Sender, Fault> {
        let url = &self.settings.endpoints[at];
        let connect = async {
            let stream = TcpStream::connect((url.host(), url.port())).await?;
            let _ = self.local_address.set(stream.local_addr()?.ip().to_canonical());
            let stream = web::secure(stream, url.host(), url.has_tls.then_some(&self.tls)).await?;
            let (sender, connection) = handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            anyhow::Ok(sender)
        };
        let sender =
            timeout(CONNECT_TIMEOUT, connect).await.context("there was no answer").flatten();
        sender.context(url.authority().to_owned()).map_err(Fault::Unreachable)
    }
}

impl Lines {
    /// Dropping the future loses nothing.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut searched = 0;
        loop {
            if let Some(at) = self.unread[searched..].iter().position(|byte| *byte == b'\n') {
                let rest = self.unread.split_off(searched + at + 1);
                return Ok(decode(&std::mem::replace(&mut self.unread, rest))?);
            }
            searched = self.unread.len();
            let frame = self.body.frame().await.context("etcd has closed the stream")??;
            self.heard = Instant::now();
            self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}

/// A stream's messages are wrapped in `result`, and its errors have their text one level down.
fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    let alien = || {
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(160)]);
        let shown = if start.starts_with('{') { "" } else { start.trim() };
        Fault::Refused(format!(
            "the answer is not that of etcd 3.4 or later: {}",
            shown.escape_debug()
        ))
    };
    let mut answer: Value = serde_json::from_slice(bytes).map_err(|_| alien())?;
    if let Some(message) = answer["message"].as_str().or(answer["error"]["message"].as_str()) {
        return Err(Fault::of_message(message));
    }
    let answer = answer.get_mut("result").map(Value::take).unwrap_or(answer);
    serde_json::from_value(answer).map_err(|_| alien())
}
