//! A server under a memory cap, in a namespace of its own, and ways to call it.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use penstock_lab::{Daemon, Host, PATIENCE};
use serde_json::Value;

use crate::support::*;

/// For each process, on all the memory that it may write to.
pub const CAP_MIB: u64 = 1024;
/// For a refusal, on a machine that may be busy.
const QUICK: Duration = Duration::from_secs(3);

pub const COORDINATOR: &str = "[bibeam.coordinator]\nlisten = '127.0.0.1:8443'\ndevelopment = true
    rate_limit = { register_per_ip = 1000000 }\n";
pub const NETBORE: &str = "[netbore]\nlisten = 'https://127.0.0.1:8443'\ndomain = 'tunnel.test'
    anonymous = true\ncreates_per_minute = 1000000\ntoken_lifetime = '1h'\n";
pub const REGISTRY: &str = "[pilot.registry]\nlisten = '127.0.0.1:9000'\nadmin_token = 'admin'
    requests_per_ip = 1000000\nregistrations_per_ip = 1000000\n";
pub const AERO: &str = "[aero]\nlisten = 'ws://127.0.0.1:8090'\napi_key = 'k'\n";
/// It ends within `[http]`.
pub const ECHO: &str = "[http]\necho = 'ws://127.0.0.1:8090/echo'\nconnections_per_ip = 1000000\n";
pub const UPGRADE: &str = "Host: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";

pub fn capped(host: &Host, mebibytes: u64, limits: &str, arguments: &str) -> Command {
    let mut command = host.command("prlimit");
    command.arg(format!("--data={}", mebibytes << 20)).args(limits.split_whitespace());
    command.arg(PENSTOCK).args(arguments.split(' '));
    command
}

#[track_caller]
pub fn quickly<T>(refusal: impl FnOnce() -> T) -> T {
    let (start, outcome) = (Instant::now(), refusal());
    assert!(start.elapsed() < QUICK, "the refusal took {:?}", start.elapsed());
    outcome
}

pub struct Rig {
    pub exit: Exit,
}

impl Rig {
    pub fn start(roles: &str) -> Self {
        Self::on(Exit::new(), roles, "")
    }

    /// `limits` are more of prlimit's options.
    pub fn on(mut exit: Exit, roles: &str, limits: &str) -> Self {
        sh(&exit.host, "mkdir state; mount -t tmpfs -o size=512m,mode=700 tmpfs state");
        exit.write_config(format!("state_dir = 'state'\nshards = 2\npin = false\n{roles}"));
        exit.control = Some(up(&exit.host, limits, "exit.toml"));
        Self { exit }
    }

    pub fn host(&self) -> &Host {
        &self.exit.host
    }

    pub fn daemon(&self) -> &Daemon {
        self.exit.control.as_ref().unwrap()
    }

    /// Ends a trial. Both processes must have lived through it.
    #[track_caller]
    pub fn verdict(&self, seen: impl std::fmt::Display) -> String {
        assert_eq!(self.exit.status()["data_plane_restarts"], 0);
        format!("{seen}; {} MiB resident", self.daemon().resident_bytes() >> 20)
    }

    pub fn drops(&self, role: &str, reason: &str) -> u64 {
        self.exit.total(role, &format!("drops/{reason}"))
    }

    pub fn connect(&self, port: u16) -> TcpStream {
        self.crowd(port, 1, |_| {}).remove(0)
    }

    pub fn crowd(
        &self,
        port: u16,
        count: usize,
        greet: impl Fn(&mut TcpStream) + Sync,
    ) -> Vec<TcpStream> {
        crowd(self.host(), ("127.0.0.1", port), count, greet)
    }

    /// The status of each call to port 8443, over HTTPS. A call is a path and lines of curl's config.
    pub fn curl(&self, calls: impl IntoIterator<Item = (&'static str, String)>) -> Vec<u16> {
        let mut config = String::new();
        for (path, options) in calls {
            let url = format!("url = https://127.0.0.1:8443{path}");
            writeln!(config, "next\n{url}\ncacert = state/ca.pem\noutput = /dev/null\nwrite-out = \"%{{http_code}} \"\n{options}").unwrap();
        }
        std::fs::write(self.host().path("calls"), &config["next".len()..]).unwrap();
        let statuses = sh(self.host(), "curl -s -K calls || true");
        statuses.split_whitespace().map(|status| status.parse().unwrap()).collect()
    }
}

pub fn up(host: &Host, limits: &str, file: &str) -> Daemon {
    let mut command = capped(host, CAP_MIB, limits, &format!("up -c {file}"));
    host.spawn(&mut command).and_then(Daemon::serving).unwrap()
}

pub fn crowd(
    host: &Host,
    to: (&str, u16),
    count: usize,
    greet: impl Fn(&mut TcpStream) + Sync,
) -> Vec<TcpStream> {
    let connect = |_| {
        let mut stream = TcpStream::connect(to).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        greet(&mut stream);
        stream
    };
    host.enter(|| (0..count).map(connect).collect())
}

/// A server on port 7 that greets each connection with a byte, and holds it.
pub fn holder(host: &Host) {
    let listener = host.enter(|| TcpListener::bind("0.0.0.0:7")).unwrap();
    let mut hold = host.command("perl");
    // Another process has the descriptors, of which this one needs all that it may have.
    hold.args(["-e", r#"while (accept(my $c, STDIN)) { syswrite $c, "x"; push @held, $c }"#]);
    std::mem::forget(host.spawn(hold.stdin(std::os::fd::OwnedFd::from(listener))).unwrap());
}

/// The status of the answer, if there is one.
pub fn ask(stream: &mut TcpStream, request: &str) -> Option<u16> {
    let _ = stream.write_all(request.as_bytes());
    let head =
        BufReader::new(stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    Vec::from_iter(head).first()?.split(' ').nth(1)?.parse().ok()
}

pub fn echo_upgrade(stream: &mut TcpStream) -> Option<u16> {
    ask(stream, &format!("GET /echo HTTP/1.1\r\n{UPGRADE}\r\n"))
}

pub fn aero_upgrade(stream: &mut TcpStream) -> Option<u16> {
    let offer = "Origin: http://a\r\nSec-WebSocket-Protocol: aero-l2-tunnel-v1";
    ask(stream, &format!("GET /l2?token=k HTTP/1.1\r\n{UPGRADE}{offer}\r\n\r\n"))
}

/// A line of curl's config.
pub fn body(json: Value) -> String {
    format!("json = {:?}", json.to_string())
}

pub fn registration(number: usize, is_node: bool) -> (&'static str, String) {
    let json = serde_json::json!({
        "peer_id": format!("01J{number:023}"),
        "addr_hint": "11.0.0.1:4000",
        "can_exit": is_node,
        "capacity_hint": 1,
        "at": jiff::Timestamp::now(),
        "wg_public_key": penstock_wireguard::PublicKey::from(*blake3::hash(&number.to_be_bytes()).as_bytes()),
    });
    ("/api/v1/register", body(json))
}

/// A server, and in the same namespace a client whose port 7000 leads to a [`holder`].
pub fn half_tunnel() -> (Rig, Daemon) {
    let legs = "upstream = 'ws://127.0.0.1:8443/up'\ndownstream = 'ws://127.0.0.1:8443/down'\nsecret = 's'";
    let rig = Rig::start(&format!("[egress]\nallow = '127.0.0.1'\n[half_tunnel.server]\n{legs}"));
    let config = format!(
        "state_dir = 'client'\nshards = 1\npin = false\n[admin]\nlisten = '127.0.0.1:9587'\n[http]\nconnections_per_ip = 1000000
         [half_tunnel.client]\n{legs}\n[[half_tunnel.client.forward]]\nlisten = 7000\nto = '127.0.0.1:7'"
    );
    std::fs::write(rig.host().path("client.toml"), config).unwrap();
    holder(rig.host());
    let client = up(rig.host(), "", "client.toml");
    eventually("a session", || rig.host().sh("curl -sf 127.0.0.1:9587/readyz").is_ok());
    (rig, client)
}

pub fn peers(count: usize) -> String {
    let peer = |number: usize| {
        let key =
            penstock_wireguard::PublicKey::from(*blake3::hash(&number.to_be_bytes()).as_bytes());
        let address = std::net::Ipv4Addr::from_bits(0x0a00_0002 + number as u32);
        format!("[[wireguard.peer]]\npublic_key = '{key}'\nallowed_ips = '{address}'\n")
    };
    format!("[wireguard]\naddresses = '10.0.0.1/8'\n{}", String::from_iter((0..count).map(peer)))
}
