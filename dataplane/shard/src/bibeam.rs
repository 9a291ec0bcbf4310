//! BiBeam on a shard: sorts what arrives on the UDP port, and forwards relay frames.

use penstock_bibeam::wire::Kind;
use penstock_bibeam::{Chain, Chains, Id, Refusal, Route};
use penstock_link::{DropReason, Role, RoleCounters, ShardCounters};
use penstock_primitives::{Path, Tag};
use penstock_ring::Buffer;

use crate::relay::Run;
use crate::shard::Io;
use crate::wireguard;

pub enum Order {
    Chain(Id, Option<Chain>),
    Forwarder(bool),
}

#[derive(Default)]
pub struct Service {
    chains: Chains,
    counters: RoleCounters,
    /// Without that role, what is refused here is WireGuard's to count.
    is_forwarder: bool,
}

impl Service {
    /// One batch can hold frames of several chains, and bare WireGuard among them.
    pub fn handle_datagrams(
        &mut self,
        mut buffer: Buffer,
        stride: usize,
        path: Path,
        wireguard: &mut wireguard::Service,
        io: &mut Io,
    ) {
        let mut start = 0;
        while start < buffer.len() {
            let (kind, len) = Kind::leading_run(&buffer[start..], stride);
            let (range, packets) = (start..start + len, len.div_ceil(stride.max(1)) as u64);
            let origin = buffer.origin().after(start);
            start += len;
            let (route, tag) = match kind {
                Kind::WireGuard => (Ok(Route::WireGuard), None),
                Kind::Relay(id) => (
                    self.chains.route(id, path.remote, io.now.unix).map_err(reason),
                    Some(id.into()),
                ),
                Kind::Other => (Err(DropReason::Malformed), None),
            };
            let counters = &mut self.counters;
            let (remote, counted_packets, counted_bytes) = match route {
                Ok(Route::Upstream(to)) => {
                    (to, &mut counters.received_packets, &mut counters.received_bytes)
                }
                Ok(Route::Downstream(to)) => {
                    (to, &mut counters.sent_packets, &mut counters.sent_bytes)
                }
                Ok(Route::WireGuard) => {
                    let path = Path { tag, ..path };
                    wireguard.handle_datagrams(&mut buffer[range], Some(origin), stride, path, io);
                    continue;
                }
                Err(reason) => {
                    let counters =
                        if self.is_forwarder { counters } else { wireguard.counters_mut() };
                    counters.count_drops(reason, packets);
                    continue;
                }
            };
            *counted_packets += packets;
            *counted_bytes += len as u64;
            // Both ends know us by the one address that the coordinator gave them.
            let local = path.local.filter(|local| local.is_ipv4() == remote.is_ipv4());
            if let Some((socket, Tag(id))) = wireguard.socket().zip(tag) {
                let (path, flow) = (Path { local, ..Path::to(remote) }, u128::from_ne_bytes(id));
                io.relay.push(
                    Run { socket, path, flow, origin, len, stride, skip: 0 },
                    &mut io.pace,
                    &mut io.ring,
                );
            }
        }
    }

    pub fn obey(&mut self, order: &Order) {
        match *order {
            Order::Chain(id, Some(chain)) => self.chains.set(id, chain),
            Order::Chain(id, None) => self.chains.remove(id),
            Order::Forwarder(is_on) => self.is_forwarder = is_on,
        }
    }

    pub fn count(&self, counters: &mut ShardCounters) {
        counters.roles.extend(self.is_forwarder.then(|| (Role::Forwarder, self.counters.clone())));
    }
}

fn reason(refusal: Refusal) -> DropReason {
    match refusal {
        Refusal::UnknownChain => DropReason::UnknownChain,
        Refusal::SourceMismatch => DropReason::SourceMismatch,
        Refusal::ExpiredLease => DropReason::ExpiredLease,
    }
}
