//! Who may ask what of the admin port.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

const FOR_PROBES: [&str; 3] = ["/healthz", "/readyz", "/metrics"];
const FOR_BROWSERS: [&str; 5] = ["/", "/page.css", "/page.js", "/plot.js", "/live.json"];

fn connect(exit: &Exit) -> TcpStream {
    let stream = exit.host.enter(|| TcpStream::connect("127.0.0.1:9586")).unwrap();
    stream.set_read_timeout(Some(penstock_lab::PATIENCE)).unwrap();
    stream
}

/// The whole answer, which is empty if the connection was closed without one.
fn ask(exit: &Exit, method: &str, path: &str, host: &str) -> String {
    let (mut stream, mut answer) = (connect(exit), String::new());
    let request = format!("{method} {path} HTTP/1.1\r\nHost: {host}\r\n\r\n");
    let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer));
    answer
}

#[track_caller]
fn expect(exit: &Exit, method: &str, path: &str, host: &str, code: u16) {
    let answer = ask(exit, method, path, host);
    assert!(answer.starts_with(&format!("HTTP/1.1 {code} ")), "{method} {host}{path}: {answer}");
}

#[test]
fn by_default_it_is_on_loopback_read_only_and_hides_its_page_from_other_names() {
    let exit = &World::new().exit;
    let listeners = sh(&exit.host, "ss -Hltn sport = 9586");
    let addresses = listeners.lines().map(|line| line.split_whitespace().nth(3).unwrap());
    assert_eq!(Vec::from_iter(addresses), ["127.0.0.1:9586"]);

    for path in FOR_PROBES.into_iter().chain(FOR_BROWSERS) {
        for method in ["GET", "HEAD"] {
            expect(exit, method, path, "localhost", 200);
        }
        for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "PURGE"] {
            expect(exit, method, path, "localhost", 405);
        }
    }
    expect(exit, "POST", "/reload", "localhost", 404);

    for name in ["site.test:9586", "localhost.site.test", "127.0.0.1.site.test:9586", ""] {
        FOR_BROWSERS.iter().for_each(|path| expect(exit, "GET", path, name, 403));
        FOR_PROBES.iter().for_each(|path| expect(exit, "GET", path, name, 200));
    }
    for own in ["127.0.0.1:9586", "[::1]:8000", "LocalHost:8000"] {
        expect(exit, "GET", "/live.json", own, 200);
    }
    assert_contains(
        &ask(exit, "GET", "/", "localhost"),
        "content-security-policy: default-src 'none';",
    );
}

#[test]
fn one_source_holds_no_more_than_its_share_of_connections() {
    let exit = &World::new().exit;
    let held = Vec::from_iter((0..64).map(|_| connect(exit)));
    assert_eq!(ask(exit, "GET", "/healthz", "localhost"), "");
    assert_eq!(sh(&exit.host, "curl -sf --interface 127.0.0.2 127.0.0.1:9586/healthz"), "ok\n");
    drop(held);
    eventually("room", || ask(exit, "GET", "/healthz", "localhost").ends_with("ok\n"));
}

#[test]
fn a_port_that_is_open_to_a_network_takes_any_name_and_tells_no_peers() {
    let mut world = World::with(ALLOW_TARGET, "[admin]\nlisten = '0.0.0.0:9586'");
    let (stream, _client) = busy_peer(&mut world, "laptop", 10);
    stream.carry(1 << 16);
    let answer = ask(&world.exit, "GET", "/live.json", "exit.test");
    assert_contains(&answer, r#""summary":"connected 1, idle 0""#);
    assert_contains(&answer, r#""busiest":null"#);
    stream.finish();
}
