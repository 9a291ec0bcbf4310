//! What every public TCP listener shares: its socket, and limits on each source.

mod deputy;
mod http;
pub mod json_api;
mod limiter;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use deputy::Deputy;
pub use http::{Bounds, serve_once_each};
pub use limiter::Limiter;
pub use penstock_primitives::source_of;
use penstock_primitives::{Seat, Seats};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::runtime::once_free;
use crate::store::Fleet;

/// Who is at the other end. Its connection counts until the last copy is dropped.
#[derive(Clone)]
pub struct Visitor {
    pub address: IpAddr,
    _seat: Arc<Seat>,
}

/// `[::]` takes IPv4 too.
pub fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let kept = crate::upgrade::listeners::on_port(address).map(Socket::from);
    let socket = kept.map_or_else(|| once_free(|| open(address, Type::STREAM)), Ok)?;
    socket.set_tcp_nodelay(true)?;
    socket.listen(i32::MAX)?;
    TcpListener::from_std(socket.into())
}

pub struct Door {
    listener: TcpListener,
    seats: Seats,
    most_per_source: usize,
    fleet: Option<Fleet>,
    /// Connections from members, until it is known whom they are for.
    introductions: JoinSet<Option<(TcpStream, IpAddr)>>,
}

impl Door {
    /// A source is an IPv4 address or an IPv6 /64.
    pub fn new(listener: TcpListener, most_per_source: usize) -> Self {
        let (seats, fleet, introductions) = Default::default();
        Self { listener, seats, most_per_source, fleet, introductions }
    }

    /// It also takes visitors from that fleet's [`Deputy`]s.
    pub fn within(self, fleet: Option<&Fleet>) -> Self {
        Self { fleet: fleet.cloned(), ..self }
    }

    /// Connections over their source's limit are closed.
    pub async fn next(&mut self) -> (TcpStream, Visitor) {
        loop {
            let (stream, address) = tokio::select! {
                Some(introduced) = self.introductions.join_next() => match introduced {
                    Ok(Some(visitor)) => visitor,
                    _ => continue,
                },
                accepted = self.listener.accept() => {
                    let Ok((stream, remote)) = accepted else {
                        // Out of files, most likely.
                        tokio::time::sleep(Duration::from_millis(100)).await;
                        continue;
                    };
                    let address = remote.ip().to_canonical();
                    if let Some(fleet) = self.fleet.as_ref().filter(|fleet| fleet.has_member_at(address)) {
                        self.introductions.spawn(deputy::hear_introduction(stream, address, fleet.clone()));
                        continue;
                    }
                    (stream, address)
                }
            };
            if let Some(seat) = self.seats.take(Some(address), self.most_per_source) {
                return (stream, Visitor { address, _seat: Arc::new(seat) });
            }
        }
    }
}
