//! `/metrics`. docs/metrics.md describes each one; labels never hold a user's text or address.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::TypedMetric;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::{Metric, Registry};

use crate::api::{
    CoordinatorStatus, FleetStatus, NetboreStatus, NodeStatus, PilotNodeStatus, RegistryStatus,
    RoleStatus, ShardStatus, Status,
};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;
type Column<T> = (&'static str, &'static str, fn(&T) -> u64);

const PER_SHARD: [Column<ShardStatus>; 3] = [
    ("ring_submissions", "Calls into io_uring", |shard| shard.submissions),
    ("shard_allocations", "Heap allocations while handling packets and timers", |shard| {
        shard.allocations
    }),
    ("segmentation_fallbacks", "Segmented sends repeated datagram by datagram", |shard| {
        shard.segmentation_fallbacks
    }),
];

const PER_ROLE: [Column<RoleStatus>; 7] = [
    ("received_packets", "Packets carried from peers", |role| role.received_packets),
    ("received_bytes", "Bytes of packets carried from peers", |role| role.received_bytes),
    ("sent_packets", "Packets carried to peers", |role| role.sent_packets),
    ("sent_bytes", "Bytes of packets carried to peers", |role| role.sent_bytes),
    ("handshakes", "Completed handshakes", |role| role.handshakes),
    ("cookie_replies", "Cookie replies sent under load", |role| role.cookie_replies),
    ("handovers", "Datagrams and frames passed to another shard", |role| role.handed_over),
];

pub fn render(status: &Status) -> String {
    let mut root = Registry::with_prefix("penstock");
    describe_shards(&mut root, status);
    describe_processes(&mut root, status);
    if let Some(fleet) = &status.fleet {
        describe_fleet(root.sub_registry_with_prefix("fleet"), fleet);
    }
    let peers =
        status.wireguard.iter().flat_map(|wireguard| &wireguard.peers).map(|(state, count)| {
            (vec![("role", "wireguard".into()), ("state", state.label().into())], *count)
        });
    gauge(&mut root, "peers", "Configured peers", peers);
    if let Some(coordinator) = &status.coordinator {
        describe_coordinator(root.sub_registry_with_prefix("coordinator"), coordinator);
    }
    if let Some(beacon) = &status.beacon {
        gauge(&mut root, "beacon_nodes", "Pilot nodes that the beacon knows", one(beacon.nodes));
    }
    if let Some(registry) = &status.registry {
        describe_registry(root.sub_registry_with_prefix("registry"), registry);
    }
    if let Some(node) = &status.pilot_node {
        describe_pilot_node(root.sub_registry_with_prefix("pilot"), node);
    }
    if status.shards.iter().any(|shard| shard.roles.contains_key("http")) {
        describe_http(root.sub_registry_with_prefix("http"), status);
        describe_half_tunnel(root.sub_registry_with_prefix("half_tunnel"), status);
    }
    describe_nats(&mut root, status);
    if let Some(netbore) = &status.netbore {
        describe_netbore(root.sub_registry_with_prefix("netbore"), netbore);
    }
    if let Some(node) = &status.node {
        describe_node(root.sub_registry_with_prefix("node"), node);
    }

    let mut text = String::new();
    encode(&mut text, &root).expect("writing to a string cannot fail");
    text
}

fn describe_shards(registry: &mut Registry, status: &Status) {
    let roles = || {
        by("shard", status.shards.iter().enumerate()).flat_map(|(labels, shard)| {
            by("role", &shard.roles).map(move |(own, role)| ([own, labels.clone()].concat(), role))
        })
    };
    for (name, help, read) in PER_ROLE {
        counter(registry, name, help, roles().map(|(labels, role)| (labels, read(role))));
    }
    let drops = roles().flat_map(|(labels, role)| {
        by("reason", &role.drops).map(move |(own, count)| ([labels.clone(), own].concat(), *count))
    });
    counter(registry, "drops", "Dropped packets", drops);
    for (name, help, read) in PER_SHARD {
        counter(registry, name, help, by_shard(status, read));
    }
    let dns = [
        ("answered", status.dns.answered),
        ("failed", status.dns.failed),
        ("refused", status.dns.refused),
        ("blocked", status.dns.blocked),
    ];
    counter(registry, "dns_queries", "Clients' DNS queries", by("outcome", dns));
}

fn describe_processes(registry: &mut Registry, status: &Status) {
    let restarts = one(status.data_plane_restarts);
    counter(
        registry,
        "data_plane_restarts",
        "Restarts of the data plane by this control",
        restarts,
    );
    gauge(registry, "ready", "Whether every role serves", one(status.is_ready()));
    if status.has_data_plane() {
        let is_up = status.data_plane_pid.is_some();
        gauge(registry, "data_plane_up", "Whether the data plane is running", one(is_up));
    }
    if let Some(sandbox) = &status.sandbox {
        let (layers, refused) = (by("layer", sandbox.layers()), one(sandbox.refused_calls));
        gauge(registry, "sandbox", "Whether a layer of the sandbox is in force", layers);
        counter(registry, "sandbox_refusals", "System calls that the sandbox refused", refused);
    }
}

fn describe_fleet(registry: &mut Registry, status: &FleetStatus) {
    gauge(registry, "etcd_up", "Whether etcd answers", one(status.error.is_none()));
    gauge(registry, "members", "Running members", one(status.members));
    let leads = status.leaders.iter().map(|(role, at)| (role, at.as_deref() == Some("here")));
    gauge(registry, "leader", "Whether this member leads the role", by("role", leads));
}

fn describe_registry(registry: &mut Registry, status: &RegistryStatus) {
    gauge(registry, "online", "Pilot nodes heard from lately", one(status.online));
    let outcomes = [("answered", status.answered), ("refused", status.refused)];
    counter(registry, "requests", "Requests to the registry", by("outcome", outcomes));
}

fn describe_pilot_node(registry: &mut Registry, status: &PilotNodeStatus) {
    let routes = [("direct", status.tunnels - status.relayed), ("relay", status.relayed)];
    gauge(registry, "tunnels", "The node's tunnels", by("route", routes));
    gauge(registry, "registered", "Whether the node's registry has it", one(status.registered));
    gauge(registry, "streams", "Open streams", one(status.streams));
    gauge(registry, "drivers", "Connections to the driver socket", one(status.drivers));
}

fn describe_http(registry: &mut Registry, status: &Status) {
    let connections = by_shard(status, |shard| shard.connections);
    gauge(registry, "connections", "TCP connections on the shards", connections);
    let sends = by_shard(status, |shard| shard.zero_copy_sends);
    counter(registry, "zero_copy_sends", "Sends that the kernel did not copy", sends);
}

fn describe_half_tunnel(registry: &mut Registry, status: &Status) {
    let (mut sessions, mut streams, mut resumes) = (Vec::new(), Vec::new(), Vec::new());
    let mut add = |role: &'static str, own_sessions: usize, own_streams: usize| {
        let counters = status.shards.iter().filter_map(|shard| shard.roles.get(role));
        sessions.push((role, own_sessions));
        streams.push((role, own_streams));
        resumes.push((role, counters.map(|role| role.resumes).sum()));
    };
    if let Some(server) = &status.half_tunnel_server {
        add("half_tunnel_server", server.census.sessions, server.census.streams);
    }
    if let Some(client) = &status.half_tunnel_client {
        add("half_tunnel_client", client.connected.into(), client.streams);
    }
    gauge(registry, "sessions", "Sessions", by("role", sessions));
    gauge(registry, "streams", "Streams", by("role", streams));
    counter(registry, "resumes", "Legs that took the place of a lost one", by("role", resumes));
}

fn describe_nats(registry: &mut Registry, status: &Status) {
    let (exit, aero) = (status.wireguard.as_ref().and_then(|role| role.nat), status.aero.as_ref());
    let nats = [("wireguard", exit), ("aero", aero.map(|role| role.census.nat))];
    let nats =
        || nats.into_iter().filter_map(|(role, nat)| Some((("role", role.to_owned()), nat?)));
    if nats().next().is_some() {
        let flows = nats().flat_map(|(role, nat)| {
            [("tcp", nat.tcp_flows), ("udp", nat.udp_flows)]
                .map(|(protocol, count)| (vec![role.clone(), ("protocol", protocol.into())], count))
        });
        gauge(registry, "nat_flows", "Flows through the user-space NAT", flows);
        let buffered = nats().map(|(role, nat)| (vec![role], nat.buffered_bytes));
        gauge(registry, "nat_buffered_bytes", "Memory that its streams hold", buffered);
    }
    if let Some(census) = aero.map(|role| role.census) {
        let tunnels = [("websocket", census.websocket_tunnels), ("webrtc", census.webrtc_tunnels)];

        gauge(registry, "aero_tunnels", "Aero's tunnels", by("transport", tunnels));
    }
}

fn describe_netbore(registry: &mut Registry, status: &NetboreStatus) {
    let census = status.census;
    for (name, help, value) in [
        ("active_tunnels", "Tunnels with an agent", census.active_tunnels as usize),
        ("reserved_names", "Tunnels that were created, in any state", status.reserved_names),
        ("streams_open", "Requests that are being relayed", census.streams_open as usize),
        ("viewers_waiting", "Requests that wait to be relayed", census.viewers_waiting as usize),
        ("hops_open", "Viewers that are being carried to other edges", census.hops_open as usize),
    ] {
        gauge(registry, name, help, one(value));
    }
    for (name, help, value) in [
        ("connections", "Agents' handshakes that succeeded", census.connections),
        ("streams_closed", "Streams that have ended", census.streams_closed),
        ("stream_errors", "Streams that failed", census.stream_errors),
        ("unknown_signatures", "Tokens that no known key had signed", census.unknown_signatures),
        ("hops_sent", "Viewers that were carried to other edges", census.hops_sent),
        ("hops_failed", "Hops that the other edge did not answer", census.hops_failed),
        ("hops_received", "Viewers that other edges carried here", census.hops_received),
        ("hops_refused", "Hops that lacked the fleet's token", census.hops_refused),
    ] {
        counter(registry, name, help, one(value));
    }
}

fn describe_coordinator(registry: &mut Registry, status: &CoordinatorStatus) {
    for (name, help, value) in [
        ("registered", "Registered clients", status.registered),
        ("waiting", "Clients waiting for a cohort to fill", status.waiting),
        ("cohorts", "Live cohorts", status.cohorts),
        ("members", "Members of live cohorts", status.members),
        ("event_sockets", "Open event sockets", status.event_sockets),
    ] {
        gauge(registry, name, help, one(value));
    }
    let alive = || status.nodes.iter().filter(|node| node.alive);
    let nodes = [
        ("exit", alive().filter(|node| node.exit).count()),
        ("forwarder", alive().filter(|node| node.forwarder).count()),
    ];
    gauge(registry, "nodes", "Connected nodes", by("role", nodes));
    let refusals = status.refusals.iter().map(|(code, count)| (code.label(), *count));
    counter(registry, "refusals", "Refused requests", by("code", refusals));
}

fn describe_node(registry: &mut Registry, status: &NodeStatus) {
    for (name, help, value) in [
        (
            "coordinators",
            "Coordinators that it is connected to",
            status.coordinators.iter().filter(|link| link.connected).count(),
        ),
        ("cohorts", "Cohorts that it has sessions of", status.cohorts),
        ("sessions", "Unexpired grants in force", status.sessions),
        ("chains", "Unexpired leases", status.chains),
    ] {
        gauge(registry, name, help, one(value));
    }
    counter(registry, "rotations", "Cohort rotations", one(status.rotations));
    counter(
        registry,
        "reconnects",
        "Links to a coordinator made after a failure",
        one(status.reconnects),
    );
    let refusals = status.refusals.iter().map(|(reason, count)| (reason, *count));
    counter(registry, "refusals", "Refused grants and leases", by("reason", refusals));
}

fn one<V>(value: V) -> [(Labels, V); 1] {
    [(Vec::new(), value)]
}

fn by<V>(
    label: &'static str,
    samples: impl IntoIterator<Item = (impl ToString, V)>,
) -> impl Iterator<Item = (Labels, V)> {
    samples.into_iter().map(move |(name, value)| (vec![(label, name.to_string())], value))
}

fn by_shard<V>(status: &Status, read: fn(&ShardStatus) -> V) -> impl Iterator<Item = (Labels, V)> {
    by("shard", status.shards.iter().map(read).enumerate())
}

fn counter(
    registry: &mut Registry,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, u64)>,
) {
    register(registry, name, help, samples, |counter: &Counter, value| counter.inc_by(value));
}

fn gauge(
    registry: &mut Registry,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, impl Into<usize>)>,
) {
    register(registry, name, help, samples, |gauge: &Gauge, value| gauge.set(value.into() as i64));
}

/// A sample without labels stands alone, since a family would give it empty braces.
fn register<M: Metric + TypedMetric + Default, V, R>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, V)>,
    set: impl Fn(&M, V) -> R,
) {
    let family = Family::<Labels, M>::default();
    for (labels, value) in samples {
        if labels.is_empty() {
            let metric = M::default();
            set(&metric, value);
            return registry.register(name, help, metric);
        }
        set(&family.get_or_create(&labels), value);
    }
    registry.register(name, help, family);
}
