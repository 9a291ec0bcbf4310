//! TCP and TLS in front of the routes, with the limits on connections; and STUN beside them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use penstock_bibeam::stun;
use socket2::Type;
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::runtime::once_free;
use crate::visitors::json_api::{self, READ_TIMEOUT};
use crate::visitors::{Door, Limiter, Visitor, open, source_of};

/// Connections that are not event sockets. More wait in the kernel's queue.
const MAX_REQUESTS: usize = 8192;
/// A whole cohort returns at once, and taking more of it than this together only costs memory.
/// A connection counts for this long, so that slow and held ones cannot keep others out.
const MAX_FRESH: usize = 384;
const FRESH_FOR: Duration = Duration::from_secs(2);
/// Of both kinds, from one IPv4 address or IPv6 /64.
pub const MAX_PER_SOURCE: usize = 256;
/// Ends a connection whose client has stopped reading.
const LIFETIME: Duration = Duration::from_secs(120);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

pub fn bind_stun(address: SocketAddr) -> io::Result<UdpSocket> {
    UdpSocket::from_std(once_free(|| open(address, Type::DGRAM))?.into())
}

/// Dropping the future ends the connections too, but for the event sockets.
pub async fn serve(mut door: Door, tls: TlsAcceptor, routes: Router) {
    let slots = Arc::new(Semaphore::new(MAX_REQUESTS));
    let (fresh, mut connections) = (Arc::new(Semaphore::new(MAX_FRESH)), JoinSet::new());
    while let (Ok(slot), Ok(fresh_slot)) =
        (slots.clone().acquire_owned().await, fresh.clone().acquire_owned().await)
    {
        let (stream, visitor) = door.next().await;
        while connections.try_join_next().is_some() {}
        // Idle connections must not take the places of those that have something to ask.
        let keep_alive = slots.available_permits() > MAX_REQUESTS / 2;
        let mut conversation =
            Box::pin(converse(stream, tls.clone(), routes.clone(), visitor, keep_alive));
        connections.spawn(async move {
            if timeout(FRESH_FOR, &mut conversation).await.is_err() {
                drop(fresh_slot);
                conversation.await;
            }
            drop(slot);
        });
    }
}

async fn converse(
    stream: TcpStream,
    tls: TlsAcceptor,
    routes: Router,
    visitor: Visitor,
    keep_alive: bool,
) -> Option<()> {
    let stream = timeout(READ_TIMEOUT, tls.accept(stream)).await.ok()?.ok()?;
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request| {
        request.extensions_mut().insert(visitor.clone());
        routes.call(request)
    });
    let connection = json_api::server(keep_alive).serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection.with_upgrades());
    if timeout(LIFETIME / 2, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME / 2, connection).await;
    }
    Some(())
}

pub async fn serve_stun(socket: UdpSocket, per_minute: u32) {
    let (mut datagram, limiter, mut swept) =
        ([0; 576], Limiter::new(per_minute), penstock_ring::now().instant);
    loop {
        let Ok((len, from)) = socket.recv_from(&mut datagram).await else { continue };
        let now = penstock_ring::now().instant;
        if now.since(swept) >= SWEEP_EVERY {
            limiter.sweep(now);
            swept = now;
        }
        if let Some(answer) = stun::respond(&datagram[..len], from)
            && limiter.check(source_of(from.ip()), now).is_ok()
        {
            let _ = socket.send_to(&answer, from).await;
        }
    }
}
