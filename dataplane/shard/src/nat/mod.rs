//! A NAT on a shard, with its sockets.
//!
//! A socket is read only for what its guest can take at that moment, straight into the memory
//! from which it is segmented. So the ring watches one epoll set, and does not read them itself.

mod datagram;
mod sockets;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use penstock_link::RoleCounters;
use penstock_nat::{GuestId, Link, Nat};
use penstock_packet::Ip;
use penstock_primitives::{Instant, source_of};
use penstock_ring::FileId;
use sockets::Sockets;

use crate::egress::Policy;
use crate::shard::Io;

/// End each turn with [`Gateway::poll`], and then flush each guest that its NAT has due.
pub struct Gateway {
    pub nat: Nat,
    sockets: Sockets,
    file: FileId,
    /// The epoll set may have events.
    is_ready: bool,
}

impl Gateway {
    pub fn new(io: &mut Io) -> io::Result<Self> {
        let sockets = Sockets::new(io.commons.clone(), io.waker.clone())?;
        let file = io.ring.watch(sockets.epoll.clone());
        Ok(Self { nat: Nat::new(rand::random()), sockets, file, is_ready: false })
    }

    pub fn set_policy(&mut self, policy: Arc<Policy>) {
        let is_allowed = |kind, to| sockets::check(&policy, kind, to).is_ok();
        self.nat.retain(is_allowed, &mut self.sockets);
        self.sockets.policy = Some(policy);
    }

    pub fn end_flows(&mut self) {
        self.nat.retain(|_, _| false, &mut self.sockets);
    }

    #[inline]
    pub fn handle_readable(&mut self, file: FileId) {
        self.is_ready |= file == self.file;
    }

    #[inline]
    pub fn handle_packet(&mut self, guest: (GuestId, usize), packet: (&[u8], &Ip), now: Instant) {
        self.nat.handle_packet(guest, packet, now, &mut self.sockets);
    }

    /// Guests from one source have one share of the sockets, the memory and the resolver.
    pub fn add_guest(&mut self, guest: GuestId, source: IpAddr) {
        let (sources, at) = (&mut self.sockets.sources, guest.0 as usize);
        sources.resize(sources.len().max(at + 1), source);
        sources[at] = source_of(source);
        self.nat.add_guest(guest, sources[at]);
    }

    pub fn remove_guest(&mut self, guest: GuestId) {
        self.nat.remove_guest(guest, &mut self.sockets);
    }

    #[inline]
    pub fn poll(&mut self, now: Instant) {
        self.is_ready = self.is_ready && self.sockets.poll(&mut self.nat);
        self.sockets.take_answers(&mut self.nat);
        self.nat.handle_timeout(now);
    }

    #[inline]
    pub fn flush(&mut self, guest: GuestId, now: Instant, link: &mut impl Link) -> bool {
        self.nat.flush(guest, now, &mut self.sockets, link)
    }

    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.is_ready.then(Instant::default).or(self.nat.poll_timeout())
    }

    pub fn drops(&self) -> &RoleCounters {
        &self.sockets.drops
    }
}

pub use sockets::drop_reason;
