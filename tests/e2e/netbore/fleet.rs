//! Edges that share one etcd, each on a host of its own.

use base64::prelude::{BASE64_STANDARD, Engine};
use penstock_lab::etcd::Etcd;
use serde_json::json;

use super::*;

const APP: &str = "https://app.tunnel.test:8443";
const WEBSOCKET: &str = r#"
import asyncio, ssl, sys, websockets
async def main():
    tls, big = ssl.create_default_context(cafile=sys.argv[1]), bytes(range(256)) * 8192
    url = "wss://app.tunnel.test:8443/socket"
    async with websockets.connect(url, ssl=tls, host="127.0.0.1", max_size=None) as socket:
        await socket.send(big)
        print(await socket.recv(), await socket.recv() == big)
    print(socket.close_code)
asyncio.run(main())
"#;

/// The edges are 192.0.2.2 and on. etcd, the origin and the agents are on the hub between them.
struct Fleet<const N: usize> {
    edges: [Edge; N],
    etcd: Option<Etcd>,
    _origin: Daemon,
    world: World,
}

impl<const N: usize> Fleet<N> {
    fn start(tables: &str) -> Self {
        let mut world = World::without_exit();
        let etcd = Etcd::start(&[(&world.exit.host, "192.0.2.1")]).unwrap();
        let settings = format!("anonymous = true\n{tables}\n{}", etcd.table());
        let edges =
            [(); N].map(|()| Edge::on(Exit { control: None, host: world.neighbour() }, &settings));
        let hub = &world.exit.host;
        std::fs::copy(edges[0].host().path(CA), hub.path("ca.pem")).unwrap();
        sh(hub, "touch hosts; mount --bind hosts /etc/hosts");
        Self { edges, etcd: Some(etcd), _origin: origin(hub), world }
    }

    fn hub(&self) -> &Host {
        &self.world.exit.host
    }

    /// The edges that the API's name leads to on the hub, in order.
    fn point_at(&self, edges: &[usize]) {
        let lines = edges.iter().map(|at| format!("192.0.2.{} control.tunnel.test\n", at + 2));
        std::fs::write(self.hub().path("hosts"), String::from_iter(lines)).unwrap();
    }

    /// As `app`. Returns once every edge knows.
    fn expose(&self, edges: &[usize]) -> Agent {
        self.point_at(edges);
        let mut command = self.hub().command(PENSTOCK);
        command.args(["expose", "8080", "--name", "app", "--ca-file", "ca.pem"]);
        command.args(["--control", "https://control.tunnel.test:8443"]);
        let agent = Agent::start(self.hub(), &mut command);
        self.edges.iter().for_each(Edge::wait_to_serve);
        agent
    }
}

impl Edge {
    #[track_caller]
    fn wait_to_serve(&self) {
        eventually("the tunnel", || self.status(format!("{APP}/request")) == "200");
    }

    fn count(&self, name: &str) -> u64 {
        self.exit.status()["netbore"][name].as_u64().unwrap()
    }

    fn create(&self, name: &str) -> String {
        self.status(format!(r#"-d '{{"requested_name":"{name}"}}' {CONTROL}/tunnels/create"#))
    }

    /// Fails at the first request that does, until the file `go` is there.
    fn watch(&self) -> Daemon {
        let script = format!(
            "until [ -e go ]; do {} -f --fail-early '{APP}/request/[1-5]'; sleep 0.02; done >/dev/null",
            Self::curl()
        );
        self.host().spawn(self.host().command("sh").args(["-ec", &script])).unwrap()
    }
}

#[test]
fn a_viewer_at_another_edge_gets_all_that_it_would_at_the_right_one() {
    let fleet = Fleet::<2>::start("");
    let (agent, [right, wrong]) = (fleet.expose(&[0]), &fleet.edges);
    assert_eq!(wrong.seen(&agent)["headers"]["x-forwarded-for"], VIEWER);
    let (before, connections) = (wrong.count("hops_sent"), "-f -o /dev/null -w '%{num_connects}'");
    assert_eq!(wrong.fetch(format!("{connections} '{APP}/[1-3].js'")), "100");
    assert_eq!((wrong.count("hops_sent"), right.count("hops_sent")), (before + 1, 0));

    let hash = right.fetch(format!("-f {APP}/noise/32 | sha256sum | head -c 64"));
    assert_eq!(
        wrong.fetch(format!("-f {APP}/noise/32 | {} -T - {APP}/sha256", Edge::curl())),
        hash
    );
    let whole = wrong.fetch(format!("--http1.0 --no-alpn -f {APP}/noise/1 -o body; wc -c < body"));
    assert_eq!(whole.trim(), (1 << 20).to_string());
    let cut = wrong.fetch(format!("--http1.0 --no-alpn {APP}/cut || echo ' failed'"));
    assert_eq!(cut, "half failed\n");
    std::fs::write(wrong.host().path("talk.py"), WEBSOCKET).unwrap();
    let talked = wrong.host().run(python(wrong.host(), "talk").arg(CA)).unwrap();
    assert_eq!(talked, "welcome True\n1000\n");

    let forged = "-X POST -H 'Authorization: Bearer guess' -H 'Netbore-Viewer: 203.0.113.7'";
    assert_eq!(right.status(format!("{forged} {CONTROL}/tunnels/hop")), "403");
    assert_contains(&right.exit.metrics(), "penstock_netbore_hops_refused_total 1\n");
    eventually("the hops to end", || wrong.count("hops_open") == 0);
    assert_eq!(wrong.count("hops_sent"), right.count("hops_received"));
    fleet.edges.iter().for_each(|edge| edge.assert_logs_are_discreet(&agent, &[]));
}

#[test]
fn a_name_is_given_once_and_without_etcd_hops_go_on_and_changes_are_refused() {
    let mut fleet = Fleet::<2>::start("");
    for name in ["a", "b", "c", "d", "e"] {
        let mut statuses = std::thread::scope(|scope| {
            let calls = fleet.edges.each_ref().map(|edge| scope.spawn(move || edge.create(name)));
            calls.map(|call| call.join().unwrap())
        });
        statuses.sort();
        assert_eq!(statuses, ["200", "409"], "{name}");
    }
    let agent = fleet.expose(&[0]);
    fleet.edges.iter().for_each(|edge| assert_eq!(edge.count("reserved_names"), 6));

    drop(fleet.etcd.take());
    for edge in &fleet.edges {
        assert_eq!(edge.create("late"), "503");
        edge.seen(&agent);
        assert_eq!(edge.status("https://late.tunnel.test:8443"), "404");
    }

    // A host that has vanished refuses nothing.
    sh(fleet.edges[0].host(), "ip link set eth0 down");
    assert_eq!(fleet.edges[1].status(APP), "502");
}

#[test]
fn a_viewer_behind_a_proxy_keeps_its_address_and_an_edge_in_a_proxys_range_is_heard() {
    let proxies = "trusted_proxies = ['127.0.0.88/32', '192.0.2.3/32']";
    let fleet = Fleet::<2>::start(&format!("[http]\n{proxies}\nproxy_protocol = true"));
    let (_agent, wrong) = (fleet.expose(&[0]), &fleet.edges[1]);
    let proxy = "-f --interface 127.0.0.88 --haproxy-protocol -H 'X-Forwarded-For: 203.0.113.7'";
    let seen: Value = wrong.fetch(format!("{proxy} {APP}/request")).parse().unwrap();
    assert_eq!(seen["headers"]["x-netbore-client-ip"], "203.0.113.7");
    assert_eq!(seen["headers"]["x-forwarded-for"], "203.0.113.7, 127.0.0.88");
    // Its next request may be for another viewer, or another tunnel.
    let connections = format!("{proxy} -o /dev/null -w '%{{num_connects}}' '{APP}/[1-2].js'");
    assert_eq!(wrong.fetch(connections), "11");
}

#[test]
fn hops_are_not_held_to_the_limit_of_one_address() {
    let fleet = Fleet::<2>::start("[http]\nconnections_per_ip = 20");
    let (_agent, wrong) = (fleet.expose(&[0]), &fleet.edges[1]);
    let crowd = |host| {
        format!(
            "{} --interface 127.0.0.{host} -m 40 -Z --parallel-immediate '{APP}/together/30?[1-10]' &",
            Edge::curl()
        )
    };
    let answers = sh(wrong.host(), String::from_iter([101, 102, 103].map(crowd)) + " wait");
    assert_eq!(answers, "met\n".repeat(30));
}

#[test]
fn a_tunnel_outlives_its_edges_control_and_then_its_edge() {
    let mut fleet = Fleet::<2>::start("");
    let agent = fleet.expose(&[0]);
    // The other edge starts afresh, so it knows only what the restarted control announces.
    fleet.edges[1].exit.run("down");
    drop(fleet.edges[0].exit.control.take().inspect(|control| kill_9(control.pid())));
    let [key, range_end] = ["penstock/live/netbore/agent/", "penstock/live/netbore/agent0"]
        .map(|key| BASE64_STANDARD.encode(key));
    let (etcd, rows) =
        (&fleet.etcd.as_ref().unwrap().0[0], json!({"key": key, "range_end": range_end}));
    etcd.call(fleet.hub(), "kv/deleterange", rows.clone(), "").unwrap();
    fleet.edges.iter_mut().for_each(|edge| _ = edge.exit.up());
    let [first, second] = &fleet.edges;
    second.wait_to_serve();
    assert_eq!(
        fleet.etcd.as_ref().unwrap().0[0].call(fleet.hub(), "kv/range", rows, "").unwrap()["count"],
        "1"
    );

    let pids = [first.exit.control.as_ref().unwrap().pid(), first.exit.data_plane_pid()];
    pids.into_iter().for_each(kill_9);
    agent.expect("is lost");
    assert_eq!(second.status(APP), "502");
    assert!(second.count("hops_failed") > 0);
    fleet.point_at(&[0, 1]);
    second.wait_to_serve();
    assert_eq!(second.count("active_tunnels"), 1);
}

#[test]
fn draining_moves_an_agent_to_another_edge_and_no_viewer_fails() {
    let fleet = Fleet::<3>::start("");
    let agent = fleet.expose(&[0]);
    let viewers = fleet.edges.each_ref().map(Edge::watch);
    fleet.point_at(&[0, 1]);
    let [old, new, _] = &fleet.edges;
    let _drain = old.host().spawn(&mut old.exit.command("drain")).unwrap();
    eventually("the agent to move", || old.count("active_tunnels") == 0);
    assert_eq!(new.count("active_tunnels"), 1);
    for (edge, mut viewer) in fleet.edges.iter().zip(viewers) {
        edge.seen(&agent);
        sh(edge.host(), "touch go");
        assert!(viewer.wait().unwrap().success(), "{}", viewer.stderr());
    }
    assert!(!agent.daemon.stderr().contains("lost"), "{}", agent.daemon.stderr());
}

#[test]
fn a_milestone_1_agent_is_reached_from_another_edge_and_leaves_one_that_drains() {
    let fleet = Fleet::<2>::start("");
    fleet.point_at(&[0]);
    let arguments = ["https://control.tunnel.test:8443", "ca.pem", "http://127.0.0.1:8080", "app"];
    let _agent = announced(fleet.hub(), python(fleet.hub(), "netbore.agent").args(arguments));
    let [old, new] = &fleet.edges;
    new.wait_to_serve();
    fleet.point_at(&[1]);
    let _drain = old.host().spawn(&mut old.exit.command("drain")).unwrap();
    eventually("the agent to move", || new.count("active_tunnels") == 1);
    new.wait_to_serve();
}

#[test]
fn no_carried_viewer_fails_when_either_edge_is_upgraded() {
    let fleet = Fleet::<2>::start("");
    let (agent, [right, wrong]) = (fleet.expose(&[0]), &fleet.edges);
    let mut viewer = wrong.watch();
    for edge in [right, wrong] {
        edge.exit.upgrade("");
        edge.exit.wait_until_drained();
        wrong.seen(&agent);
    }
    sh(wrong.host(), "touch go");
    assert!(viewer.wait().unwrap().success(), "{}", viewer.stderr());
}

#[test]
fn the_edge_of_an_agent_that_came_while_etcd_was_down_is_recorded_afterwards() {
    let mut fleet = Fleet::<2>::start("");
    let _agent = fleet.expose(&[0]);
    let key = json!({ "key": BASE64_STANDARD.encode("penstock/netbore/tunnel/app") });
    let is_at = |fleet: &Fleet<2>, edge: &str| {
        let rows = fleet.etcd.as_ref().unwrap().0[0].call(fleet.hub(), "kv/range", key.clone(), "");
        let row = rows
            .ok()
            .and_then(|rows| BASE64_STANDARD.decode(rows["kvs"][0]["value"].as_str()?).ok());
        row.is_some_and(|row| {
            serde_json::from_slice::<Value>(&row).unwrap()["served_by"][0] == edge
        })
    };
    eventually("the first edge", || is_at(&fleet, "192.0.2.2"));

    fleet.etcd.as_mut().unwrap().0[0].daemon = None;
    fleet.point_at(&[1]);
    fleet.edges[0].exit.run("down");
    eventually("the agent", || fleet.edges[1].exit.log().contains("an agent has connected"));
    fleet.etcd.as_mut().unwrap().0[0].start(&fleet.world.exit.host).unwrap();
    eventually("the second edge", || is_at(&fleet, "192.0.2.3"));
}
