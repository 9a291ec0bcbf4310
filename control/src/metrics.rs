//! `/metrics`. docs/metrics.md describes each one; labels never hold a user's text or address.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::TypedMetric;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::{Metric, Registry};

use crate::api::{CoordinatorStatus, NetboreStatus, NodeStatus, RoleStatus, ShardStatus, Status};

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
    let mut registry = Registry::with_prefix("penstock");
    let shards = || {
        status
            .shards
            .iter()
            .enumerate()
            .map(|(number, shard)| (vec![("shard", number.to_string())], shard))
    };
    let roles = || {
        shards().flat_map(|(labels, shard)| {
            shard.roles.iter().map(move |(name, role)| {
                ([vec![("role", name.clone())], labels.clone()].concat(), role)
            })
        })
    };
    for (name, help, read) in PER_ROLE {
        counter(&mut registry, name, help, roles().map(|(labels, role)| (labels, read(role))));
    }
    let drops = roles().flat_map(|(labels, role)| {
        role.drops.iter().map(move |(reason, packets)| {
            ([labels.clone(), vec![("reason", reason.clone())]].concat(), *packets)
        })
    });
    counter(&mut registry, "drops", "Dropped packets", drops);
    for (name, help, read) in PER_SHARD {
        counter(&mut registry, name, help, shards().map(|(labels, shard)| (labels, read(shard))));
    }
    let dns = [
        ("answered", status.dns.answered),
        ("failed", status.dns.failed),
        ("refused", status.dns.refused),
        ("blocked", status.dns.blocked),
    ];
    counter(
        &mut registry,
        "dns_queries",
        "Clients' DNS queries",
        dns.map(|(outcome, n)| (vec![("outcome", outcome.into())], n)),
    );

    counter(
        &mut registry,
        "data_plane_restarts",
        "Restarts of the data plane by this control",
        [(Vec::new(), status.data_plane_restarts)],
    );
    gauge(
        &mut registry,
        "ready",
        "Whether every role serves",
        [(Vec::new(), status.is_ready().into())],
    );
    if status.has_data_plane() {
        gauge(
            &mut registry,
            "data_plane_up",
            "Whether the data plane is running",
            [(Vec::new(), status.data_plane_pid.is_some().into())],
        );
    }
    if let Some(fleet) = &status.fleet {
        let is_up = fleet.error.is_none();
        gauge(&mut registry, "fleet_etcd_up", "Whether etcd answers", [(Vec::new(), is_up.into())]);
        gauge(
            &mut registry,
            "fleet_members",
            "Running members",
            [(Vec::new(), fleet.members as _)],
        );
        let leads = fleet.leaders.iter().map(|(role, leader)| {
            (vec![("role", role.clone())], (leader.as_deref() == Some("here")).into())
        });
        gauge(&mut registry, "fleet_leader", "Whether this member leads the role", leads);
    }
    if let Some(sandbox) = &status.sandbox {
        let layers =
            sandbox.layers().map(|(name, is_on)| (vec![("layer", name.into())], is_on.into()));
        gauge(&mut registry, "sandbox", "Whether a layer of the sandbox is in force", layers);
        let refused = [(Vec::new(), sandbox.refused_calls)];
        counter(
            &mut registry,
            "sandbox_refusals",
            "System calls that the sandbox refused",
            refused,
        );
    }
    let peers =
        status.wireguard.iter().flat_map(|wireguard| &wireguard.peers).map(|(state, count)| {
            (vec![("role", "wireguard".into()), ("state", state.label().into())], *count)
        });
    gauge(&mut registry, "peers", "Configured peers", peers);
    if let Some(coordinator) = &status.coordinator {
        describe_coordinator(registry.sub_registry_with_prefix("coordinator"), coordinator);
    }
    if let Some(beacon) = &status.beacon {
        gauge(
            &mut registry,
            "beacon_nodes",
            "Pilot nodes that the beacon knows",
            [(Vec::new(), beacon.nodes)],
        );
    }
    if let Some(pilot) = &status.registry {
        gauge(
            &mut registry,
            "registry_online",
            "Pilot nodes heard from lately",
            [(Vec::new(), pilot.online)],
        );
        let outcomes = [("answered", pilot.answered), ("refused", pilot.refused)];
        counter(
            &mut registry,
            "registry_requests",
            "Requests to the registry",
            outcomes.map(|(outcome, count)| (vec![("outcome", outcome.into())], count)),
        );
    }
    if let Some(node) = &status.pilot_node {
        let registry = registry.sub_registry_with_prefix("pilot");
        let routes = [("direct", node.tunnels - node.relayed), ("relay", node.relayed)];
        gauge(
            registry,
            "tunnels",
            "The node's tunnels",
            routes.map(|(route, count)| (vec![("route", route.into())], count)),
        );
        for (name, help, value) in [
            ("registered", "Whether the node's registry has it", node.registered.into()),
            ("streams", "Open streams", node.streams),
            ("drivers", "Connections to the driver socket", node.drivers),
        ] {
            gauge(registry, name, help, [(Vec::new(), value)]);
        }
    }
    describe_streams(&mut registry, status);
    describe_nats(&mut registry, status);
    if let Some(netbore) = &status.netbore {
        describe_netbore(registry.sub_registry_with_prefix("netbore"), netbore);
    }
    if let Some(node) = &status.node {
        describe_node(registry.sub_registry_with_prefix("node"), node);
    }

    let mut text = String::new();
    encode(&mut text, &registry).expect("writing to a string cannot fail");
    text
}

fn describe_streams(registry: &mut Registry, status: &Status) {
    if !status.shards.iter().any(|shard| shard.roles.contains_key("http")) {
        return;
    }
    let shards = || {
        status
            .shards
            .iter()
            .enumerate()
            .map(|(number, shard)| (vec![("shard", number.to_string())], shard))
    };
    let http = registry.sub_registry_with_prefix("http");
    gauge(
        http,
        "connections",
        "TCP connections on the shards",
        shards().map(|(labels, shard)| (labels, shard.connections)),
    );
    counter(
        http,
        "zero_copy_sends",
        "Sends that the kernel did not copy",
        shards().map(|(labels, shard)| (labels, shard.zero_copy_sends)),
    );
    let server = status
        .half_tunnel_server
        .as_ref()
        .map(|server| ("half_tunnel_server", server.census.sessions, server.census.streams));
    let client = status
        .half_tunnel_client
        .as_ref()
        .map(|client| ("half_tunnel_client", client.connected.into(), client.streams));
    let ends = || {
        server
            .into_iter()
            .chain(client)
            .map(|(role, sessions, streams)| (vec![("role", role.into())], role, sessions, streams))
    };
    let resumes = |role| {
        status
            .shards
            .iter()
            .filter_map(|shard| shard.roles.get(role))
            .map(|role| role.resumes)
            .sum()
    };
    let registry = registry.sub_registry_with_prefix("half_tunnel");
    gauge(
        registry,
        "sessions",
        "Sessions",
        ends().map(|(labels, _, sessions, _)| (labels, sessions)),
    );
    gauge(registry, "streams", "Streams", ends().map(|(labels, .., streams)| (labels, streams)));
    counter(
        registry,
        "resumes",
        "Legs that took the place of a lost one",
        ends().map(|(labels, role, ..)| (labels, resumes(role))),
    );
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
        let tunnels =
            tunnels.map(|(transport, count)| (vec![("transport", transport.into())], count));
        gauge(registry, "aero_tunnels", "Aero's tunnels", tunnels);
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
        gauge(registry, name, help, [(Vec::new(), value)]);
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
        counter(registry, name, help, [(Vec::new(), value)]);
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
        gauge(registry, name, help, [(Vec::new(), value)]);
    }
    let alive = || status.nodes.iter().filter(|node| node.alive);
    let nodes = [
        ("exit", alive().filter(|node| node.exit).count()),
        ("forwarder", alive().filter(|node| node.forwarder).count()),
    ];
    gauge(
        registry,
        "nodes",
        "Connected nodes",
        nodes.map(|(role, count)| (vec![("role", role.into())], count)),
    );
    let refusals =
        status.refusals.iter().map(|(code, count)| (vec![("code", code.label().into())], *count));
    counter(registry, "refusals", "Refused requests", refusals);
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
        gauge(registry, name, help, [(Vec::new(), value)]);
    }
    counter(registry, "rotations", "Cohort rotations", [(Vec::new(), status.rotations)]);
    counter(
        registry,
        "reconnects",
        "Links to a coordinator made after a failure",
        [(Vec::new(), status.reconnects)],
    );
    let refusals =
        status.refusals.iter().map(|(reason, count)| (vec![("reason", reason.clone())], *count));
    counter(registry, "refusals", "Refused grants and leases", refusals);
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
    samples: impl IntoIterator<Item = (Labels, usize)>,
) {
    register(registry, name, help, samples, |gauge: &Gauge, value| gauge.set(value as i64));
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
