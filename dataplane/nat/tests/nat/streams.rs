//! smoltcp as the guest, over a link that loses, repeats and reorders.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::Duration;

use penstock_nat::{Census, FlowId, Readiness};
use penstock_primitives::Instant;
use penstock_primitives::simulation::for_each_seed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time;
use smoltcp::wire::{HardwareAddress, IpAddress, IpCidr};

use crate::rig::{READY, Rig};

const FLOW: FlowId = FlowId(0);
const TICK: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Nic {
    input: VecDeque<Vec<u8>>,
    output: Vec<Vec<u8>>,
}

struct Received(Vec<u8>);
struct Sending<'a>(&'a mut Vec<Vec<u8>>);

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sending<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        write(self.0.push_mut(vec![0; len]))
    }
}

impl phy::Device for Nic {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sending<'a>;

    fn receive(&mut self, _: time::Instant) -> Option<(Received, Sending<'_>)> {
        Some((Received(self.input.pop_front()?), Sending(&mut self.output)))
    }

    fn transmit(&mut self, _: time::Instant) -> Option<Sending<'_>> {
        Some(Sending(&mut self.output))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, 1500);
        capabilities
    }
}

struct Sim {
    rig: Rig,
    rng: StdRng,
    nic: Nic,
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// Each with when it arrives, and whether at the guest.
    flying: Vec<(Instant, bool, Vec<u8>)>,
    /// The chance of each kind of fault.
    faults: f64,
    delay: Duration,
    bytes_to_guest: usize,
}

impl Sim {
    /// The guest has sent its SYN, and the socket has been opened.
    fn dial(seed: u64, buffer_len: usize) -> Self {
        let (mut nic, mut config) = (Nic::default(), Config::new(HardwareAddress::Ip));
        config.random_seed = seed;
        let mut interface = Interface::new(config, &mut nic, time::Instant::ZERO);
        let [own, remote] = match seed % 2 {
            0 => [15, 1].map(|host| IpAddress::v4(11, 0, 0, host)),
            _ => [15, 1].map(|host| IpAddress::v6(0x2600, 0, 0, 0, 0, 0, 0, host)),
        };
        interface.update_ip_addrs(|addresses| addresses.push(IpCidr::new(own, 8)).unwrap());
        let mut socket = Socket::new(
            SocketBuffer::new(vec![0; buffer_len]),
            SocketBuffer::new(vec![0; buffer_len]),
        );
        socket.connect(interface.context(), (remote, 80), 5000).unwrap();
        let mut sockets = SocketSet::new(Vec::new());
        let (handle, rig, rng) = (sockets.add(socket), Rig::new(seed), StdRng::seed_from_u64(seed));
        let (flying, faults, bytes_to_guest) = Default::default();
        let mut sim = Self {
            rig,
            rng,
            nic,
            interface,
            sockets,
            handle,
            flying,
            faults,
            delay: TICK,
            bytes_to_guest,
        };
        sim.until(|sim| !sim.rig.sockets.open.is_empty());
        sim
    }

    fn open(seed: u64, buffer_len: usize) -> Self {
        let mut sim = Self::dial(seed, buffer_len);
        sim.rig.nat.handle_ready(FLOW, READY);
        sim.until(|sim| sim.guest().may_send());
        sim
    }

    fn guest(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    fn tick(&mut self) {
        let now = self.rig.now + TICK;
        self.rig.now = now;
        for (_, is_for_guest, packet) in self.flying.extract_if(.., |flying| flying.0 <= now) {
            if is_for_guest { self.nic.input.push_back(packet) } else { self.rig.input(0, &packet) }
        }
        let time = time::Instant::from_micros((now.as_nanos() / 1000) as i64);
        self.interface.poll(time, &mut self.nic, &mut self.sockets);
        let down = self.rig.turn();
        self.bytes_to_guest += down.iter().map(Vec::len).sum::<usize>();
        let up = self.nic.output.drain(..).map(|packet| (false, packet));
        for (is_for_guest, packet) in up.chain(down.into_iter().map(|packet| (true, packet))) {
            let [is_lost, is_repeated, is_late] =
                [(); 3].map(|()| self.rng.random_bool(self.faults));
            let at =
                now + self.delay + TICK * if is_late { self.rng.random_range(1..20) } else { 0 };
            let copies = usize::from(!is_lost) + usize::from(is_repeated);
            self.flying.extend(std::iter::repeat_n((at, is_for_guest, packet), copies));
        }
    }

    #[track_caller]
    fn until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = self.rig.now + Duration::from_secs(3600);
        while !is_done(self) {
            assert!(self.rig.now < deadline, "it is stuck in {}", self.guest().state());
            self.tick();
        }
    }

    fn offer(&mut self, bytes: &[u8], end: Option<Result<(), ErrorKind>>) {
        let socket = self.rig.sockets.get(FLOW);
        socket.input.extend(bytes);
        socket.end = end;
        self.rig.nat.handle_ready(FLOW, Readiness { has_news: end.is_some(), ..READY });
    }

    fn take(&mut self, got: &mut Vec<u8>) {
        let _ = self.guest().recv(|bytes| (bytes.len(), got.extend_from_slice(bytes)));
    }
}

#[test]
fn every_byte_arrives_and_nothing_is_left_whatever_the_link_does() {
    for_each_seed(250, |seed| {
        let mut sim = Sim::dial(seed, [700, 8000, 300_000][seed as usize % 3]);
        sim.faults = [0.0, 0.01, 0.05, 0.15][sim.rng.random_range(0..4)];
        let [request, reply] = [(); 2].map(|()| {
            let most = [1, 3000, 400_000][sim.rng.random_range(0..3)];
            Vec::from_iter((0..sim.rng.random_range(0..most)).map(|_| sim.rng.random::<u8>()))
        });
        let (mut unsent, mut unoffered, mut got) = (&request[..], Some(&reply[..]), Vec::new());
        sim.until(|sim| {
            // Each program stalls now and then.
            let is_awake = |shift| (sim.rig.now.as_nanos() / 500_000_000 + shift) % 4 > 0;
            let (guest_is_awake, far_side_is_awake) = (is_awake(0), is_awake(seed));
            if guest_is_awake {
                sim.take(&mut got);
                unsent = &unsent[sim.guest().send_slice(unsent).unwrap_or(0)..];
                if unsent.is_empty() && sim.guest().may_send() {
                    sim.guest().close();
                }
            }
            if let (true, Some(socket)) = (far_side_is_awake, sim.rig.sockets.open.get_mut(&FLOW)) {
                if std::mem::replace(&mut socket.room, sim.rng.random_range(1..40_000)) == 0 {
                    sim.rig.nat.handle_ready(
                        FLOW,
                        Readiness { is_writable: true, ..Readiness::default() },
                    );
                }
                if let Some(rest) = unoffered {
                    let (piece, rest) =
                        rest.split_at(rest.len().min(sim.rng.random_range(0..40_000)));
                    unoffered = Some(rest).filter(|rest| !rest.is_empty());
                    sim.offer(piece, rest.is_empty().then_some(Ok(())));
                }
            }
            !sim.guest().is_open()
                && !sim.guest().can_recv()
                && sim.rig.nat.census() == Census::default()
        });
        let (socket, is_reset) = &sim.rig.sockets.closed[0];
        assert!(got == reply && socket.output == request && socket.is_finished && !is_reset);
    });
}

#[test]
fn a_syn_is_answered_only_once_the_far_side_has() {
    for (is_ready, is_refused, state) in [
        (true, false, State::Established),
        (true, true, State::Closed),
        (false, false, State::Closed),
    ] {
        let mut sim = Sim::dial(0, 1000);
        sim.until(|sim| sim.rig.now.since(Instant::default()).as_secs() == 29);
        assert_eq!((sim.bytes_to_guest, sim.rig.sockets.open.len()), (0, 1));
        sim.rig.sockets.get(FLOW).is_refused = is_refused;
        sim.rig.nat.handle_ready(FLOW, if is_ready { READY } else { Readiness::default() });
        sim.until(|sim| sim.guest().state() != State::SynSent);
        assert_eq!(sim.guest().state(), state);
    }
}

#[test]
fn what_came_before_a_reset_arrives_and_does_not_look_whole() {
    let (mut sim, mut got) = (Sim::open(0, 4000), Vec::new());
    sim.offer(&[7; 50_000], Some(Err(ErrorKind::ConnectionReset)));
    sim.until(|sim| {
        sim.take(&mut got);
        sim.guest().state() != State::Established
    });
    assert_eq!((got.len(), sim.guest().state()), (50_000, State::Closed));
}

#[test]
fn a_link_that_only_stalls_has_little_sent_again() {
    let (mut sim, mut got) = (Sim::open(0, 1 << 20), Vec::new());
    sim.offer(&vec![7; 3_000_000], None);
    sim.until(|sim| {
        sim.take(&mut got);
        sim.delay =
            if (500_000..1_500_000).contains(&got.len()) { Duration::from_secs(2) } else { TICK };
        sim.flying.iter_mut().fold(Instant::default(), |last, flying| {
            flying.0 = flying.0.max(last);
            flying.0
        });
        got.len() == 3_000_000
    });
    assert!(sim.bytes_to_guest < 3_150_000, "{}", sim.bytes_to_guest);
}

#[test]
fn a_guest_that_has_gone_is_given_up_and_one_that_is_only_full_is_not() {
    for (bytes, minutes) in [(&[7; 9][..], 6), (&[], 130)] {
        let mut sim = Sim::open(0, 4000);
        sim.until(|sim| sim.flying.is_empty());
        sim.offer(bytes, None);
        sim.rig.pass(Duration::from_secs(60 * (minutes - 3)));
        assert_eq!(sim.rig.sockets.open.len(), 1);
        sim.rig.pass(Duration::from_secs(60 * 3));
        assert!(sim.rig.sockets.closed[0].1 && sim.rig.nat.census() == Census::default());
    }
    let mut sim = Sim::open(0, 4000);
    sim.offer(&[7; 50_000], None);
    sim.until(|sim| sim.rig.now.since(Instant::default()).as_secs() == 900);
    assert_eq!(
        (sim.rig.sockets.get(FLOW).input.len(), sim.guest().state()),
        (46_000, State::Established)
    );
}

#[test]
fn a_guest_that_only_writes_learns_of_a_reset() {
    let mut sim = Sim::open(0, 4000);
    sim.offer(&[7; 50_000], Some(Err(ErrorKind::ConnectionReset)));
    sim.until(|sim| sim.guest().send_slice(&[0]).is_err());
    assert!(sim.rig.now.since(Instant::default()).as_secs() < 10);
}
