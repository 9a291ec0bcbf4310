//! Limits that the data plane keeps.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use penstock_lab::aero::{self, Guest};
use tungstenite::{Message, WebSocket};

use super::Trial;
use super::rig::*;
use crate::support::traffic::udp_socket;
use crate::support::*;

pub const TRIALS: &[Trial] = &[
    ("http: a head and its headers", head),
    ("http: a message to echo", echo_message),
    ("http: connections of all kinds", all_connections),
    ("http: between two requests", keep_alive),
    ("aero: tunnels of an address", aero_tunnels),
    ("aero: a message and a body", aero_sizes),
    ("aero: signalling", signalling),
    ("nat: a guest's TCP flows", tcp_flows),
    ("nat: a guest's UDP flows", udp_flows),
    ("half-tunnel: streams of a session", session_streams),
    ("half-tunnel: a message", leg_message),
    ("dns: one client's queries and connections", dns),
    ("wireguard: addresses", addresses),
];

fn head() -> String {
    let rig = Rig::start(ECHO);
    let start = format!("GET /echo HTTP/1.1\r\n{UPGRADE}");
    let status =
        |more: String| quickly(|| ask(&mut rig.connect(8090), &format!("{start}{more}\r\n")));
    let long = |len: usize| status(format!("A: {}\r\n", "a".repeat(len - start.len() - 7)));
    assert_eq!([long(64 << 10), long((64 << 10) + 1)], [Some(101), Some(431)]);
    assert_eq!(
        [100, 101].map(|count| status("A: a\r\n".repeat(count - 5))),
        [Some(101), Some(431)]
    );
    rig.verdict("431")
}

/// Sends only the header of a message of that length.
fn announce(socket: &mut WebSocket<TcpStream>, len: u64) -> u16 {
    socket.get_mut().write_all(&[&[0x82, 0xff], &len.to_be_bytes()[..], &[0; 4]].concat()).unwrap();
    quickly(|| until_closed(socket).1)
}

fn echo_message() -> String {
    let rig = Rig::start(ECHO);
    let mut socket = tungstenite::client("ws://a/echo", rig.connect(8090)).unwrap().0;
    socket.send(Message::binary(vec![7; 16 << 20])).unwrap();
    assert!(socket.read().unwrap().into_data() == vec![7; 16 << 20]);
    assert_eq!(announce(&mut socket, (16 << 20) + 1), 1009);
    rig.verdict("close 1009")
}

fn all_connections() -> String {
    let rig = Rig::on(Exit::new(), ECHO, "--nofile=5000");
    let mut held =
        rig.crowd(8090, 5000 - 1024, |stream| assert_eq!(echo_upgrade(stream), Some(101)));
    // The reset may come before `connect` has returned.
    let one_more =
        || echo_upgrade(&mut rig.host().enter(|| TcpStream::connect("127.0.0.1:8090")).ok()?);
    assert_eq!((quickly(one_more), rig.drops("http", "table_full")), (None, 1));
    held.pop();
    eventually("the place to be free", || one_more() == Some(101));
    rig.verdict("reset, table_full")
}

/// How long it takes until the other end has closed.
pub fn time_to_close(stream: &mut TcpStream) -> u64 {
    let start = Instant::now();
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let _ = stream.read_to_end(&mut Vec::new());
    start.elapsed().as_secs_f64().round() as u64
}

/// Only Netbore's viewers can make a second request. The origin is the admin port.
fn keep_alive() -> String {
    let rig = Rig::start(NETBORE);
    let mut agent = rig.host().spawn(&mut rig.exit.command("expose 9586 --name app")).unwrap();
    agent.wait_until("its address", |agent| agent.stdout().contains("//app.")).unwrap();
    let viewer = r"printf 'GET /healthz HTTP/1.1\r\nHost: app.tunnel.test\r\n\r\n' |
                   timeout 120 openssl s_client -quiet -connect 127.0.0.1:8443 || true";
    let start = Instant::now();
    assert_contains(&sh(rig.host(), viewer), " 200 ");
    let secs = start.elapsed().as_secs();
    assert!((74..80).contains(&secs), "{secs} s");
    rig.verdict(format_args!("closed after {secs} s"))
}

fn aero_tunnels() -> String {
    let rig = Rig::start(AERO);
    let _held = rig.crowd(8090, 256, |stream| assert_eq!(aero_upgrade(stream), Some(101)));
    assert_eq!(quickly(|| aero_upgrade(&mut rig.connect(8090))), Some(429));
    rig.verdict(429)
}

fn dial(rig: &Rig) -> WebSocket<TcpStream> {
    rig.host().enter(|| aero::dial(([127, 0, 0, 1], 8090).into(), "/l2?token=k")).unwrap()
}

fn aero_sizes() -> String {
    let rig = Rig::start(AERO);
    let mut tunnel = dial(&rig);
    tunnel.send(Message::binary([&[0xa2, 3, 0, 0][..], &[0; (1 << 20) - 4]].concat())).unwrap();
    eventually("an offence", || rig.drops("aero", "too_large") == 1);
    assert_eq!(announce(&mut tunnel, (1 << 20) + 1), 1009);

    let head = |len| format!("POST /session HTTP/1.1\r\nHost: a\r\nContent-Length: {len}\r\n\r\n");
    let post = |len: usize| {
        ask(&mut rig.connect(8090), &format!("{}{{}}{}", head(len), " ".repeat(len - 2)))
    };
    assert_eq!([post(64 << 10), quickly(|| post((64 << 10) + 1))], [Some(201), Some(413)]);
    let mut slow = rig.connect(8090);
    slow.write_all(head(2).as_bytes()).unwrap();
    let secs = time_to_close(&mut slow);
    assert!((9..14).contains(&secs), "{secs} s");
    rig.verdict(format_args!("close 1009; 413; reset after {secs} s"))
}

fn signalling() -> String {
    let rig = Rig::start(&format!("{AERO}[aero.webrtc]"));
    let open = |query| {
        tungstenite::client(format!("ws://a/webrtc/signal{query}"), rig.connect(8090)).unwrap().0
    };
    assert_eq!(announce(&mut open("?apiKey=k"), (64 << 10) + 1), 1009);
    let secs = time_to_close(open("").get_mut());
    assert!((2..6).contains(&secs), "{secs} s");
    let mut chatty = open("?apiKey=k");
    let candidate = r#"{"type":"candidate","candidate":{"candidate":""}}"#;
    (0..60).for_each(|_| chatty.write(Message::text(candidate)).unwrap());
    chatty.flush().unwrap();
    assert_eq!(quickly(|| until_closed(&mut chatty).1), 1008);
    rig.verdict(format_args!("close 1009; ended after {secs} s; close 1008"))
}

fn guest() -> (Rig, Guest, penstock_lab::Host) {
    let World { exit, target, .. } = World::without_exit();
    let (rig, mut guest) =
        (Rig::on(exit, &format!("{ALLOW_TARGET}{AERO}"), ""), Guest::new().unwrap());
    guest.attach(dial(&rig), 0.0).unwrap();
    guest.configure().unwrap();
    (rig, guest, target)
}

pub fn greeted(stream: &mut TcpStream) {
    stream.read_exact(&mut [0]).unwrap();
}

fn tcp_flows() -> String {
    let (rig, guest, target) = guest();
    holder(&target);
    let _held = crowd(&guest.host, (TARGET, 7), 4096, greeted);
    let refusal = quickly(|| guest.host.enter(|| TcpStream::connect((TARGET, 7)))).unwrap_err();
    assert_eq!(
        (refusal.kind(), rig.drops("aero", "table_full")),
        (ErrorKind::ConnectionRefused, 1)
    );
    rig.verdict("reset, table_full")
}

fn udp_flows() -> String {
    let (rig, guest, target) = guest();
    let far = udp_socket(&target, (ip(TARGET), 7));
    let send = |port| {
        let socket = udp_socket(&guest.host, (ip("0.0.0.0"), port));
        socket.connect((TARGET, 7)).and_then(|()| socket.send(b"x")).map(|_| socket).unwrap()
    };
    (10_000..10_000 + 2048).for_each(|port| drop((send(port), far.recv(&mut [0]).unwrap())));
    let refusal = quickly(|| send(9999).recv(&mut [0])).unwrap_err();
    assert_eq!((refusal.kind(), rig.drops("aero", "table_full")), (ErrorKind::HostUnreachable, 1));
    rig.verdict("an ICMP error, table_full")
}

fn session_streams() -> String {
    let (rig, _client) = half_tunnel();
    let _held = rig.crowd(7000, 8192, greeted);
    let one_more =
        || rig.host().enter(|| TcpStream::connect("127.0.0.1:7000"))?.read_exact(&mut [0]);
    quickly(one_more).unwrap_err();
    let metrics = sh(rig.host(), "curl -sf 127.0.0.1:9587/metrics");
    assert!(
        metrics.lines().any(|line| line.contains("table_full") && line.ends_with(" 1")),
        "{metrics}"
    );
    rig.verdict("refused, table_full")
}

fn leg_message() -> String {
    let (rig, _client) = half_tunnel();
    let mut leg = tungstenite::client("ws://a/up?token=s", rig.connect(8443)).unwrap().0;
    assert_eq!(announce(&mut leg, 65_602), 1009);
    rig.verdict("close 1009")
}

fn dns() -> String {
    let mut world = World::without_exit();
    let _silent = udp_socket(&world.exit.host, (ip("127.0.0.1"), 5300));
    let client = world.neighbour();
    let rig = Rig::on(
        world.exit,
        &format!("[egress]\n{}[wireguard]\nendpoint = '192.0.2.1'\nmtu = 5000", resolver::SETTING),
        "",
    );
    stock_client(&client, &rig.exit.run("peer add a"));
    let refused = || rig.exit.status()["dns"]["refused"].as_u64().unwrap();

    let mut held = crowd(&client, ("10.77.0.1", 53), 17, |_| {});
    let [extra, first] = [16, 0].map(|at| time_to_close(&mut held[at]));
    assert!(extra < 3 && (7..14).contains(&first), "{extra} s, {first} s");

    let (socket, before) = (udp_socket(&client, (ip("0.0.0.0"), 0)), refused());
    let query = |id: u8, len: usize| {
        let mut query =
            [&[0, id, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &b"\x01a\x04test\0\0\x01\0\x01"[..]].concat();
        query.resize(len.max(query.len()), 0);
        socket.send_to(&query, "10.77.0.1:53").unwrap();
        std::thread::sleep(Duration::from_millis(2));
    };
    query(0, 4097);
    eventually("the long query", || refused() == before + 1);
    (0..129).for_each(|id| query(id, 0));
    eventually("the 129th query", || refused() == before + 2);
    rig.verdict("closed; closed when idle; refused; refused")
}

fn addresses() -> String {
    let rig = Rig::start("[wireguard]\nendpoint = '192.0.2.1'\naddresses = '10.77.0.1/24'");
    (0..253).for_each(|number| drop(rig.exit.run(&format!("peer add p{number}"))));
    let error = quickly(|| rig.exit.refusal("peer add last"));
    assert_contains(&error, "addresses");
    rig.verdict(error.trim())
}
