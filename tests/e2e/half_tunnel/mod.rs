//! Half-Tunnel and the stream layer under it, in a namespace with only loopback.

mod deployed;
mod edge;
mod own;
mod upgrade;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use penstock_lab::{Daemon, Host, PATIENCE, nginx};
use serde_json::Value;

use crate::support::*;

const ALLOW: &str = "[egress]\nallow = ['127.0.0.0/8', '::1']\n";
/// The client's forward, to `TARGET_PORT` on the server's loopback.
const FORWARD_PORT: u16 = 7000;
const TARGET_PORT: u16 = 7001;
/// The server's, upstream and downstream.
const PORTS: [u16; 2] = [8443, 8444];

/// With two shards, on [`PORTS`]. `rest` begins within `[half_tunnel.server]`.
fn server_config(scheme: &str, rest: &str) -> String {
    format!(
        "shards = 2\n{ALLOW}[half_tunnel.server]\nupstream = '{scheme}://127.0.0.1:8443/up'\n\
         downstream = '{scheme}://127.0.0.1:8444/down'\nsecret = ['s3cret+/', 'other']\n{rest}"
    )
}

fn server(scheme: &str, rest: &str) -> Exit {
    Exit::start(server_config(scheme, rest))
}

fn connections(exit: &Exit) -> u64 {
    exit.per_shard("/connections").iter().sum()
}

struct Client<'a> {
    host: &'a Host,
    daemon: Daemon,
}

impl<'a> Client<'a> {
    /// `keys` are of `[half_tunnel.client]`.
    fn spawn(host: &'a Host, scheme: &str, [up, down]: [u16; 2], keys: &str) -> Self {
        let config = format!(
            "state_dir = 'client'\nshards = 1\n[admin]\nlisten = 'off'\n[half_tunnel.client]\nupstream = '{scheme}://localhost:{up}/up'\n\
             downstream = '{scheme}://localhost:{down}/down'\n{keys}\n\
             [[half_tunnel.client.forward]]\nlisten = {FORWARD_PORT}\nto = '127.0.0.1:{TARGET_PORT}'"
        );
        Self { host, daemon: serve(host, "client.toml", config) }
    }

    /// With the right secret.
    fn start(host: &'a Host, scheme: &str, ports: [u16; 2], keys: &str) -> Self {
        let trust = if scheme == "wss" { &format!("ca_file = '{CA}'") } else { "" };
        let client =
            Self::spawn(host, scheme, ports, &format!("secret = 's3cret+/'\n{trust}\n{keys}"));
        eventually("a session", || client.own()["connected"] == true);
        client
    }

    fn status(&self) -> Value {
        sh(self.host, format!("{PENSTOCK} status --json -c client.toml")).parse().unwrap()
    }

    fn own(&self) -> Value {
        self.status()["half_tunnel_client"].take()
    }
}

fn listen(host: &Host, port: u16) -> TcpListener {
    host.enter(|| TcpListener::bind(("::", port))).unwrap()
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn connect(host: &Host, port: u16) -> TcpStream {
    patient(host.enter(|| TcpStream::connect(("127.0.0.1", port))).unwrap())
}

/// Both ends of a connection through the forward.
fn pair(host: &Host, target: &TcpListener) -> [TcpStream; 2] {
    [connect(host, FORWARD_PORT), patient(target.accept().unwrap().0)]
}

/// Sends so many MiB of one pseudorandom stream, and compares the hash of what arrives.
fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    mebibytes: usize,
    mut progress: impl FnMut(usize),
) {
    std::thread::scope(|scope| {
        let sent = scope.spawn(move || {
            let (mut noise, mut hash, mut block) =
                (blake3::Hasher::new().finalize_xof(), blake3::Hasher::new(), vec![0; 1 << 20]);
            for _ in 0..mebibytes {
                noise.fill(&mut block);
                hash.update(&block);
                from.write_all(&block).unwrap();
            }
            hash.finalize()
        });
        let (mut hash, mut block) = (blake3::Hasher::new(), vec![0; 1 << 20]);
        for done in 0..mebibytes {
            to.read_exact(&mut block).inspect_err(|_| _ = from.shutdown(Shutdown::Both)).unwrap();
            hash.update(&block);
            progress(done);
        }
        assert_eq!(hash.finalize(), sent.join().unwrap());
    });
}

fn carry_both_ways([near, far]: &[TcpStream; 2], mebibytes: usize) {
    carry(near, far, mebibytes, drop);
    carry(far, near, mebibytes, drop);
}

/// Debian's nginx, with these blocks.
fn nginx(host: &Host, blocks: &str) -> Daemon {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|name| format!("{name}_temp_path {name};"))
        .concat();
    let blocks = blocks.replace("http {", &format!("http {{ access_log off; {temporary}"));
    let config = format!("load_module {:?}; events {{}} {blocks}", nginx::stream_module());
    nginx::start(host, "nginx", 1, &config).unwrap()
}
