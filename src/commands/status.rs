use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use penstock_control::api::{
    AeroStatus, Appliance, BeaconStatus, CoordinatorStatus, FleetStatus, HalfTunnelClientStatus,
    HalfTunnelServerStatus, NetboreStatus, NodeStatus, PeerRequest, PeerStatus, PilotNodeStatus,
    RegistryStatus, Status, WireGuardStatus,
};
use penstock_control::config::ExitEgress;
use serde::Serialize;

use super::peer;
use crate::output;

/// More would push the rest off the screen; `peer list` and `--json` have them all.
const MAX_PEER_ROWS: usize = 20;

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    status: Status,
    peers: Vec<PeerStatus>,
}

pub fn show(config: Option<&Path>, json: bool) -> Result<()> {
    let appliance = Appliance::find(config)?;
    let mut report =
        Report { status: appliance.status()?, peers: appliance.peers(PeerRequest::List)?.0 };
    if json {
        return output::print_json(&report);
    }
    report.peers.sort_by_key(|peer| peer.state);
    let (shown, hidden) = report.peers.split_at(report.peers.len().min(MAX_PEER_ROWS));
    let more = (!hidden.is_empty())
        .then(|| format!("and {} more; see `penstock peer list`\n", hidden.len()));
    let peers = peer::table(shown) + &more.unwrap_or_default();
    let status = &report.status;
    let parts = [
        Some(summary(status)),
        status.fleet.as_ref().map(fleet),
        status.wireguard.as_ref().map(|role| wireguard(role) + "\n" + &peers),
        status.coordinator.as_ref().map(coordinator),
        status.node.as_ref().map(node),
        status.registry.as_ref().map(registry),
        status.beacon.as_ref().map(beacon),
        status.pilot_node.as_ref().map(pilot_node),
        status.half_tunnel_server.as_ref().map(half_tunnel_server),
        status.half_tunnel_client.as_ref().map(half_tunnel_client),
        status.netbore.as_ref().map(netbore),
        status.aero.as_ref().map(aero),
        status.has_data_plane().then(|| shards(status)),
    ];
    output::print(parts.into_iter().flatten().collect::<Vec<_>>().join("\n"))
}

fn section(heading: String, rows: impl IntoIterator<Item = (&'static str, String)>) -> String {
    rows.into_iter()
        .fold(heading + "\n", |text, (name, value)| format!("{text}  {name:12}{value}\n"))
}

fn fleet(fleet: &FleetStatus) -> String {
    let leaders = fleet
        .leaders
        .iter()
        .map(|(role, leader)| format!("{role}: {}", leader.as_deref().unwrap_or("none")));
    let leaders = Some(Vec::from_iter(leaders).join(", ")).filter(|text| !text.is_empty());
    let rows = [
        ("etcd", fleet.error.clone().unwrap_or("answering".into())),
        ("members", fleet.members.to_string()),
    ];
    section(
        format!("fleet member at {}", fleet.address),
        rows.into_iter().chain(leaders.map(|text| ("leaders", text))),
    )
}

fn summary(status: &Status) -> String {
    let data_plane = status.data_plane_pid.map_or("restarting".into(), |pid| format!("pid {pid}"));
    let data_plane =
        ("data plane", format!("{data_plane}, restarts: {}", status.data_plane_restarts));
    let rows = [
        ("config", status.config.as_ref().map_or("none".into(), |path| path.display().to_string())),
        ("state", status.state_dir.display().to_string()),
        ("control", format!("pid {}", status.control_pid)),
    ];
    let heading =
        format!("penstock {}, up for {}", status.version, output::span(status.uptime_seconds));
    let leaving = ("drain", "work is being moved away".into());
    let draining = ("upgrade", "the old data plane is draining its streams".into());
    let more = [
        status.has_data_plane().then_some(data_plane),
        status.draining.then_some(draining),
        status.leaving.then_some(leaving),
    ];
    section(heading, rows.into_iter().chain(more.into_iter().flatten()))
}

fn wireguard(role: &WireGuardStatus) -> String {
    let counts = role.peers.iter().filter(|(_, count)| **count > 0);
    let addresses = list(role.addresses.iter().map(ToString::to_string));
    let [egress, place] = match (role.egress, role.nat.unwrap_or_default()) {
        (ExitEgress::Kernel, _) => [
            ("egress", "kernel".into()),
            ("interface", format!("{} ({addresses})", role.interface)),
        ],
        (ExitEgress::UserSpace, nat) => [
            ("egress", format!("user-space; flows: {} TCP, {} UDP", nat.tcp_flows, nat.udp_flows)),
            ("addresses", addresses),
        ],
    };
    let rows = [
        ("public key", role.public_key.to_string()),
        egress,
        place,
        (
            "peers",
            list(
                counts.map(|(state, count)| format!("{count} {}", state.label().replace('_', " "))),
            ),
        ),
    ];
    section(format!("wireguard on {}", role.listen), rows)
}

fn roles(exit: bool, forwarder: bool) -> String {
    list(
        [("exit", exit), ("forwarder", forwarder)]
            .into_iter()
            .filter(|role| role.1)
            .map(|role| role.0.into()),
    )
}

fn coordinator(role: &CoordinatorStatus) -> String {
    let mode = if role.development { ", open to anyone for development" } else { "" };
    let rows = [
        ("key", role.key.map(|key| key.to_string()).unwrap_or_default()),
        (
            "clients",
            format!(
                "{} registered, {} waiting for a floor of {}",
                role.registered, role.waiting, role.floor
            ),
        ),
        ("cohorts", format!("{} live, with {} members", role.cohorts, role.members)),
        ("refused", counts(role.refusals.iter().map(|(code, count)| (code.label(), *count)))),
    ];
    let listen = role.listen.map(|address| address.to_string()).unwrap_or_default();
    let heading = format!(
        "bibeam coordinator on {listen}{mode}{}",
        if role.ready { "" } else { "; its store is FAILING" }
    );
    let nodes = role.nodes.iter().map(|node| {
        [
            node.address.to_string(),
            roles(node.exit, node.forwarder),
            node.region.clone(),
            (if node.alive { "connected" } else { "away" }).into(),
            node.identity.map_or("-".into(), |key| key.to_string()),
        ]
    });
    let nodes = match role.nodes.is_empty() {
        true => "There are no nodes; add one with `penstock invite --node`.\n".to_owned(),
        false => output::table(["NODE", "ROLES", "REGION", "STATE", "IDENTITY"], nodes),
    };
    section(heading, rows) + "\n" + &nodes
}

fn node(role: &NodeStatus) -> String {
    let links = role.coordinators.iter().map(|link| {
        let state = if link.connected {
            "connected"
        } else {
            link.error.as_deref().unwrap_or("connecting")
        };
        ("coordinator", format!("{} {state}", link.url))
    });
    let rows = [
        ("identity", role.identity.to_string()),
        (
            "carrying",
            format!(
                "sessions: {}, cohorts: {}, chains: {}",
                role.sessions, role.cohorts, role.chains
            ),
        ),
        ("refused", counts(role.refusals.iter().map(|(reason, count)| (reason.as_str(), *count)))),
    ];
    let listen = role.listen.map(|address| address.to_string()).unwrap_or_default();
    section(format!("bibeam {} on {listen}", roles(role.exit, role.forwarder)), links.chain(rows))
}

fn registry(role: &RegistryStatus) -> String {
    let heading = format!(
        "pilot registry on {}{}",
        role.listen,
        if role.ready { "" } else { "; its store is FAILING" }
    );
    section(
        heading,
        [
            ("nodes", format!("{} online", role.online)),
            ("requests", format!("{} answered, {} refused", role.answered, role.refused)),
        ],
    )
}

fn beacon(role: &BeaconStatus) -> String {
    let rows = [
        ("nodes", role.nodes.to_string()),
        ("peers", list(role.peers.iter().map(ToString::to_string))),
    ];
    section(format!("pilot beacon on {}", role.listen), rows)
}

fn pilot_node(role: &PilotNodeStatus) -> String {
    let visibility = if role.public { "public" } else { "private" };
    let names = role.address.iter().chain(&role.hostname).cloned().chain([visibility.into()]);
    let standing =
        role.error.as_deref().unwrap_or(if role.registered { "registered" } else { "registering" });
    let rows = [
        ("address", list(names)),
        ("public key", role.public_key.to_string()),
        ("registry", format!("{}, {standing}", role.registry)),
        ("socket", role.socket.display().to_string()),
        (
            "carrying",
            format!(
                "tunnels: {} ({} relayed), streams: {}, drivers: {}",
                role.tunnels, role.relayed, role.streams, role.drivers
            ),
        ),
    ];
    section(format!("pilot node on {}", role.listen), rows)
}

fn half_tunnel_server(role: &HalfTunnelServerStatus) -> String {
    let (census, mode) = (role.census, if role.open { ", open to anyone" } else { "" });
    let sessions = format!(
        "{} ({} with Penstock's client, {} encrypted, {} short of a leg)",
        census.sessions, census.extended, census.sealed, census.unpaired
    );
    section(
        format!("half-tunnel server on {} and {}{mode}", role.upstream, role.downstream),
        [("sessions", sessions), ("streams", census.streams.to_string())],
    )
}

fn half_tunnel_client(role: &HalfTunnelClientStatus) -> String {
    let session = match (role.connected, role.extended) {
        (true, true) => format!(
            "resumable, {}, {} legs",
            if role.encrypted { "encrypted" } else { "not encrypted" },
            role.legs
        ),
        (true, false) => "without extensions".into(),
        _ => role.error.clone().unwrap_or("connecting".into()),
    };
    let rows = [
        ("session", session),
        ("socks5", list(role.socks5.iter().map(ToString::to_string))),
        ("forwards", role.forwards.to_string()),
        ("streams", role.streams.to_string()),
    ];
    section(format!("half-tunnel client of {} and {}", role.upstream, role.downstream), rows)
}

fn netbore(role: &NetboreStatus) -> String {
    let (census, mode) = (role.census, if role.anonymous { ", open to anyone" } else { "" });
    let streams = format!(
        "{} open, {} closed, {} failed; viewers waiting: {}",
        census.streams_open, census.streams_closed, census.stream_errors, census.viewers_waiting
    );
    let rows = [
        ("domain", role.domain.clone()),
        ("tunnels", format!("{} active, {} reserved", census.active_tunnels, role.reserved_names)),
        ("streams", streams),
    ];
    let key_set = role.key_set.as_ref().map(|set| {
        let failure = set.error.as_ref().map(|error| format!("; the last fetch FAILED: {error}"));
        ("key set", format!("keys: {}{}", set.keys, failure.unwrap_or_default()))
    });
    let failing = if role.ready { "" } else { "; its store is FAILING" };
    let heading = format!("netbore edge on {}{mode}{failing}", role.listen);
    section(heading, rows.into_iter().chain(key_set))
}

fn aero(role: &AeroStatus) -> String {
    let (census, mode) = (role.census, if role.open { ", open to anyone" } else { "" });
    let rows = [
        ("auth", role.auth.clone()),
        ("webrtc", list(role.webrtc.iter().map(ToString::to_string))),
        (
            "tunnels",
            format!("{} WebSocket, {} WebRTC", census.websocket_tunnels, census.webrtc_tunnels),
        ),
        ("flows", format!("{} TCP, {} UDP", census.nat.tcp_flows, census.nat.udp_flows)),
    ];
    section(format!("aero on {}{mode}", role.listen), rows)
}

fn counts<'a>(counts: impl Iterator<Item = (&'a str, u64)>) -> String {
    list(counts.filter(|(_, count)| *count > 0).map(|(name, count)| format!("{count} {name}")))
}

fn shards(status: &Status) -> String {
    let (mut rows, mut drops) = (Vec::new(), BTreeMap::<_, u64>::new());
    for (number, shard) in status.shards.iter().enumerate() {
        for (name, role) in &shard.roles {
            rows.push([
                number.to_string(),
                shard.core.map_or("any".into(), |core| core.to_string()),
                name.clone(),
                output::bytes(role.received_bytes),
                output::bytes(role.sent_bytes),
                role.handshakes.to_string(),
                role.drops.values().sum::<u64>().to_string(),
            ]);
            role.drops
                .iter()
                .for_each(|(reason, n)| *drops.entry(reason.as_str()).or_default() += n);
        }
    }
    let table =
        output::table(["SHARD", "CORE", "ROLE", "RECEIVED", "SENT", "HANDSHAKES", "DROPS"], rows);
    let cipher = status.cipher.as_deref().unwrap_or("unknown");
    let sandbox = status.sandbox.map_or("unknown".into(), |report| report.to_string());
    format!("{table}\ncipher: {cipher}\nsandbox: {sandbox}\ndrops: {}\n", counts(drops.into_iter()))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.reduce(|list, item| format!("{list}, {item}")).unwrap_or("none".into())
}
