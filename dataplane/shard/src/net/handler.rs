//! What a service is asked and told about its connections.

use std::borrow::Cow;
use std::io;
use std::net::SocketAddr;

use penstock_link::DropReason;
use penstock_link::web::Service;
use penstock_websocket::http::{Refusal, Rejection, Request};
use penstock_websocket::proxy::Visitor;

use super::{ConnId, Net};
use crate::web::Owner;

pub trait Handler {
    /// A connection to an address that is no site's.
    fn accept(&mut self, address: SocketAddr) -> Owner;
    /// A request that has a route.
    fn take(
        &mut self,
        net: &mut Net<'_>,
        conn: ConnId,
        service: Service,
        request: &Request<'_>,
        visitor: Visitor,
    ) -> Result<Taken, Refusal>;
    fn handle(&mut self, net: &mut Net<'_>, conn: ConnId, owner: &Owner, event: Event<'_>);
}

pub enum Taken {
    Upgrade(Upgrade),
    /// It has been assigned an owner, or closed. What follows the head comes as data, with no
    /// deadline, until the owner closes or [releases](Net::release) it.
    Served,
    /// The same, but the owner has set a deadline, and will close it.
    Timed,
    /// The same again, but the head comes as data too.
    Passed,
    /// That shard is to be asked.
    Elsewhere(u8),
    /// It was a preface. The requests that follow are this visitor's, whose carrier limits it.
    Carried(Visitor),
}

pub struct Upgrade {
    pub owner: Owner,
    pub protocol: Option<Cow<'static, str>>,
    pub max_message_len: usize,
}

pub enum Event<'a> {
    /// It has been accepted, or has connected; a WebSocket has been upgraded.
    Opened {
        has_protocol: bool,
    },
    Data(&'a [u8]),
    Binary(&'a mut [u8]),
    Text(&'a str),
    /// Its backlog has shrunk.
    Sent,
    /// Without WebSocket, the other end has no more to send.
    Finished,
    Closed(Fault),
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the other end closed it")]
    Closed,
    #[error("the other end broke WebSocket's rules")]
    Violation,
    #[error("it timed out")]
    TimedOut,
    #[error("the name did not resolve")]
    Unresolved,
    #[error("the egress policy forbids it")]
    Denied(DropReason),
    #[error("there are too many connections; raise the open file limit")]
    Full,
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Tls(penstock_tls::Error),
    #[error(transparent)]
    Rejected(Rejection),
}
