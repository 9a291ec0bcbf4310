//! One shard's event loop.

mod pace;
mod succession;

use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

pub use pace::Pace;
use penstock_link::ShardCounters;
use penstock_primitives::{Instant, Now, Placement};
use penstock_ring::{Event, Ring, SetupError, StreamEvent, Waker, allocations_on_this_thread};
use penstock_wireguard::Seeds;
pub use succession::Remains;

use crate::commons::Commons;
use crate::mailbox::Post;
use crate::relay::Relay;
use crate::{beacon, bibeam, net, pilot, web, wireguard};

/// How soon to look again at a parcel that another shard was too busy to be given.
const POST_RETRY: Duration = Duration::from_millis(1);
/// How long a shard that polls goes on after its last input, so that an idle one still sleeps.
const SPIN: Duration = Duration::from_millis(10);

pub type Job = Box<dyn FnOnce(&mut Shard) + Send>;

/// Control's changes, as every shard carries them out.
pub enum Order {
    WireGuard(wireguard::Order),
    BiBeam(bibeam::Order),
    Beacon(beacon::Order),
    Pilot(pilot::Order),
    Web(web::Order),
    /// Ends the hold in which the new process of an upgrade starts.
    Serve,
}

/// What one shard passes to another.
pub enum Handover {
    WireGuard(wireguard::Handover),
    Beacon(beacon::Handover),
    Pilot(penstock_pilot::node::Handover),
    Connection(Box<net::Traveller>),
    Aero(web::aero::Handover),
}

/// What every service on a shard works with.
pub struct Io {
    pub ring: Ring,
    pub post: Post<Handover>,
    pub relay: Relay,
    pub pace: Pace,
    pub commons: Commons,
    /// For work that ends on another thread.
    pub waker: Waker,
    /// The start of this turn.
    pub now: Now,
}

pub struct Shard {
    io: Io,
    pub wireguard: wireguard::Service,
    bibeam: bibeam::Service,
    beacon: beacon::Service,
    pilot: pilot::Service,
    pub web: web::Service,
    /// Before the next turn.
    pause: Option<Duration>,
    last_input: Instant,
    core: Option<usize>,
    allocations: u64,
}

impl Shard {
    pub fn new(
        placement: Placement,
        seeds: Seeds,
        core: Option<usize>,
        waker: &Waker,
        post: Post<Handover>,
        commons: Commons,
    ) -> Result<Self, SetupError> {
        let mut ring = Ring::new(waker)?;
        let wireguard = wireguard::Service::new(placement, seeds, &mut ring)?;
        let beacon = beacon::Service::new(placement, &mut ring)?;
        let pilot = pilot::Service::new(placement, &mut ring)?;
        let web = web::Service::new(placement, waker, &mut ring)?;
        Ok(Self {
            io: Io {
                ring,
                post,
                relay: Relay::new(),
                pace: Pace::default(),
                commons,
                waker: waker.clone(),
                now: penstock_ring::now(),
            },
            wireguard,
            bibeam: bibeam::Service::default(),
            beacon,
            pilot,
            web,
            pause: None,
            last_input: Instant::default(),
            core,
            allocations: 0,
        })
    }

    /// Does one job between turns, and returns when their sender has gone. Two can come with one
    /// wake, so the turn after a job does not sleep.
    pub fn run(mut self, jobs: &Receiver<Job>, busy_poll: bool) {
        let mut had_job = false;
        loop {
            let before = allocations_on_this_thread();
            self.turn(busy_poll, std::mem::take(&mut had_job));
            self.allocations += allocations_on_this_thread() - before;
            match jobs.try_recv() {
                Ok(job) => {
                    job(&mut self);
                    had_job = true;
                }
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return,
            }
        }
    }

    fn turn(&mut self, busy_poll: bool, is_hurried: bool) {
        let Self { io, wireguard, bibeam, beacon, pilot, web, .. } = self;
        let deadlines = [
            wireguard.poll_timeout(),
            beacon.poll_timeout(),
            pilot.poll_timeout(),
            web.poll_timeout(),
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let timer = deadline.map(|deadline| deadline.since(io.now.instant));
        let retry = io.post.dispatch().then_some(POST_RETRY);
        let spin = (is_hurried || busy_poll && io.now.instant.since(self.last_input) < SPIN)
            .then_some(Duration::ZERO);
        if let Some(pause) = self.pause.filter(|_| !busy_poll) {
            io.ring.pause(pause);
        }
        io.ring.wait([timer, retry, spin].into_iter().flatten().min());
        io.now = penstock_ring::now();

        // What was handed over is older than what the ring holds, so it goes first.
        for _ in 0..io.post.waiting() {
            let Some(mut parcel) = io.post.receive() else { break };
            parcel.unpack(|handover, bytes| match handover {
                Handover::WireGuard(handover) => wireguard.handle_handover(handover, bytes, io),
                Handover::Beacon(handover) => beacon.handle_handover(handover, bytes, io),
                Handover::Pilot(handover) => pilot.handle_handover(handover, bytes, io),
                Handover::Connection(traveller) => web.handle_handover(*traveller, io),
                Handover::Aero(handover) => {
                    web.with_aero(io, |aero, net| aero.handle_handover(handover, bytes, net))
                }
            });
            io.post.recycle(parcel);
            self.last_input = io.now.instant;
        }
        while let Some(event) = io.ring.poll_event() {
            self.last_input = io.now.instant;
            if let Event::Stream(_, StreamEvent::Received(bytes)) = &event {
                io.pace.note_other(1, bytes.len());
            }
            match event {
                Event::Datagrams { file, mut buffer, stride, path } if beacon.reads(file) => {
                    let origin = Some(buffer.origin());
                    beacon.handle_datagrams(&mut buffer, origin, stride, path, io);
                }
                Event::Datagrams { file, mut buffer, stride, path } if pilot.reads(file) => {
                    io.pace.note_other(buffer.len().div_ceil(stride.max(1)) as u64, buffer.len());
                    pilot.handle_datagrams(&mut buffer, stride, path, io);
                }
                Event::Datagrams { file, buffer, stride, path } if web.aero().reads(file) => {
                    io.pace.note_other(buffer.len().div_ceil(stride.max(1)) as u64, buffer.len());
                    web.with_aero(io, |aero, net| {
                        aero.handle_datagrams(&buffer, stride, path, net)
                    });
                }
                Event::Datagrams { buffer, stride, path, .. } => {
                    bibeam.handle_datagrams(buffer, stride, path, wireguard, io)
                }
                Event::Frame(mut buffer) => wireguard.handle_read(&mut buffer, io),
                Event::Accepted { listener, socket } if pilot.listens(listener) => {
                    pilot.handle_accepted(socket, io)
                }
                Event::Accepted { listener, socket } => web.handle_accepted(listener, socket, io),
                Event::Stream(stream, event) => match web.table.find(stream) {
                    Some(conn) => web.handle_stream(conn, event, io),
                    None if wireguard.is_bridge(stream) => {
                        wireguard.handle_bridge(stream, event, io)
                    }
                    None => pilot.handle_stream(stream, event, io),
                },
                Event::Readable(file) => {
                    wireguard.handle_readable(file);
                    web.with_aero(io, |aero, _| aero.handle_readable(file));
                }
                Event::Failed { file, error } => {
                    let is_needed =
                        beacon.reads(file) || pilot.reads(file) || web.aero().reads(file);
                    assert!(!is_needed, "a UDP socket cannot be read: {error}");
                    wireguard.handle_failure(file, &error);
                }
            }
        }
        io.relay.flush(&mut io.ring);
        wireguard.end_turn(io);
        beacon.end_turn(io);
        pilot.end_turn(io);
        web.end_turn(io);
        self.pause = io.pace.end_turn(io.now.instant);
    }

    pub fn obey(&mut self, order: &Order) {
        match order {
            Order::WireGuard(order) => self.wireguard.obey(order, &mut self.io),
            Order::BiBeam(order) => self.bibeam.obey(order),
            Order::Beacon(order) => self.beacon.obey(order, &mut self.io),
            Order::Pilot(order) => self.pilot.obey(order, &mut self.io),
            Order::Web(order) => self.web.obey(order, &mut self.io),
            Order::Serve => {
                self.web.take_over(&self.io);
                self.resume();
            }
        }
    }

    pub fn counters(&mut self) -> ShardCounters {
        let (stats, ring) = (self.io.ring.stats(), &mut self.io.ring);
        let mut counters = ShardCounters {
            core: self.core,
            submissions: stats.submissions,
            allocations: self.allocations,
            segmentation_fallbacks: stats.segmentation_fallbacks,
            zero_copy_sends: stats.zero_copy_sends,
            ..ShardCounters::default()
        };
        self.wireguard.count(&mut counters, ring);
        self.beacon.count(&mut counters, ring);
        self.bibeam.count(&mut counters);
        self.pilot.count(&mut counters, ring);
        self.web.count(&mut counters, ring);
        counters
    }
}
