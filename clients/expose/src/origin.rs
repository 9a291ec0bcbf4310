//! Connections to the origin, whose address no request has a say in.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use penstock_control::config::agent::Origin;
use penstock_control::{tls, web};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use crate::{Journal, Options};

const ADDRESS_TIMEOUT: Duration = Duration::from_secs(8);
const DIAL_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_IDLE: usize = 1024;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Below any common keep-alive timeout, so that the origin is not closing it as we send.
const SURELY_OPEN: Duration = Duration::from_secs(1);

pub type Socket = Box<dyn web::Stream>;
pub type Dial = Pin<Box<dyn Future<Output = io::Result<Socket>> + Send>>;

pub struct Pool {
    origin: Origin,
    tls: Option<TlsConnector>,
    /// The Host of a request that has none.
    pub authority: String,
    pub host_header: Option<String>,
    /// The newest is last.
    idle: Vec<(Socket, Instant)>,
    is_down: bool,
}

impl Pool {
    pub fn new(options: &Options) -> Self {
        Self {
            origin: options.origin.clone(),
            tls: options.origin.has_tls.then(|| tls::connector(options.trust.clone())),
            authority: options.origin.authority(),
            host_header: options.host_header.clone(),
            idle: Vec::new(),
            is_down: false,
        }
    }

    /// A request that cannot be sent twice gets only one that was just in use.
    pub fn take(&mut self, is_repeatable: bool, now: Instant) -> Option<Socket> {
        let fits = |(_, since): &mut (Socket, Instant)| is_repeatable || now < *since + SURELY_OPEN;
        while let Some((mut socket, _)) = self.idle.pop_if(fits) {
            if is_quiet(&mut socket) {
                return Some(socket);
            }
        }
        None
    }

    pub fn put(&mut self, socket: Socket, now: Instant) {
        if self.idle.len() == MAX_IDLE {
            self.idle.remove(0);
        }
        self.idle.push((socket, now));
    }

    pub fn sweep(&mut self, now: Instant) {
        self.idle.retain_mut(|(socket, since)| now < *since + IDLE_TIMEOUT && is_quiet(socket));
    }

    pub fn dial(&self) -> Dial {
        let (Origin { host, port, .. }, tls) = (self.origin.clone(), self.tls.clone());
        let dial =
            async move { web::secure(connect(&host, port).await?, &host, tls.as_ref()).await };
        Box::pin(async { timeout(DIAL_TIMEOUT, dial).await? })
    }

    /// Only a change is told.
    pub fn report(&mut self, error: Option<&io::Error>, journal: &Journal) {
        if std::mem::replace(&mut self.is_down, error.is_some()) == error.is_some() {
            return;
        }
        let origin = &self.origin;
        let Some(error) = error else {
            return journal.note(&format!("The origin {origin} is answering again."));
        };
        let cause = match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            Some(error) => penstock_tls::Error::from(error.clone()).to_string(),
            None if error.kind() == ErrorKind::ConnectionRefused => {
                "connection refused; is it running, and on that port?".to_owned()
            }
            None => error.to_string(),
        };
        journal
            .note(&format!("The origin {origin} cannot be reached, so viewers get 502: {cause}"));
    }
}

/// It has neither closed nor spoken out of turn. This costs no system call if so.
fn is_quiet(socket: &mut Socket) -> bool {
    let mut cx = Context::from_waker(Waker::noop());
    Pin::new(socket).poll_read(&mut cx, &mut ReadBuf::new(&mut [0])).is_pending()
}

/// `localhost` is both loopback addresses whatever the hosts file says, as servers bind either.
pub async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok(match host {
        "localhost" => vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()],
        _ => Vec::from_iter(lookup_host((host, port)).await?),
    })
}

async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    connect_any(&resolve(host, port).await?).await
}

/// It fails as the first did: a later one may only be of a family that this host lacks.
pub async fn connect_any(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    let mut first = None;
    for address in addresses {
        let connected = timeout(ADDRESS_TIMEOUT, TcpStream::connect(address)).await;
        match connected.unwrap_or(Err(ErrorKind::TimedOut.into())) {
            Ok(socket) => return socket.set_nodelay(true).map(|()| socket),
            Err(error) => first = first.or(Some(error)),
        }
    }
    Err(first.unwrap_or(ErrorKind::NotFound.into()))
}
