//! Traffic whose every byte is checked where it arrives.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use penstock_lab::{Host, PATIENCE};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{eventually, ip};

/// Prime, so that no packet or buffer size lines up with it.
const PERIOD: usize = 65_521;
/// No test runs this long, so a forgotten sender stops by itself.
const LIFETIME: Duration = Duration::from_secs(300);

/// Two periods, so that any stretch of up to one is a single slice.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    StdRng::seed_from_u64(1).random_iter().take(PERIOD).collect::<Vec<u8>>().repeat(2)
});

fn noise(position: usize, len: usize) -> &'static [u8] {
    &NOISE[position % PERIOD..][..len]
}

/// Both ends of a connection from `client` to `address` on `server`.
pub fn connect(
    client: &Host,
    server: &Host,
    address: SocketAddr,
) -> io::Result<(TcpStream, TcpStream)> {
    let listener = server.enter(|| TcpListener::bind(address)).unwrap();
    let address = listener.local_addr().unwrap();
    let near = client.enter(|| TcpStream::connect_timeout(&address, PATIENCE))?;
    Ok((near, listener.accept().unwrap().0))
}

/// A TCP connection that carries data in both directions until it is finished.
pub struct Stream {
    stop: Arc<AtomicBool>,
    received: [Arc<AtomicUsize>; 2],
    threads: Vec<(JoinHandle<usize>, JoinHandle<()>)>,
    /// The client's address as the server sees it.
    pub source: IpAddr,
}

impl Stream {
    /// Each side waits for `pause` after every 32 KiB.
    pub fn start(client: &Host, server: &Host, address: &str, pause: Duration) -> Self {
        let (near, far) = connect(client, server, (ip(address), 0).into()).unwrap();
        let (stop, received) = (Arc::<AtomicBool>::default(), <[Arc<AtomicUsize>; 2]>::default());
        let source = far.peer_addr().unwrap().ip();
        let threads = [(&near, &far), (&far, &near)].into_iter().zip(&received).map(
            |((from, to), received)| {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                let (stop, received) = (stop.clone(), received.clone());
                (spawn(move || send(from, &stop, pause)), spawn(move || verify(to, &received)))
            },
        );
        Self { threads: threads.collect(), stop, received, source }
    }

    /// Waits until so many more bytes have arrived in each direction.
    #[track_caller]
    pub fn carry(&self, bytes: usize) {
        for (received, goal) in
            self.received.each_ref().map(|received| (received, received.load(Relaxed) + bytes))
        {
            eventually("the stream to carry its bytes", || received.load(Relaxed) >= goal);
        }
    }

    /// Checks that everything sent has arrived.
    pub fn finish(mut self) {
        self.stop.store(true, Relaxed);
        for ((sender, receiver), received) in self.threads.drain(..).zip(&self.received) {
            let sent = sender.join().unwrap();
            receiver.join().unwrap();
            assert_eq!(received.load(Relaxed), sent);
        }
    }
}

fn send(mut stream: TcpStream, stop: &AtomicBool, pause: Duration) -> usize {
    // Keeps what is left to deliver at the end small, even on a lossy path.
    socket2::SockRef::from(&stream).set_send_buffer_size(256 << 10).unwrap();
    stream.set_write_timeout(Some(2 * PATIENCE)).unwrap();
    let (mut sent, start) = (0, Instant::now());
    while !stop.load(Relaxed) && start.elapsed() < LIFETIME {
        stream.write_all(noise(sent, 32 << 10)).unwrap();
        sent += 32 << 10;
        sleep(pause);
    }
    stream.shutdown(Shutdown::Write).unwrap();
    sent
}

fn verify(mut stream: TcpStream, received: &AtomicUsize) {
    stream.set_read_timeout(Some(2 * PATIENCE)).unwrap();
    let mut block = vec![0; PERIOD];
    while let len @ 1.. = stream.read(&mut block).unwrap() {
        let position = received.fetch_add(len, Relaxed);
        assert!(block[..len] == *noise(position, len), "wrong bytes after {position}");
    }
}

/// Carries at least `bytes` each way. Returns the client's address as the server saw it.
#[track_caller]
pub fn tcp(client: &Host, server: &Host, address: &str, bytes: usize) -> IpAddr {
    let stream = Stream::start(client, server, address, Duration::ZERO);
    stream.carry(bytes);
    let source = stream.source;
    stream.finish();
    source
}

pub fn udp_socket(host: &Host, address: impl Into<SocketAddr>) -> UdpSocket {
    let address = address.into();
    let socket = host.enter(|| UdpSocket::bind(address)).unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(8 << 20)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Two sockets, connected to each other through whatever lies between.
pub fn udp_pair(client: &Host, server: &Host, address: &str) -> (UdpSocket, UdpSocket) {
    let far = udp_socket(server, (ip(address), 0));
    let near = udp_socket(client, (ip(if address.contains(':') { "::" } else { "0.0.0.0" }), 0));
    near.connect(far.local_addr().unwrap()).unwrap();
    near.send(b"hello").unwrap();
    far.connect(far.recv_from(&mut [0; 5]).unwrap().1).unwrap();
    (near, far)
}

/// Bursts each way, sent with segmentation offload, and datagrams that need fragmenting.
pub fn udp(client: &Host, server: &Host, address: &str) {
    let (near, far) = udp_pair(client, server, address);
    let shapes = [(1372, 41_000), (1, 30), (333, 9000), (1000, 1000), (0, 1200)];
    for (round, (size, len)) in shapes.into_iter().cycle().take(100).enumerate() {
        for (from, to) in [(&near, &far), (&far, &near)] {
            setsockopt(from, sockopt::UdpGsoSegment, &(size as i32)).unwrap();
            let burst = noise(
                round * 999,
                if size == 0 && from.local_addr().unwrap().is_ipv4() { 5000 } else { len },
            );
            from.send(burst).unwrap();
            // A peer with several threads may reorder them.
            let mut expected: Vec<_> =
                burst.chunks(if size == 0 { PERIOD } else { size }).collect();
            while !expected.is_empty() {
                let mut buffer = [0; 6000];
                let len = to.recv(&mut buffer).unwrap();
                let position = expected.iter().position(|datagram| **datagram == buffer[..len]);
                expected.remove(position.expect("a datagram that was sent"));
            }
        }
    }
}

/// Numbered datagrams in both directions every two milliseconds, to show that none is lost.
pub struct Pulse {
    stop: Arc<AtomicBool>,
    sender: JoinHandle<u32>,
    sockets: [UdpSocket; 2],
}

impl Pulse {
    pub fn start(client: &Host, server: &Host, address: &str) -> Self {
        let sockets: [UdpSocket; 2] = udp_pair(client, server, address).into();
        // Room for every datagram, so that they can all be read at the end.
        sockets
            .iter()
            .for_each(|socket| setsockopt(socket, sockopt::RcvBufForce, &(256 << 20)).unwrap());
        let (stop, copies) =
            (Arc::<AtomicBool>::default(), sockets.each_ref().map(|s| s.try_clone().unwrap()));
        let (is_stopped, start) = (stop.clone(), Instant::now());
        let sender = spawn(move || {
            let mut sent = 0u32;
            while sent < 100 || !is_stopped.load(Relaxed) && start.elapsed() < LIFETIME {
                copies
                    .iter()
                    .for_each(|socket| assert_eq!(socket.send(&sent.to_be_bytes()).unwrap(), 4));
                sent += 1;
                sleep(Duration::from_millis(2));
            }
            sent
        });
        Self { stop, sender, sockets }
    }

    pub fn stop(self) {
        self.stop.store(true, Relaxed);
        self.sender.join().unwrap();
    }

    #[track_caller]
    pub fn assert_nothing_lost(self) {
        self.assert_nothing_lost_but(|| 0);
    }

    /// `excused` is how many packets are known to have been dropped elsewhere.
    #[track_caller]
    pub fn assert_nothing_lost_but(self, excused: impl Fn() -> usize) {
        sleep(Duration::from_millis(100));
        self.stop.store(true, Relaxed);
        let sent = self.sender.join().unwrap();
        for (socket, direction) in self.sockets.iter().zip(["to the client", "to the server"]) {
            let mut buffer = [0; 4];
            let arrivals = std::iter::from_fn(|| {
                socket.recv(&mut buffer).ok().map(|_| u32::from_be_bytes(buffer))
            });
            let mut numbers: Vec<_> = arrivals.take(sent as usize).collect();
            let arrived = numbers.len();
            numbers.sort_unstable();
            numbers.dedup();
            assert_eq!(numbers.len(), arrived, "some arrived twice {direction}");
            assert!(numbers.last().is_some_and(|&last| last < sent));
            assert!(
                arrived + excused() >= sent as usize,
                "{arrived} of {sent} arrived {direction}"
            );
        }
    }
}

/// Whether anything is waiting on `socket`, without waiting for it.
pub fn has_arrived(socket: &UdpSocket) -> bool {
    socket.set_nonblocking(true).unwrap();
    let has_arrived = socket.recv(&mut [0; 1]).is_ok();
    socket.set_nonblocking(false).unwrap();
    has_arrived
}
