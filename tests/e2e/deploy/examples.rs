//! Each example runs as it stands, carries traffic, and keeps strangers out.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::process::Stdio;

use penstock_lab::aero::Guest;
use penstock_lab::{Daemon, PATIENCE, pilot};
use serde_json::Value;
use tungstenite::ClientRequestBuilder;

use super::*;

const FLOOR: usize = 30;

fn copy(exit: &Exit, example: &str) {
    exit.write_config(std::fs::read_to_string(format!("{DEPLOY}/examples/{example}")).unwrap());
}

#[track_caller]
fn start(host: &Host, arguments: &str, words: &str) -> Daemon {
    let mut daemon = host.spawn(&mut penstock(host, arguments)).unwrap();
    daemon
        .wait_until(words, |daemon| (daemon.stdout() + &daemon.stderr()).contains(words))
        .unwrap();
    daemon
}

/// Fills a cohort. Its last member, who joins with `arguments`, reaches the target from the address
/// that is returned.
fn carry_for_a_cohort(
    world: &mut World,
    prepare: impl Fn(&Host),
    arguments: &str,
) -> std::net::IpAddr {
    let link = world.exit.run(&format!("invite --uses {FLOOR}"));
    let hosts = Vec::from_iter((0..FLOOR).map(|_| world.neighbour()).inspect(prepare));
    let join = |host: &Host| {
        host.spawn(&mut penstock(host, &format!("join {link} --write wg0.conf --renew"))).unwrap()
    };
    let _others = Vec::from_iter(hosts[1..].iter().map(join));
    let _last = start(&hosts[0], &format!("join {link} {arguments}"), "Connected");
    traffic::tcp(&hosts[0], &world.target, PUBLIC_TARGET, 1 << 20)
}

#[test]
fn the_exit_carries_a_client_to_the_internet_only() {
    let mut world = world();
    copy(&world.exit, "exit.toml");
    assert_eq!(world.exit.up().stdout(), "");
    let file = world.exit.run("peer add phone");
    let client = assert_carries(&mut world, &file);
    for refused in [(ip(TARGET), 80), (ip(PUBLIC_TARGET), 25)] {
        assert!(traffic::connect(&client, &world.target, refused.into()).is_err());
    }
}

#[test]
fn the_cohort_carries_a_member_through_its_forwarder() {
    let mut world = world();
    // The nodes and clients find the coordinator at its only address.
    sh(&world.exit.host, "ip address flush dev wan; ip link set wan master lan");
    copy(&world.exit, "cohort/coordinator.toml");
    world.exit.up();
    let [exit, forwarder] = ["cohort/exit.toml", "cohort/forwarder.toml"].map(|example| {
        let mut node = Exit { control: None, host: world.neighbour() };
        copy(&node, example);
        assert_contains(&node.refusal("up"), "coordinator.link");
        std::fs::write(node.host.path("coordinator.link"), world.exit.run("invite --node"))
            .unwrap();
        node.up();
        node.wait_until_ready();
        node
    });
    sh(&exit.host, "ip address add 203.0.114.3/24 dev eth0");

    assert_eq!(carry_for_a_cohort(&mut world, |_| (), "--hops 1"), ip("203.0.114.3"));
    assert!(forwarder.total("forwarder", "sent_bytes") > 1 << 20);
}

/// Every name of the example leads to the edge.
fn resolve_names(host: &Host) {
    let names = ["edge", "up", "down", "aero", "control.tunnel", "app.tunnel"];
    let hosts = names.map(|name| format!("192.0.2.1 {name}.example.org\n")).concat();
    std::fs::write(host.path("hosts"), hosts).unwrap();
    sh(host, "mount --bind hosts /etc/hosts");
}

#[test]
fn the_edge_carries_traffic_in_every_role() {
    let mut world = world();
    resolve_names(&world.exit.host);
    copy(&world.exit, "edge.toml");
    assert_contains(&world.exit.refusal("up"), "half_tunnel.server.secret_file");
    sh(
        &world.exit.host,
        "openssl rand -hex 32 > half-tunnel.secret; openssl rand -hex 32 > aero.key",
    );
    let (host, mut up) = (&world.exit.host, world.exit.command("up"));
    // Where the Pilot node's socket goes.
    let _control =
        host.spawn(up.env("XDG_RUNTIME_DIR", host.path(""))).and_then(Daemon::serving).unwrap();
    world.exit.wait_until_ready();
    let open = "ss -Hltn | awk '$4 !~ /^127|%penstock0/ { print $4 }' | sort -u";
    assert_eq!(sh(&world.exit.host, open), "*:443\n*:8443\n");

    let user = world.neighbour();
    resolve_names(&user);
    for file in [CA, "half-tunnel.secret", "aero.key"] {
        sh(&user, format!("cp {:?} .", world.exit.host.path(file)));
    }
    half_tunnel(&world, &user);
    netbore(&world.exit, &user);
    aero(&world, &user);
    pilot(&world.exit.host);
    assert_eq!(carry_for_a_cohort(&mut world, resolve_names, ""), ip("203.0.114.1"));
    stock_client(&user, &world.exit.run("peer add phone"));
    traffic::tcp(&user, &world.target, PUBLIC_TARGET, 1 << 20);
}

fn half_tunnel(world: &World, user: &Host) {
    let config = format!(
        "shards = 1\n[half_tunnel.client]\nupstream = 'wss://up.example.org/ws/upstream'\n\
         downstream = 'wss://down.example.org/ws/downstream'\nca_file = 'ca.pem'\nsecret_file = 'half-tunnel.secret'\n\
         [[half_tunnel.client.forward]]\nlisten = 7000\nto = '{PUBLIC_TARGET}'"
    );
    let _client = serve(user, "client.toml", config);
    eventually("a session", || {
        let status = user.run(&mut penstock(user, "status --json -c client.toml")).unwrap();
        status.parse::<Value>().unwrap()["half_tunnel_client"]["connected"] == true
    });
    sh(&world.target, "head -c 1M /dev/urandom > file");
    let _site = site(&world.target, 7000);
    sh(
        user,
        format!("curl -sSf -m 40 127.0.0.1:7000/file | cmp - {:?}", world.target.path("file")),
    );
}

/// Serves the host's home directory.
fn site(host: &Host, port: u16) -> Daemon {
    let port = port.to_string();
    let mut site = host.spawn(host.command("busybox").args(["httpd", "-f", "-p", &port])).unwrap();
    let is_listening = |_: &Daemon| !sh(host, format!("ss -Hltn sport {port}")).is_empty();
    site.wait_until("it listened", is_listening).unwrap();
    site
}

fn netbore(edge: &Exit, user: &Host) {
    let expose =
        "expose 8080 --name app --control https://control.tunnel.example.org --ca-file ca.pem";
    sh(user, "head -c 1M /dev/urandom > file");
    let _site = site(user, 8080);
    assert_contains(&failure(user, &mut penstock(user, expose)), "credential");
    std::fs::write(user.path("alice"), edge.run("credential add alice")).unwrap();
    let _agent = start(user, &format!("{expose} --credential-file alice"), "https://app.");
    sh(user, "curl -sSf -m 40 --cacert ca.pem https://app.tunnel.example.org/file | cmp - file");
}

fn aero(world: &World, user: &Host) {
    let key = std::fs::read_to_string(user.path("aero.key")).unwrap();
    for (token, is_right) in [("guess", false), (key.trim(), true)] {
        // The guest's bridge has no TLS of its own.
        let listener = user.enter(|| TcpListener::bind("127.0.0.1:0")).unwrap();
        let near = user.enter(|| TcpStream::connect(listener.local_addr().unwrap())).unwrap();
        let far = OwnedFd::from(listener.accept().unwrap().0);
        let mut command = user.command("openssl");
        command.args("s_client -quiet -verify_return_error -CAfile ca.pem".split(' '));
        command.args(["-verify_hostname", "aero.example.org", "aero.example.org:443"]);
        command.stdin(far.try_clone().unwrap()).stdout(far).stderr(Stdio::null());
        let mut tls = user.enter(|| command.spawn()).unwrap();

        let url = format!("ws://aero.example.org/l2?token={token}").parse().unwrap();
        let request = ClientRequestBuilder::new(url)
            .with_header("Origin", "https://vm.example.org")
            .with_sub_protocol("aero-l2-tunnel-v1");
        near.set_read_timeout(Some(PATIENCE)).unwrap();
        match tungstenite::client(request, near) {
            Ok((tunnel, _)) => {
                assert!(is_right);
                let mut guest = Guest::new().unwrap();
                guest.attach(tunnel, 0.0).and_then(|()| guest.configure()).unwrap();
                let address = (ip(PUBLIC_TARGET), 0).into();
                let (mut near, mut far) =
                    traffic::connect(&guest.host, &world.target, address).unwrap();
                let mut word = [0; 5];
                far.write_all(b"hello")
                    .and_then(|()| near.set_read_timeout(Some(PATIENCE)))
                    .unwrap();
                near.read_exact(&mut word).unwrap();
                assert_eq!(&word, b"hello");
            }
            Err(error) => assert!(!is_right && error.to_string().contains("401"), "{error}"),
        }
        tls.kill().and_then(|()| tls.wait()).unwrap();
    }
}

/// The edge's node, which is private, has an echo from one of Pilot's own daemons.
fn pilot(edge: &Host) {
    let _daemon = pilot::start_daemon(edge, 2, "-public -hostname guest").unwrap();
    let mut send = pilot::command(edge, 1, "pilotctl").unwrap();
    send.env("PILOT_SOCKET", edge.path("pilot.sock"));
    send.args("--json send guest 7 --data hello --timeout 15s".split(' '));
    eventually("an echo", || edge.run(&mut send).is_ok_and(|answer| answer.contains("hello")));
}
