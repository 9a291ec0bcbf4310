//! What control reads, gathered from every shard.

use std::sync::Arc;

use penstock_link::{Counters, DropReason, Resource, Role};
use penstock_netbore::Standing;
use penstock_ring::udp;

use super::{Process, heir};

impl Process {
    /// Only one shard knows each name.
    pub(super) fn standings(&self, names: Vec<String>) -> Vec<Option<Standing>> {
        let (names, now) = (Arc::<[String]>::from(names), penstock_ring::now().instant);
        let parts = self.shards.each(move |shard| {
            Vec::from_iter(names.iter().map(|name| shard.web.edge().standing(name, now)))
        });
        let merge =
            |all: Vec<_>, part| std::iter::zip(all, part).map(|(a, b)| Option::or(a, b)).collect();
        parts.into_iter().reduce(merge).unwrap_or_default()
    }

    pub(super) fn counters(&self) -> Counters {
        let mut shards = self.shards.each(|shard| shard.counters());
        for (resource, owner) in [
            (Resource::WireGuardSockets, Role::WireGuard),
            (Resource::BeaconSockets, Role::Beacon),
            (Resource::NodeSockets, Role::Pilot),
            (Resource::WebRtcSockets, Role::Aero),
        ] {
            for (position, socket) in self.files.get(&resource).into_iter().flatten().enumerate() {
                let roles = &mut shards[position % self.shards.count()].roles;
                for (_, counters) in roles.iter_mut().filter(|(role, _)| *role == owner) {
                    counters.count_drops(
                        DropReason::SocketOverflow,
                        udp::overflows(socket).unwrap_or(0),
                    );
                }
            }
        }
        let (cipher, sandbox) = (Some(self.cipher.name().into()), Some(self.sandbox.refreshed()));
        let is_draining = self.forebear.as_ref().is_some_and(heir::Forebear::is_running);
        Counters { shards, dns: self.dns.counters(), cipher, sandbox, is_draining }
    }
}
