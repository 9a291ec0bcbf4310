//! A relay of ours beside nginx's UDP stream proxy, on one host between the same two ends.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use penstock_lab::{Daemon, Host, wait_for};

use crate::bench::{Bench, counted};
use crate::load::datagrams::{self, Frames, Load, Pace, RATE};
use crate::load::{Direction, pattern};
use crate::measure::{Entrant, Run, Unit};
use crate::network::{self, SERVER_ADDRESS};
use crate::nginx::Nginx;

pub const SOURCES: usize = 1000;
pub const SINK: &str = "198.51.100.2:51820";
pub const PORT: u16 = 51820;
const NGINX_PORT: u16 = 51821;
/// A TCP acknowledgement in a tunnel's frame.
const SMALL_LEN: usize = 112;
/// Every protocol's header is within this much of a frame.
const HEADER_LEN: usize = 32;
const BULK_FLOWS: usize = 8;
/// The frames of a full offloaded segment.
const BULK_BATCH: usize = 45;

struct Shape {
    name: String,
    flows: usize,
    len: usize,
    /// Frames in one send.
    batch: usize,
    pace: Pace,
}

impl Shape {
    fn all<P: Protocol>(bench: &Bench) -> Result<[Self; 3]> {
        let (flows, len) =
            (bench.peers(SOURCES, SOURCES)?, bench.options.size.unwrap_or(SMALL_LEN));
        let (rate, many) = (bench.options.rate.unwrap_or(RATE), counted(flows, "flow"));
        let small = |name, pace| Self { name, flows, len, batch: 1, pace };
        let window = (BULK_FLOWS * BULK_BATCH) as u64;
        let pace = Pace::Window(window, Unit::Bytes(P::BULK_LEN - P::SHRINK));
        Ok([
            Self {
                name: "bulk".into(),
                flows: BULK_FLOWS,
                len: P::BULK_LEN,
                batch: BULK_BATCH,
                pace,
            },
            small(format!("{many}, {len} B"), Pace::Window(512, Unit::Packets)),
            small(format!("{many} at {rate} packets/s, {len} B"), Pace::Rate(rate)),
        ])
    }
}

/// A way from the sources to the sink.
struct Way {
    front: SocketAddr,
    /// What it takes off each frame.
    shrink: usize,
    daemon: Option<Daemon>,
}

/// What differs from one protocol to the next.
pub trait Protocol {
    const ROLE: &str;
    /// Of a full frame.
    const BULK_LEN: usize;
    /// What the relay takes off each.
    const SHRINK: usize;

    /// The start of a frame from source `number` to the sink, or back.
    fn header(&self, number: usize, direction: Direction) -> Vec<u8>;

    /// Called before each run.
    fn refresh(&mut self, _: &Rig) -> Result<()> {
        Ok(())
    }
}

pub struct Rig {
    pub sources: Vec<UdpSocket>,
    pub sink: UdpSocket,
    pub near: Host,
    pub relay: Host,
    _far: Host,
}

impl Rig {
    pub fn new() -> Result<Self> {
        let (near, relay) = network::pair()?;
        let far = network::beyond(&relay)?;
        far.sh("ip route add default via 198.51.100.1")?;
        near.sh(format!("ip route add default via {SERVER_ADDRESS}"))?;
        relay.sh("echo 1 > /proc/sys/net/ipv4/ip_forward")?;
        // With receive offload, as a tunnel's end has.
        let socket = |host, address: &str| {
            let socket = datagrams::socket(host, address.parse()?)?;
            setsockopt(&socket, sockopt::UdpGroSegment, &true)?;
            anyhow::Ok(socket)
        };
        let sources = (0..SOURCES).map(|_| socket(&near, "0.0.0.0:0")).collect::<Result<_>>()?;
        Ok(Self { sources, sink: socket(&far, SINK)?, near, relay, _far: far })
    }

    /// `daemon` is ours, and is serving. The ceiling is the kernel's own forwarding.
    pub fn compare<P: Protocol>(
        &self,
        bench: &Bench,
        mut protocol: P,
        daemon: Daemon,
    ) -> Result<()> {
        let front = |port| anyhow::Ok(SocketAddr::new(SERVER_ADDRESS.parse()?, port));
        let ours = Way { front: front(PORT)?, shrink: P::SHRINK, daemon: Some(daemon) };
        let mut all = vec![(bench.entrant(""), ours)];
        if let Some(nginx) = bench.installed(Nginx::find()) {
            let daemon = Some(start_nginx(&nginx, &self.relay, bench.shards())?);
            all.push((nginx.entrant(), Way { front: front(NGINX_PORT)?, shrink: 0, daemon }));
        }
        all.push((Entrant::ceiling(), Way { front: SINK.parse()?, shrink: 0, daemon: None }));
        let (entrants, ways): (Vec<_>, Vec<_>) = all.into_iter().unzip();
        for shape in bench.variations(Shape::all::<P>(bench)?) {
            for direction in bench.variations(bench.directions()) {
                bench.compare(
                    format!("{}, {}, {direction}", P::ROLE, shape.name),
                    &entrants,
                    |at| {
                        protocol.refresh(self)?;
                        self.measure(&protocol, (&shape, direction), &ways[at], bench.duration)
                    },
                )?;
            }
        }
        Ok(())
    }

    fn measure(
        &self,
        protocol: &impl Protocol,
        (shape, direction): (&Shape, Direction),
        way: &Way,
        duration: Duration,
    ) -> Result<Run> {
        let (sources, message_len) = (&self.sources[..shape.flows], shape.len - HEADER_LEN);
        let flows = &mut Frames::new(shape.batch, shape.len - way.shrink, message_len);
        for (number, source) in sources.iter().enumerate() {
            let frame = |direction| {
                let mut frame = protocol.header(number, direction);
                frame.resize(HEADER_LEN, 0);
                frame.extend(pattern::message(message_len));
                pattern::set_stamp(&mut frame, number as u64);
                frame
            };
            let back = introduce(source, way.front, &frame(Direction::Upload), &self.sink)?;
            let ((from, to), _) = direction.order((source, way.front), (&self.sink, back));
            flows.add(from, to, &frame(direction))?;
        }
        let (_, receivers) = direction.order(sources, std::slice::from_ref(&self.sink));
        Load { flows, receivers, message_len, pace: shape.pace }
            .measure(&Vec::from_iter(&way.daemon), duration)
    }
}

/// Checks that a frame's body arrives unchanged, and says where it came from.
fn introduce(
    source: &UdpSocket,
    front: SocketAddr,
    frame: &[u8],
    sink: &UdpSocket,
) -> Result<SocketAddr> {
    let mut buffer = [0; 2048];
    wait_for("a frame to be forwarded", || {
        source.send_to(frame, front).ok()?;
        (0..100).find_map(|_| {
            std::thread::sleep(Duration::from_micros(50));
            sink.recv_from(&mut buffer)
                .ok()
                .filter(|(len, _)| buffer[..*len].ends_with(&frame[HEADER_LEN..]))
                .map(|(_, from)| from)
        })
    })
}

/// Each worker has a listening socket. It has no setting for the buffers of its upstream sockets.
fn start_nginx(nginx: &Nginx, host: &Host, workers: usize) -> Result<Daemon> {
    let module = penstock_lab::nginx::stream_module();
    let config = format!(
        "load_module {module:?};
         events {{ worker_connections 8192; multi_accept on; }}
         stream {{ server {{ listen {SERVER_ADDRESS}:{NGINX_PORT} udp reuseport rcvbuf=4m sndbuf=4m; proxy_pass {SINK}; proxy_timeout 1d; }} }}"
    );
    nginx.start(host, "relay", workers, &config)
}
