//! What `status`, `top` and the admin port are told.

use std::collections::BTreeMap;
use std::time::Instant;

use super::Appliance;
use crate::api::{BeaconStatus, PeerState, Status, WireGuardStatus};
use crate::live::Busiest;

impl Appliance {
    pub(super) fn status(&mut self) -> Status {
        self.supervisor.refresh_activity();
        let counters = self.supervisor.counters().unwrap_or_default();
        let (mut peers, unix) =
            (BTreeMap::from(PeerState::ALL.map(|state| (state, 0))), penstock_ring::now().unix);
        for known in
            self.supervisor.state().peers.values().filter(|known| known.0.membership.is_none())
        {
            *peers.entry(PeerState::of(&known.0, &known.1, unix)).or_default() += 1;
        }
        let wireguard = &self.config.wireguard;
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            config: self.config.path.clone(),
            state_dir: self.config.state_dir.clone(),
            uptime_seconds: self.started.elapsed().as_secs(),
            control_pid: std::process::id(),
            data_plane_pid: self.supervisor.pid(),
            data_plane_restarts: self.supervisor.restarts,
            roles: self.config.roles().into_iter().map(String::from).collect(),
            coordinator: self.coordinator.as_ref().map(|coordinator| coordinator.status()),
            node: self.node.as_ref().map(|node| node.status(self.supervisor.state())),
            wireguard: self.egress.map(|egress| WireGuardStatus {
                egress,
                nat: counters
                    .shards
                    .iter()
                    .filter_map(|shard| shard.exit_nat)
                    .reduce(|sum, one| sum + one),
                interface: wireguard.interface.clone(),
                listen: wireguard.listen,
                public_key: self.book.private_key.public_key(),
                addresses: wireguard.addresses.clone(),
                peers,
            }),
            registry: self.registry.as_ref().map(|registry| registry.status()),
            beacon: self.config.beacon.as_ref().map(|beacon| BeaconStatus {
                listen: beacon.listen,
                peers: self.supervisor.state().beacon.peers.clone(),
                nodes: counters.shards.iter().map(|shard| shard.beacon_nodes).max().unwrap_or(0),
            }),
            pilot_node: self.pilot_node.as_ref().map(|node| {
                node.status(
                    counters.shards.iter().fold(Default::default(), |sum, shard| shard.pilot + sum),
                )
            }),
            half_tunnel_server: self.half_tunnel_server_status(&counters),
            half_tunnel_client: self.half_tunnel_client_status(&counters),
            netbore: self.netbore.as_ref().map(|netbore| netbore.status(&counters)),
            aero: self.aero_status(&counters),
            dns: counters.dns,
            cipher: counters.cipher,
            sandbox: counters.sandbox,
            draining: counters.is_draining,
            leaving: self.membership.is_leaving,
            fleet: self.fleet_status(),
            shards: counters.shards.into_iter().map(Into::into).collect(),
        }
    }

    /// Of its own peers: a cohort's members have no names, and are not singled out.
    pub(super) fn busiest(&mut self) -> &Busiest {
        self.supervisor.refresh_activity();
        let peers = self.supervisor.state().peers.iter();
        let totals = peers
            .filter(|(_, known)| known.0.membership.is_none())
            .map(|(key, known)| (*key, [known.1.received_bytes, known.1.sent_bytes]));
        self.watch.read(totals, self.book.names(), Instant::now())
    }
}
