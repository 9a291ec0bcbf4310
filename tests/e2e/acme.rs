//! Certificates from Pebble, Let's Encrypt's test authority, in a namespace with only loopback.

use std::io::Write;
use std::net::TcpListener;

use penstock_lab::{Daemon, Host};
use serde_json::json;

use crate::support::*;

const STATE: &str = ".local/state/penstock";
const PEBBLE_CA: &str = "root.pem";
const ECHO: &str = "[http]\necho = 'wss://echo.test:8443/echo'\n";
const COORDINATOR: &str =
    "[bibeam.coordinator]\nlisten = '127.0.0.1:8444'\nurl = 'https://vpn.test:8444'\n";
const EAB_KEY: &str = "zWNDZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wG44nMEtx3MUAsUDkMTQ12W";
const YEAR_SECS: u32 = 365 * 86_400;

/// Pebble on port 14000. It looks names up on port 8053, and checks http-01 on port 80.
pub struct Pebble {
    daemon: Daemon,
}

impl Pebble {
    pub fn start(host: &Host, lifetime_secs: u32, needs_binding: bool) -> Self {
        if !host.path("pebble.pem").exists() {
            make_certificate(host, "pebble");
        }
        let config = json!({"pebble": {
            "listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000",
            "certificate": "pebble.pem", "privateKey": "pebble.key", "httpPort": 80, "tlsPort": 443,
            "certificateValidityPeriod": lifetime_secs,
            "externalAccountBindingRequired": needs_binding,
            "externalAccountMACKeys": {"kid-1": EAB_KEY},
        }});
        std::fs::write(host.path("pebble.json"), config.to_string()).unwrap();
        let mut command = host.command("pebble");
        command.args(["-config", "pebble.json", "-dnsserver", "127.0.0.1:8053", "-strict"]);
        // It does these at random otherwise.
        command.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        let mut daemon = host.spawn(&mut command).unwrap();
        let get = "curl -sf --cacert pebble.pem https://127.0.0.1";
        let fetch = format!("{get}:14000/dir; {get}:15000/roots/0 -o {PEBBLE_CA}");
        daemon.wait_until("Pebble served", |_| host.sh(&fetch).is_ok()).unwrap();
        Self { daemon }
    }

    fn orders(&self) -> usize {
        self.daemon.stdout().matches("Added order").count()
    }
}

/// Every name under `test` is this host, but for one zone that is delegated to port 5353.
pub fn dnsmasq(host: &Host) -> Daemon {
    let zone = "--server=/_acme-challenge.tunnel.test/127.0.0.1#5353";
    resolver::with(host, &format!("--port=8053 --local=/test/ --address=/test/127.0.0.1 {zone}"))
}

fn configure(exit: &Exit, roles: &str, keys: &str) {
    exit.write_config(format!(
        "shards = 1\n{roles}\n[tls.acme]\ndirectory = 'https://127.0.0.1:14000/dir'\n\
         accept_terms = true\nca_file = 'pebble.pem'\n{keys}"
    ));
}

/// The serial number of the certificate on `port`, if it is good for `name` under `authority`.
fn serial(exit: &Exit, name: &str, port: u16, authority: &str) -> Option<String> {
    let script = format!(
        "openssl s_client -connect 127.0.0.1:{port} -servername {name} -verify_hostname {name} \\
         -CAfile {authority} -verify_return_error > shown; openssl x509 -in shown -noout -serial"
    );
    exit.host.sh(script).ok()
}

#[track_caller]
fn wait_for_pebbles(exit: &Exit, name: &str, port: u16, other_than: &str) -> String {
    let found = || serial(exit, name, port, PEBBLE_CA).filter(|serial| serial != other_than);
    penstock_lab::wait_for(name, found).unwrap_or_else(|error| panic!("{error}\n{}", exit.log()))
}

#[track_caller]
fn wait_for_log(exit: &mut Exit, part: &str) {
    let control = exit.control.as_mut().unwrap();
    control.wait_until(part, |control| control.stderr().contains(part)).unwrap();
}

fn restart(exit: &mut Exit) {
    exit.control.take().unwrap().terminate().unwrap();
    exit.up();
}

#[test]
fn every_role_gets_one_certificate_which_outlasts_a_restart_and_follows_the_names() {
    let mut exit = Exit::new();
    let (_dns, pebble) = (dnsmasq(&exit.host), Pebble::start(&exit.host, YEAR_SECS, false));
    let roles =
        format!("{ECHO}{COORDINATOR}[pilot.registry]\nlisten = '127.0.0.1:9000'\ntls = true");
    configure(&exit, &roles, "email = 'admin@example.org'");
    exit.up();
    let first = wait_for_pebbles(&exit, "echo.test", 8443, "");
    assert_eq!(wait_for_pebbles(&exit, "vpn.test", 8444, ""), first);
    assert_eq!(wait_for_pebbles(&exit, "vpn.test", 9000, ""), first);
    assert!(serial(&exit, "localhost", 8444, CA).is_some());
    assert_eq!(sh(&exit.host, "ss -Htln sport = :80"), "");
    assert_eq!(sh(&exit.host, format!("stat -c %a {STATE}/acme/* | sort -u")), "600\n");

    restart(&mut exit);
    assert_eq!(serial(&exit, "vpn.test", 8444, PEBBLE_CA).as_ref(), Some(&first));
    exit.run("reload");
    wait_for_log(&mut exit, "using the stored ACME certificate");
    assert_eq!(serial(&exit, "echo.test", 8443, PEBBLE_CA).as_ref(), Some(&first));
    assert_eq!(pebble.orders(), 1);

    // A new Pebble has forgotten the account too.
    drop(pebble);
    let pebble = Pebble::start(&exit.host, YEAR_SECS, false);
    configure(&exit, &roles.replace("echo.test", "other.test"), "email = 'admin@example.org'");
    exit.run("reload");
    let second = wait_for_pebbles(&exit, "other.test", 8443, "");
    assert_eq!(wait_for_pebbles(&exit, "vpn.test", 8444, ""), second);
    assert_eq!(pebble.orders(), 1);
}

#[test]
fn a_renewal_drops_no_connection_and_an_expired_certificate_gives_way() {
    let mut exit = Exit::new();
    let (_dns, pebble) = (dnsmasq(&exit.host), Pebble::start(&exit.host, 12, false));
    configure(&exit, &format!("{ECHO}{COORDINATOR}"), "");
    exit.up();
    let first = wait_for_pebbles(&exit, "echo.test", 8443, "");

    let (reader, mut writer) = std::io::pipe().unwrap();
    let mut command = exit.host.command("sh");
    command.args([
        "-c",
        "exec openssl s_client -quiet -connect 127.0.0.1:8443 -servername echo.test > heard",
    ]);
    let path = exit.host.path("heard");
    let heard = || String::from_utf8_lossy(&std::fs::read(&path).unwrap_or_default()).into_owned();
    let mut client = exit.host.spawn(command.stdin(reader)).unwrap();
    let upgrade = "GET /echo HTTP/1.1\r\nHost: echo.test\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
                   Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";
    writer.write_all(upgrade.as_bytes()).unwrap();
    client.wait_until("the upgrade", |_| heard().contains(" 101 ")).unwrap();

    wait_for_pebbles(&exit, "echo.test", 8443, &first);
    wait_for_pebbles(&exit, "vpn.test", 8444, &first);
    drop(pebble);
    wait_for_log(&mut exit, "stays in use");
    eventually("our own certificate", || serial(&exit, "echo.test", 8443, CA).is_some());
    assert_contains(&exit.log(), "the ACME certificate has expired");
    writer.write_all(b"\x81\x8a\0\0\0\0still here").unwrap();
    client.wait_until("the echo", |_| heard().contains("still here")).unwrap();
}

#[test]
fn a_failed_order_says_what_to_do_and_a_link_works_before_and_after() {
    let mut exit = Exit::new();
    let (_dns, pebble) = (dnsmasq(&exit.host), Pebble::start(&exit.host, YEAR_SECS, true));
    sh(&exit.host, "echo 127.0.0.1 vpn.test > hosts; mount --bind hosts /etc/hosts");
    configure(&exit, COORDINATOR, "");
    exit.up();
    wait_for_log(&mut exit, "set tls.acme.eab_key_id and eab_key");
    assert_contains(&exit.log(), "listeners show one from our own authority");

    let binding = format!("eab_key_id = 'kid-1'\neab_key = '{EAB_KEY}'\n");
    let taken = exit.host.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    configure(&exit, COORDINATOR, &format!("{binding}http_listen = '127.0.0.1:8080'"));
    exit.run("reload");
    wait_for_log(&mut exit, "TCP port 8080 is taken");
    drop(taken);
    exit.run("reload");
    wait_for_log(&mut exit, "vpn.test could not be proved");
    assert_contains(&exit.log(), "TCP port 80 there to 127.0.0.1:8080");
    assert!(!exit.log().contains(EAB_KEY));
    restart(&mut exit);
    wait_for_log(&mut exit, "the last order of a certificate failed; the next try is at");

    let node = format!(
        "state_dir = 'node'\nshards = 1\n[admin]\nlisten = 'off'\n[egress]\nallow = '127.0.0.0/8'\n\
         [bibeam.node]\nroles = 'forwarder'\nendpoint = '192.0.2.1'\ncoordinator = '{}'",
        exit.run("invite --node").trim()
    );
    std::fs::write(exit.host.path("node.toml"), node).unwrap();
    let join = |system_roots: &str| {
        let mut command = exit.host.command(PENSTOCK);
        command.args(["up", "-c", "node.toml"]).env("SSL_CERT_FILE", system_roots);
        let mut node = exit.host.spawn(&mut command).unwrap();
        let status = || exit.host.sh(format!("{PENSTOCK} status --json -c node.toml")).ok();
        let is_joined = |status: String| {
            status.parse::<serde_json::Value>().unwrap()["node"]["coordinators"][0]["connected"]
                == true
        };
        node.wait_until("the node joined", |_| status().is_some_and(is_joined)).unwrap();
        node.terminate().unwrap();
    };
    join("/dev/null");

    let orders = pebble.orders();
    configure(&exit, COORDINATOR, &binding);
    exit.run("reload");
    wait_for_pebbles(&exit, "vpn.test", 8444, "");
    assert_eq!(pebble.orders(), orders + 1);
    join(PEBBLE_CA);
}

#[test]
fn netbores_wildcard_is_proved_by_our_own_dns_server() {
    let mut exit = Exit::new();
    let (_dns, _pebble) = (dnsmasq(&exit.host), Pebble::start(&exit.host, YEAR_SECS, false));
    let roles = format!(
        "{COORDINATOR}[netbore]\nlisten = 'https://127.0.0.1:8443'\ndomain = 'tunnel.test'"
    );
    configure(&exit, &roles, "dns_listen = '127.0.0.1:5353'\nhttp_listen = '127.0.0.1:80'");
    exit.up();
    let first = wait_for_pebbles(&exit, "any.tunnel.test", 8443, "");
    assert_eq!(serial(&exit, "control.tunnel.test", 8443, PEBBLE_CA).as_ref(), Some(&first));
    assert_eq!(wait_for_pebbles(&exit, "vpn.test", 8444, ""), first);
    assert!(serial(&exit, "localhost", 8443, CA).is_some());
    wait_for_log(&mut exit, "obtained a certificate");

    let dig = |question: &str| sh(&exit.host, format!("dig @127.0.0.1 -p 5353 +norec {question}"));
    let answer = dig("_ACME-challenge.Tunnel.test TXT");
    assert_contains(&answer, "flags: qr aa; QUERY: 1, ANSWER: 0, AUTHORITY: 1, ADDITIONAL: 1");
    assert_contains(&dig("+short _acme-challenge.tunnel.test SOA"), " 1 3600 600 86400 0");
    assert_contains(&dig("tunnel.test A"), "status: REFUSED");
    assert_contains(&dig("+edns=1 +noednsneg _acme-challenge.tunnel.test"), "status: BADVERS");
}

#[test]
fn a_wildcard_is_proved_by_a_command_and_its_records_are_cleared_even_after_a_stop() {
    let mut exit = Exit::new();
    let mut command = exit.host.command("pebble-challtestsrv");
    command.args(["-http01=", "-https01=", "-tlsalpn01=", "-dns01=127.0.0.1:8053"]);
    let _dns = exit.host.spawn(command.arg("-management=127.0.0.1:8055")).unwrap();
    let _pebble = Pebble::start(&exit.host, YEAR_SECS, false);
    let hook = r#"
        curl -sSf --retry 5 --retry-connrefused -d "{\"host\": \"$3.\", \"value\": \"$4\"}" "$1/$2-txt"
        echo "$2 $3 $4" >> calls"#;
    std::fs::write(exit.host.path("hook"), hook).unwrap();
    let keys = "names = ['*.tunnel.test', 'tunnel.test']\ndns_command = ['sh', '-e', 'hook', '127.0.0.1:8055']";
    let roles = "[http]\necho = 'wss://127.0.0.1:8443/echo'";
    configure(&exit, roles, keys);
    exit.up();
    let path = exit.host.path("calls");
    let calls = |verb: &str| {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix(verb)).map(String::from))
    };
    eventually("two records", || calls("set _acme-challenge.tunnel.test ").len() == 2);
    assert!(serial(&exit, "any.tunnel.test", 8443, CA).is_some());

    configure(&exit, roles, &format!("{keys}\ndns_wait = '0s'"));
    restart(&mut exit);
    let first = wait_for_pebbles(&exit, "any.tunnel.test", 8443, "");
    assert_eq!(serial(&exit, "tunnel.test", 8443, PEBBLE_CA), Some(first));
    wait_for_log(&mut exit, "obtained a certificate");
    assert_eq!((calls("set ").len(), calls("clear ")), (4, calls("set ")));
}
