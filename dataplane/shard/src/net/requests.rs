//! The head of each request on a connection, and which service takes it.

use std::borrow::Cow;

use penstock_link::DropReason;
use penstock_link::web::Service;
use penstock_websocket::http::{MAX_HEAD_LEN, Refusal, Request};
use penstock_websocket::proxy::{self, Visitor};
use penstock_websocket::{Decoder, Role};

use super::closing::Ending;
use super::limits::KEEP_ALIVE;
use super::sites::Site;
use super::{ConnId, Connection, Event, Framing, Handler, Net, Phase, Taken};

impl Connection {
    pub(super) fn is_between_requests(&self) -> bool {
        self.site.is_some()
            && matches!(&self.framing, Framing::Request(_, start) if start.is_empty())
    }
}

impl Net<'_> {
    /// Returns what is still to be read, once a service has taken the request.
    pub(super) fn read_request(
        &mut self,
        id: ConnId,
        bytes: &[u8],
        handler: &mut impl Handler,
    ) -> Option<Vec<u8>> {
        let Framing::Request(site, start) = &mut self.conn(id).framing else { return None };
        let head = if start.is_empty() {
            Cow::Borrowed(bytes)
        } else {
            start.extend_from_slice(bytes);
            // A head ends with a line's end, so a trickle of bytes is not parsed again for each.
            if !(bytes.is_empty() || bytes.contains(&b'\n') || start.len() > MAX_HEAD_LEN) {
                return None;
            }
            Cow::Owned(std::mem::take(start))
        };
        let site = site.clone();
        let answer = Request::parse(&head).and_then(|request| {
            let answer = |(request, len)| Ok((self.answer(id, &site, &request, handler)?, len));
            request.map(answer).transpose()
        });
        let (taken, len) = match answer {
            Ok(Some(answer)) => answer,
            Ok(None) => {
                self.conn(id).framing = Framing::Request(site, head.into_owned());
                return None;
            }
            Err(refusal) => {
                self.refuse(id, refusal);
                return None;
            }
        };
        let conn = self.conn(id);
        let used = match taken {
            Taken::Upgrade(upgrade) => {
                let decoder = Decoder::new(Role::Server, upgrade.max_message_len);
                (conn.framing, conn.owner) =
                    (Framing::WebSocket(Role::Server, decoder), Some(upgrade.owner));
                conn.max_message_len = upgrade.max_message_len;
                self.table.counters.handshakes += 1;
                self.tell(id, Event::Opened { has_protocol: upgrade.protocol.is_some() }, handler);
                len
            }
            Taken::Served => {
                (conn.framing, conn.site) = (Framing::Bytes, Some(site));
                conn.deadline.take_if(|_| matches!(conn.phase, Phase::Open));
                len
            }
            taken @ (Taken::Timed | Taken::Passed) => {
                conn.framing = Framing::Bytes;
                if matches!(taken, Taken::Timed) { len } else { 0 }
            }
            Taken::Carried(visitor) => {
                (conn.carried, conn.visitor_seat) = (Some(Box::new(visitor)), None);
                len
            }
            Taken::Elsewhere(shard) => {
                self.move_to(id, shard);
                0
            }
        };
        (used < head.len()).then(|| head[used..].to_vec())
    }

    fn answer(
        &mut self,
        id: ConnId,
        site: &Site,
        request: &Request<'_>,
        handler: &mut impl Handler,
    ) -> Result<Taken, Refusal> {
        let service = site.route(request.host(), request.path());
        let visitor = match &self.conn(id).carried {
            Some(visitor) => **visitor,
            None => self.identify(id, request, service == Some(Service::NetboreHop))?,
        };
        let service = service.ok_or(Refusal { status: 404, text: "not found" })?;
        let taken = handler.take(self, id, service, request, visitor)?;
        if let Taken::Upgrade(upgrade) = &taken {
            self.write(id, &request.accept(upgrade.protocol.as_deref())?);
        }
        Ok(taken)
    }

    /// A preface takes no seat, since it is either refused or not its sender's own.
    #[inline]
    fn identify(
        &mut self,
        id: ConnId,
        request: &Request<'_>,
        is_preface: bool,
    ) -> Result<Visitor, Refusal> {
        let (peer, sites) = (self.conn(id).visitor.expect("it has come in"), &self.table.sites);
        let proxy = sites.trusts(peer).then_some(peer);
        let forwarded = |peer| {
            proxy::client(request, &sites.visitors.forwarded_header, peer, |hop| sites.trusts(hop))
        };
        let visitor = Visitor { address: proxy.map_or(peer, forwarded), proxy };
        // A proxy's next request may be another client's.
        let is_next = proxy.is_some() && self.conn(id).visitor_seat.take().is_some();
        if !is_preface && !self.seat(id, visitor.address, !is_next) {
            return Err(Refusal { status: 429, text: "too many connections from this address" });
        }
        Ok(visitor)
    }

    #[inline]
    pub fn is_carried(&self, id: ConnId) -> bool {
        self.table.conns[id.0 as usize].carried.is_some()
    }

    /// Before the request that is being taken.
    pub fn has_been_served(&self, id: ConnId) -> bool {
        self.table.conns[id.0 as usize].site.is_some()
    }

    fn refuse(&mut self, id: ConnId, refusal: Refusal) {
        match refusal.status {
            401 | 403 => self.count(DropReason::Unauthorized),
            429 => {}
            503 => self.count(DropReason::TableFull),
            _ => self.count(DropReason::BadRequest),
        }
        self.write(id, &refusal.response());
        self.close(id, Ending::Orderly);
    }

    /// A connection that has been served waits for its next request, which starts with `input`.
    /// No event follows.
    pub fn release(&mut self, id: ConnId, mut input: Vec<u8>) {
        input.shrink_to_fit();
        self.table.pipelined.extend((!input.is_empty()).then_some(id));
        let conn = self.conn(id);
        let site = conn.site.clone().expect("it has been served");
        (conn.owner, conn.framing) = (None, Framing::Request(site, input));
        self.allow(id, KEEP_ALIVE);
    }

    #[inline]
    pub(super) fn read_pipelined(&mut self, handler: &mut impl Handler) {
        while let Some(id) = self.table.pipelined.pop() {
            let conn = self.table.conns.get(id.0 as usize);
            if conn.is_some_and(|conn| matches!(conn.framing, Framing::Request(..))) {
                self.handle_plaintext(id, &mut [], handler);
            }
        }
    }
}
