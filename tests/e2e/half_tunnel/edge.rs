//! The stream layer's side of the world: proxies, certificates and limits.

use tungstenite::Message;

use super::deployed::upgrade;
use super::*;

const CERTIFICATE: &str = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -addext subjectAltName=DNS:$name -subj /CN=$mark -keyout $name.key -out $name.pem 2>/dev/null";

fn echo(keys: &str) -> Exit {
    Exit::start(format!("shards = 2\n[http]\necho = 'ws://127.0.0.1:9001/'\n{keys}"))
}

#[test]
fn the_tunnel_works_behind_nginx_which_is_kept_from_closing_idle_legs() {
    let exit = server("ws", "");
    let host = &exit.host;
    sh(host, format!("name=localhost mark=nginx; {CERTIFICATE}"));
    let pass = |path, port| format!("location /{path} {{ proxy_pass http://127.0.0.1:{port}; }}");
    let _nginx = nginx(host, &format!(
        "http {{ server {{ listen 443 ssl; ssl_certificate localhost.pem; ssl_certificate_key localhost.key; proxy_read_timeout 28s;
         proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade; {} {} }} }}",
        pass("up", 8443), pass("down", 8444)
    ));
    let target = listen(host, TARGET_PORT);
    for extensions in [true, false] {
        let keys = format!(
            "secret = 'other'\nca_file = 'localhost.pem'\nextensions = {extensions}\nkeepalive = 'off'"
        );
        let mut client = Client::spawn(host, "wss", [443, 443], &keys);
        let ends = pair(host, &target);
        carry_both_ways(&ends, 16);
        assert_eq!(client.own()["encrypted"], extensions);
        if !extensions {
            std::thread::sleep(std::time::Duration::from_secs(30));
            carry_both_ways(&ends, 1);
        }
        client.daemon.terminate().unwrap();
    }
}

#[test]
fn an_address_has_a_limit_also_behind_a_trusted_proxy_and_nobody_else_can_name_one() {
    let statuses = |exit: &Exit, port, headers: [&str; 3]| {
        let legs = headers.map(|forwarded| {
            let mut stream = connect(&exit.host, port);
            let request = "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
            let mut answer = [b' '; 12];
            let _ = write!(stream, "{request}\r\nX-Forwarded-For: {forwarded}\r\n\r\n").and(stream.read_exact(&mut answer));
            (stream, String::from_utf8_lossy(&answer[9..]).trim().to_owned())
        });
        legs.map(|(_, status)| status)
    };
    let (limit, named) =
        ("connections_per_ip = 1", ["198.51.100.1", "198.51.100.2", "203.0.113.9, 198.51.100.1"]);
    assert_eq!(statuses(&echo(limit), 9001, named), ["101", "", ""]);
    let trusting = format!("{limit}\ntrusted_proxies = '127.0.0.1'");
    assert_eq!(statuses(&echo(&trusting), 9001, named), ["101", "101", "429"]);

    // nginx names the address that it was reached from, which is not a trusted one.
    let exit = echo(&format!("{limit}\ntrusted_proxies = '127.0.0.9'\nproxy_protocol = true"));
    let _nginx = nginx(
        &exit.host,
        "stream { server { listen 9002; proxy_pass 127.0.0.1:9001; proxy_bind 127.0.0.9; proxy_protocol on; } }",
    );
    assert_eq!(statuses(&exit, 9002, named), ["101", "", ""]);
    assert_eq!(exit.total("http", "drops/rate_limited"), 2);
}

#[test]
fn a_slow_handshake_is_ended_while_others_are_served() {
    let exit = echo("");
    let [silent, mut slow] = [(); 2].map(|()| connect(&exit.host, 9001));
    slow.write_all(b"GET / HTTP/1.1\r\n").unwrap();
    let mut leg = upgrade(connect(&exit.host, 9001), "ws://a/").unwrap();
    [&silent, &slow].into_iter().for_each(assert_broken);
    for message in [Message::text("héllo"), Message::binary(vec![7; 1 << 20])] {
        leg.send(message.clone()).unwrap();
        assert_eq!(leg.read().unwrap(), message);
    }
    assert_eq!(exit.total("http", "drops/timed_out"), 2);
}

#[test]
fn two_names_share_a_port_each_with_its_own_certificate_which_is_reloaded() {
    let mut exit = Exit::new();
    let make = |exit: &Exit, name: &str, mark: &str| {
        sh(&exit.host, format!("name={name} mark={mark}; {CERTIFICATE}"))
    };
    let tables = ["up", "down"].map(|way| {
        make(&exit, &format!("{way}.test"), "first");
        format!("{way}stream = 'wss://{way}.test/ws'\n{way}stream_tls = {{ cert_file = '{way}.test.pem', key_file = '{way}.test.key' }}\n")
    });
    exit.write_config(format!("[half_tunnel.server]\nsecret = 'a'\n{}", tables.concat()));
    exit.up();
    let status = |name: &str, host: &str| {
        let headers = "-H 'Connection: Upgrade' -H 'Upgrade: websocket' -H 'Sec-WebSocket-Version: 13' -H 'Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA=='";
        let target = format!(
            "--cacert {name}.pem --resolve {name}:443:127.0.0.1 -H 'Host: {host}' https://{name}/ws"
        );
        exit.host.sh(format!("curl -so /dev/null -w '%{{http_code}}' {headers} {target}")).ok()
    };
    for (name, host, expected) in [
        ("up.test", "UP.test", "401"),
        ("down.test", "down.test:443", "401"),
        ("up.test", "other.test", "404"),
    ] {
        assert_eq!(status(name, host).unwrap(), expected);
    }
    make(&exit, "down.test", "second");
    eventually("the new certificate", || status("down.test", "down.test").is_some());
}
