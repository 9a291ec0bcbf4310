//! What each role holds at the moment.

use super::RoleSample;
use crate::api::{PeerState, Status};

/// Without their rates.
pub fn describe(status: &Status) -> Vec<RoleSample> {
    let mut roles = Vec::new();
    // The first count is that of its peers.
    let mut add = |name: &str, counts: &[(&str, usize)]| {
        let words = counts.iter().map(|(what, count)| format!("{what} {count}"));
        roles.push(RoleSample {
            name: name.to_owned(),
            peers: counts.first().map(|(_, count)| *count),
            summary: Vec::from_iter(words).join(", ").replace('_', " "),
            rates: None,
        });
    };
    if let Some(role) = &status.wireguard {
        let count = |state| role.peers.get(&state).copied().unwrap_or(0);
        let states = PeerState::ALL.into_iter();
        let states = states.filter(|state| *state <= PeerState::Idle || count(*state) > 0);
        add("wireguard", &Vec::from_iter(states.map(|state| (state.label(), count(state)))));
    }
    if let Some(role) = &status.coordinator {
        let nodes = role.nodes.iter().filter(|node| node.alive).count();
        let (clients, waiting) = (("clients", role.registered), ("waiting", role.waiting));
        add("coordinator", &[clients, waiting, ("cohorts", role.cohorts), ("nodes", nodes)]);
    }
    if let Some(role) = status.node.as_ref().filter(|role| role.exit) {
        add("node", &[("sessions", role.sessions), ("cohorts", role.cohorts)]);
    }
    if let Some(role) = status.node.as_ref().filter(|role| role.forwarder) {
        add("forwarder", &[("chains", role.chains)]);
    }
    if let Some(role) = &status.registry {
        add("registry", &[("nodes", role.online)]);
    }
    if let Some(role) = &status.beacon {
        add("beacon", &[("nodes", role.nodes)]);
    }
    if let Some(role) = &status.pilot_node {
        add("pilot", &[("tunnels", role.tunnels), ("streams", role.streams)]);
    }
    if let Some(census) = status.half_tunnel_server.as_ref().map(|role| role.census) {
        add("half_tunnel_server", &[("sessions", census.sessions), ("streams", census.streams)]);
    }
    if let Some(role) = &status.half_tunnel_client {
        let counts = [("sessions", role.connected.into()), ("streams", role.streams)];
        add("half_tunnel_client", &counts);
    }
    if let Some(census) = status.netbore.as_ref().map(|role| role.census) {
        let (tunnels, streams) = (census.active_tunnels as usize, census.streams_open as usize);
        add("netbore", &[("tunnels", tunnels), ("streams", streams)]);
    }
    if let Some(census) = status.aero.as_ref().map(|role| role.census) {
        let tunnels = census.websocket_tunnels + census.webrtc_tunnels;
        let flows = census.nat.tcp_flows + census.nat.udp_flows;
        add("aero", &[("tunnels", tunnels), ("flows", flows)]);
    }
    // The stream layer under several roles, and the port of a forwarder that is no exit.
    for name in status.shards.iter().flat_map(|shard| shard.roles.keys()) {
        if roles.iter().all(|role| role.name != *name) {
            let connections: usize = status.shards.iter().map(|shard| shard.connections).sum();
            let summary = (name == "http").then(|| format!("connections {connections}"));
            let summary = summary.unwrap_or_default();
            roles.push(RoleSample { name: name.clone(), peers: None, summary, rates: None });
        }
    }
    roles
}
