//! Many WireGuard clients in this process. They are boringtun's, so no code of ours is on both ends.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use boringtun::noise::rate_limiter::RateLimiter;
use boringtun::noise::{Tunn, TunnResult};
use boringtun::x25519;
use nix::poll::{PollFd, PollFlags, poll};
use penstock_lab::{Host, Interface};
use penstock_packet::build::Envelope;
use penstock_packet::protocol::UDP;
use penstock_wireguard::{PrivateKey, PublicKey, wire};

use crate::load::datagrams::{self, Flows};
use crate::load::{Direction, pattern};
use crate::network::SERVER_ADDRESS;

/// The server's socket inside the tunnel. Every client has the same port.
pub const SINK: (Ipv4Addr, u16) = (Ipv4Addr::new(10, 0, 0, 1), 9000);
/// Beyond this many, clients share them in turn.
const MAX_SOCKETS: usize = 1000;
/// Of IPv4 and UDP.
const HEADERS_LEN: usize = 28;
const MAX_DATAGRAM_LEN: usize = 2048;
/// Handshakes under way at once. More would make a server ask for cookies.
const HANDSHAKES: usize = 8;
const HANDSHAKE_ATTEMPTS: usize = 10;
const HANDSHAKE_TIMEOUT_MS: u16 = 2000;
/// A session ends after 180 s, and the longest run must fit in what is left.
const RENEW_AFTER: Duration = Duration::from_secs(140);
/// A client that only receives sends a keepalive this often, as in the protocol.
const KEEPALIVE_SECONDS: u64 = 10;
/// After a run, they are sent this many a millisecond, which every server here can take.
const KEEPALIVE_BURST: usize = 100;

pub fn public_key(number: usize) -> PublicKey {
    private_key(number).public_key()
}

fn private_key(number: usize) -> PrivateKey {
    let mut bytes = [7; 32];
    bytes[8..16].copy_from_slice(&(number as u64).to_le_bytes());
    bytes.into()
}

pub fn address(number: usize) -> Ipv4Addr {
    Ipv4Addr::from(SINK.0.to_bits() + 1 + number as u32)
}

/// So many peers, for an exit's config.
pub fn tables(count: usize) -> String {
    let entry = |number: usize| {
        let (key, address) = (public_key(number), address(number));
        format!(
            "[[wireguard.peer]]\nname = 'peer-{number}'\npublic_key = '{key}'\nallowed_ips = '{address}'\n"
        )
    };
    (0..count).map(entry).collect()
}

pub struct Crowd {
    pub clients: Clients,
    pub sockets: Vec<UdpSocket>,
}

pub struct Clients {
    tunnels: Vec<Tunn>,
    /// When the oldest session was made.
    connected: Option<Instant>,
}

impl Crowd {
    pub fn new(host: &Host, count: usize, server: PublicKey) -> Result<Self> {
        let socket = |_| {
            let socket = datagrams::socket(host, (Ipv4Addr::UNSPECIFIED, 0).into())?;
            socket.connect((SERVER_ADDRESS, Interface::PORT))?;
            Ok(socket)
        };
        let tunnel = |number| {
            let secret = x25519::StaticSecret::from(*private_key(number).as_bytes());
            // Its own would take ten handshakes in all, since no timer of its runs.
            let limiter = Some(Arc::new(RateLimiter::new(&(&secret).into(), u64::MAX)));
            Tunn::new(secret, (*server.as_bytes()).into(), None, None, number as u32, limiter)
        };
        Ok(Self {
            sockets: (0..count.min(MAX_SOCKETS)).map(socket).collect::<Result<_>>()?,
            clients: Clients { tunnels: (0..count).map(tunnel).collect(), connected: None },
        })
    }

    /// Gives every client a session, unless each has one that will last through a run.
    pub fn connect(&mut self) -> Result<()> {
        if self.clients.connected.is_some_and(|since| since.elapsed() < RENEW_AFTER) {
            return Ok(());
        }
        self.clients.connected = Some(Instant::now());
        let numbers = Vec::from_iter(0..self.clients.tunnels.len());
        numbers.chunks(HANDSHAKES).try_for_each(|numbers| self.shake_hands(numbers.into()))
    }

    fn shake_hands(&mut self, mut numbers: Vec<usize>) -> Result<()> {
        let mut out = [0; MAX_DATAGRAM_LEN];
        for _ in 0..HANDSHAKE_ATTEMPTS {
            for &number in &numbers {
                let initiation =
                    self.clients.tunnels[number].format_handshake_initiation(&mut out, true);
                send(&self.sockets, number, initiation);
            }
            numbers.retain(|&number| !self.take_response(number));
            if numbers.is_empty() {
                return Ok(());
            }
        }
        bail!("the server does not answer the handshake of peer {}", numbers[0] + 1)
    }

    /// False after a silence, or a cookie that the next attempt will have.
    fn take_response(&mut self, number: usize) -> bool {
        let socket = &self.sockets[number % MAX_SOCKETS];
        let (mut received, mut out) = ([0; MAX_DATAGRAM_LEN], [0; MAX_DATAGRAM_LEN]);
        let file = || PollFd::new(std::os::fd::AsFd::as_fd(socket), PollFlags::POLLIN);
        while poll(&mut [file()], HANDSHAKE_TIMEOUT_MS) == Ok(1) {
            let Ok(len) = socket.recv(&mut received) else { break };
            if matches!(received[0], wire::RESPONSE | wire::COOKIE_REPLY) {
                let answer =
                    self.clients.tunnels[number].decapsulate(None, &received[..len], &mut out);
                return send(&self.sockets, number, answer);
            }
        }
        false
    }

    /// A server that has sent data and hears nothing starts a handshake with each client.
    pub fn send_keepalives(&mut self) {
        let mut out = [0; MAX_DATAGRAM_LEN];
        for (number, tunnel) in self.clients.tunnels.iter_mut().enumerate() {
            send(&self.sockets, number, tunnel.encapsulate(&[], &mut out));
            if number % KEEPALIVE_BURST == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

/// Says whether there was anything to send. What the kernel refuses is lost.
fn send(sockets: &[UdpSocket], number: usize, result: TunnResult<'_>) -> bool {
    let TunnResult::WriteToNetwork(datagram) = result else { return false };
    let _ = sockets[number % MAX_SOCKETS].send(datagram);
    true
}

/// Each client in turn sends one message to the sink, or is sent one. So no two neighbours in a
/// queue can be merged, unless there is only one client.
pub struct Turns<'a> {
    clients: &'a mut Clients,
    sockets: &'a [UdpSocket],
    sink: &'a UdpSocket,
    direction: Direction,
    turn: usize,
    /// When the next round of keepalives starts, and how many are left of this one.
    keepalives: (u64, usize),
    message: Vec<u8>,
    scratch: [u8; MAX_DATAGRAM_LEN],
}

impl<'a> Turns<'a> {
    pub fn new(
        clients: &'a mut Clients,
        (sockets, sink): (&'a [UdpSocket], &'a UdpSocket),
        direction: Direction,
        len: usize,
    ) -> Self {
        let (message, scratch) = (pattern::message(len), [0; _]);
        Self {
            clients,
            sockets,
            sink,
            direction,
            turn: 0,
            keepalives: (KEEPALIVE_SECONDS, 0),
            message,
            scratch,
        }
    }

    fn keep_alive(&mut self, now: Duration) {
        let (due, left) = &mut self.keepalives;
        if now.as_secs() >= *due {
            (*due, *left) = (*due + KEEPALIVE_SECONDS, self.clients.tunnels.len());
        }
        if *left > 0 {
            *left -= 1;
            let keepalive = self.clients.tunnels[self.turn].encapsulate(&[], &mut self.scratch);
            send(self.sockets, self.turn, keepalive);
        }
    }
}

impl Flows for Turns<'_> {
    fn send(&mut self, stamp: u64) -> u64 {
        self.turn = (self.turn + 1) % self.clients.tunnels.len();
        pattern::set_stamp(&mut self.message, stamp);
        let address = address(self.turn);
        if self.direction == Direction::Download {
            let _ = self.sink.send_to(&self.message, SocketAddr::from((address, SINK.1)));
            self.keep_alive(Duration::from_nanos(stamp));
        } else {
            let header = [SINK.1, SINK.1, 8 + self.message.len() as u16, 0].map(u16::to_be_bytes);
            let packet = Envelope::new(address.into(), SINK.0.into(), UDP)
                .packet(&[header.as_flattened(), &self.message]);
            let datagram = self.clients.tunnels[self.turn].encapsulate(&packet, &mut self.scratch);
            send(self.sockets, self.turn, datagram);
        }
        1
    }

    fn unwrap(&mut self, received: &[u8], deliver: &mut dyn FnMut(&[u8])) {
        if self.direction == Direction::Upload {
            return deliver(received);
        }
        // boringtun puts a tunnel's own number above the lowest byte of its sessions' indices.
        let &[wire::TRANSPORT, _, _, _, _, low, middle, high, ..] = received else { return };
        let number = u32::from_le_bytes([low, middle, high, 0]) as usize;
        let tunnel = self.clients.tunnels.get_mut(number);
        match tunnel.map(|tunnel| tunnel.decapsulate(None, received, &mut self.scratch)) {
            Some(TunnResult::WriteToTunnelV4(packet, _)) => {
                let is_own = packet.get(16..20) == Some(&address(number).octets());
                deliver(packet.get(HEADERS_LEN..).filter(|_| is_own).unwrap_or(&[]));
            }
            // A keepalive, or the system's own IPv6.
            Some(TunnResult::Done | TunnResult::WriteToTunnelV6(..)) => {}
            _ => deliver(&[]),
        }
    }
}
