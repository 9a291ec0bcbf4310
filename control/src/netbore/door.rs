//! The way by which the shards pass the API's connections, with TLS taken off.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::response::IntoResponse;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use penstock_primitives::Seats;
use penstock_sandbox::hatch;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Interest};
use tokio::net::{UnixDatagram, UnixStream};
use tokio::sync::watch;
use tokio::time::timeout;

use super::refusal::Refusal;
use super::routes::{self, Api};
use crate::runtime::Task;
use crate::visitors::json_api::{self, READ_TIMEOUT};

/// Beyond this a connection is closed. One over its source's share is told to try again.
const MAX_CONNECTIONS: usize = 8192;
const MAX_PER_SOURCE: usize = 1024;
const MAX_PROXY_LINE_LEN: u64 = 107;
/// Ends a connection whose client has stopped reading.
const LIFETIME: Duration = Duration::from_secs(60);
/// Closing on a request that is still coming could cost its sender the answer.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGER_LEN: u64 = 1 << 20;

#[derive(Clone)]
struct Door {
    api: watch::Receiver<Arc<Api>>,
    routes: Router,
    seats: Seats,
}

/// Serves control's end of a [`hatch`].
pub fn open(ours: OwnedFd, api: watch::Receiver<Arc<Api>>) -> io::Result<Task> {
    rustix::io::ioctl_fionbio(&ours, true)?;
    let door = Door { api, routes: routes::router(), seats: Seats::default() };
    Ok(Task::spawn(door.serve(UnixDatagram::from_std(ours.into())?)))
}

impl Door {
    async fn serve(self, ours: UnixDatagram) {
        let adopt = |stream: std::os::unix::net::UnixStream| {
            stream.set_nonblocking(true).and_then(|()| UnixStream::from_std(stream)).ok()
        };
        loop {
            match ours.async_io(Interest::READABLE, || hatch::accept(&ours)).await {
                Ok(stream) => {
                    if let Some(stream) = stream.and_then(adopt) {
                        tokio::spawn(timeout(LIFETIME, self.clone().converse(stream)));
                    }
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn converse(self, stream: UnixStream) -> Option<()> {
        let _place = self.seats.take(None, MAX_CONNECTIONS)?;
        let mut stream = BufReader::with_capacity(1 << 10, stream);
        let visitor = timeout(READ_TIMEOUT, read_proxy_line(&mut stream)).await.ok()??;
        let seat = self.seats.take(Some(visitor), MAX_PER_SOURCE);
        let routes = match seat {
            Some(_) => self.routes,
            None => Router::new().fallback(async || Refusal::BUSY.into_response()),
        };
        let routes = TowerToHyperService::new(routes);
        let service = service_fn(|mut request| {
            request.extensions_mut().insert((self.api.borrow().clone(), visitor));
            routes.call(request)
        });
        let _ = json_api::server(false).serve_connection(TokioIo::new(&mut stream), service).await;
        let (mut rest, mut sink) = (stream.take(MAX_LINGER_LEN), tokio::io::sink());
        timeout(LINGER, tokio::io::copy(&mut rest, &mut sink)).await.ok().map(drop)
    }
}

async fn read_proxy_line(stream: &mut BufReader<UnixStream>) -> Option<IpAddr> {
    let mut line = String::new();
    stream.take(MAX_PROXY_LINE_LEN).read_line(&mut line).await.ok()?;
    line.strip_prefix("PROXY ")?.strip_suffix("\r\n")?.split(' ').nth(1)?.parse().ok()
}
