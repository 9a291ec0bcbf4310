//! A connection that comes in, until it may make a request.

use std::net::IpAddr;
use std::os::fd::OwnedFd;

use penstock_link::DropReason;
use penstock_primitives::Rate;
use penstock_ring::ListenerId;
use penstock_tls::Tls;
use penstock_websocket::proxy;

use super::{ConnId, Event, Framing, Handler, Net, Phase};

const TLS_HANDSHAKE: u8 = 0x16;

impl Net<'_> {
    pub fn handle_accepted(
        &mut self,
        listener: ListenerId,
        socket: OwnedFd,
        handler: &mut impl Handler,
    ) {
        let Some(&address) = self.table.listeners.get(&listener) else { return };
        let (socket, sites) = (std::net::TcpStream::from(socket), self.table.sites.clone());
        let Ok(peer) = socket.peer_addr().map(|peer| peer.ip().to_canonical()) else { return };
        let site = sites.all.get(&address);
        let (owner, framing) = match site.cloned() {
            Some(site) => (None, Framing::ProxyHeader(site, Vec::new())),
            None => (Some(handler.accept(address)), Framing::Bytes),
        };
        let id = self.insert(owner, Phase::Open, framing);
        let stream = self.io.ring.add_tcp(socket.into(), self.table.pool);
        self.set_stream(id, stream);
        self.conn(id).visitor = Some(peer);
        match site {
            _ if self.conn(id).seat.is_none() => {
                self.count(DropReason::TableFull);
                self.end(id);
            }
            None => self.tell(id, Event::Opened { has_protocol: false }, handler),
            Some(_) if sites.visitors.has_proxy_protocol && sites.trusts(peer) => {}
            Some(_) => _ = self.begin_request(id, peer),
        }
    }

    /// False if the connection has been ended.
    fn begin_request(&mut self, id: ConnId, visitor: IpAddr) -> bool {
        let conn = self.conn(id);
        if let Framing::ProxyHeader(site, _) = std::mem::replace(&mut conn.framing, Framing::Bytes)
        {
            (conn.tls, conn.visitor) = (site.acceptor.as_ref().map(Tls::accept), Some(visitor));
            conn.framing = Framing::Request(site, Vec::new());
        }
        let is_seated = self.table.carriers.contains(&visitor) || self.seat(id, visitor, true);
        if !is_seated {
            self.end(id);
        }
        is_seated
    }

    /// A trusted proxy has no limit: its clients are counted once it has named them.
    pub(super) fn seat(&mut self, id: ConnId, visitor: IpAddr, is_new: bool) -> bool {
        let table = &mut *self.table;
        let (most, conn) =
            (table.sites.visitors.connections_per_ip, &mut table.conns[id.0 as usize]);
        if conn.visitor_seat.is_some() || table.sites.trusts(visitor) {
            return true;
        }
        let rate = Rate::new(u64::from(most).div_ceil(10), most.into());
        let is_in_rate = !is_new || table.arrivals.allows(visitor, rate, self.io.now.instant);
        conn.visitor_seat =
            is_in_rate.then(|| self.io.commons.seats.take(Some(visitor), most as usize)).flatten();
        table.counters.count_drops(DropReason::RateLimited, conn.visitor_seat.is_none().into());
        conn.visitor_seat.is_some()
    }

    /// Returns what follows the header, once that is whole.
    pub(super) fn read_proxy_header(&mut self, id: ConnId, bytes: &[u8]) -> Option<Vec<u8>> {
        let conn = &mut self.table.conns[id.0 as usize];
        let Framing::ProxyHeader(_, start) = &mut conn.framing else { return None };
        // A carrier may be in a trusted proxy's range, and begins with TLS all the same.
        if let Some(peer) = conn.visitor.filter(|peer| self.table.carriers.contains(peer))
            && start.is_empty()
            && bytes.first() == Some(&TLS_HANDSHAKE)
        {
            return self.begin_request(id, peer).then(|| bytes.to_vec());
        }
        start.extend_from_slice(bytes);
        let Ok(header) = proxy::parse(start) else {
            self.count(DropReason::BadRequest);
            self.end(id);
            return None;
        };
        let (source, len) = header?;
        let (rest, visitor) = (start.split_off(len), source.or(conn.visitor)?);
        self.begin_request(id, visitor).then_some(rest)
    }
}
