//! Noise for every port that the servers listen on, some of it behind a true beginning.

use std::collections::VecDeque;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use penstock_lab::Host;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use super::Run;
use super::stage::{Server, Stage};
use crate::support::*;

const BEGINNINGS: [&[u8]; 14] = [
    b"",
    b"\x01\0\0\0",
    b"\x02\0\0\0",
    b"\x04\0\0\0",
    b"\x05\x01\0",
    b"BIBM",
    b"PILS",
    b"PILK",
    b"\0\x01\0\x08\x21\x12\xa4\x42",
    b"\x16\x03\x01\0\x80\x01",
    b"\0\0\0\x20{\"type\":",
    b"GET / HTTP/1.1\r\nHost: ",
    b"POST /session HTTP/1.1\r\nHost: a\r\nContent-Length: 99\r\n\r\n",
    b"GET /echo HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
      Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
];
/// Connections that are left open, the oldest of which is then dropped.
const HELD: usize = 64;
const DATAGRAMS: usize = 8;

/// Each port, with a host that can reach it.
fn ports<'a>(server: &'a Server, stranger: &'a Host, flag: char) -> Vec<(&'a Host, SocketAddr)> {
    let sockets = sh(
        &server.exit.host,
        format!("ss -Hlnp{flag} | awk '/penstock/ {{ print $4 }}' | sort -u"),
    );
    let ports = sockets.lines().filter_map(|line| line.rsplit_once(':')).map(|(address, port)| {
        let port: u16 = port.parse().unwrap();
        match address {
            "127.0.0.1" => (&server.exit.host, (ip(address), port).into()),
            _ => (stranger, (ip(server.address), port).into()),
        }
    });
    ports.collect()
}

fn noise(rng: &mut impl Rng) -> Vec<u8> {
    let len =
        *[32, 92, 148, rng.random_range(1..64), rng.random_range(1..3000)].choose(rng).unwrap();
    let beginning = BEGINNINGS.choose(rng).unwrap().iter().copied();
    beginning.chain(rng.random_iter()).take(len).collect()
}

/// Returns how many datagrams it sent, and how many connections it made.
pub fn send(stage: &Stage, run: &Run) -> [usize; 2] {
    let [udp, tcp] = ['u', 't'].map(|flag| {
        Vec::from_iter(stage.servers.iter().flat_map(|server| ports(server, &stage.stranger, flag)))
    });
    run.note(format_args!("junk goes to {} UDP and {} TCP ports", udp.len(), tcp.len()));
    let (mut rng, mut held, mut counts) = (run.rng("junk"), VecDeque::new(), [0; 2]);
    while run.goes_on() {
        let (host, address) = udp.choose(&mut rng).unwrap();
        let socket = host.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        counts[0] +=
            (0..DATAGRAMS).filter(|_| socket.send_to(&noise(&mut rng), address).is_ok()).count();

        let (host, address) = tcp.choose(&mut rng).unwrap();
        if let Ok(mut stream) =
            host.enter(|| TcpStream::connect_timeout(address, Duration::from_secs(1)))
        {
            counts[1] += 1;
            let _ = stream.write_all(&noise(&mut rng));
            held.extend(rng.random_ratio(1, 4).then_some(stream));
            held.drain(..held.len().saturating_sub(HELD));
        }
        sleep(Duration::from_millis(30));
    }
    counts
}
