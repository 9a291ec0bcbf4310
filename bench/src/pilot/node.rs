//! Two nodes of ours beside two of Pilot's own daemons, and what an idle tunnel costs.

use std::net::{Ipv4Addr, Shutdown, UdpSocket};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use penstock_lab::pilot::{self, BEACON, Driver, Peer, REGISTRY, Registry};
use penstock_lab::{Daemon, Host, Program};
use penstock_pilot::services::port;
use penstock_pilot::{NodeId, driver};

use crate::bench::Bench;
use crate::load::{Direction, pattern, stream};
use crate::measure::{Entrant, Run, Sample, Unit, WARM_UP, Window};
use crate::network;
use crate::report::Role;

/// What `pilotctl bench` writes at a time.
const BLOCK_LEN: usize = 64 << 10;
/// Written and not yet arrived. It is above both programs' windows.
const BLOCKS_UNDER_WAY: usize = 96;
const PORT: u16 = 2000;
/// Each pair's sender and receiver, which are their ids too. Ours are odd, so that no tunnel is on
/// the shard that has the drivers unless there is only one.
const PAIRS: [[u8; 2]; 2] = [[1, 3], [2, 4]];
/// Both keep the peers within what a node allows.
const TUNNELS_PER_ADDRESS: usize = 100;
const GREETING_GAP: Duration = Duration::from_millis(1);

fn start_network(ours: &Program) -> Result<(Host, Daemon)> {
    let (host, most) = (Host::new()?, u32::MAX);
    let config = format!(
        "[pilot.beacon]\nlisten = '{BEACON}'\n[pilot.registry]\nlisten = '{REGISTRY}'\nrequests_per_ip = {most}\nregistrations_per_ip = {most}"
    );
    network::up(&host, ours, &config).map(|daemon| (host, daemon))
}

fn start_ours(bench: &Bench, host: &Host, number: u8) -> Result<Daemon> {
    let (shards, config) = (bench.shards(), pilot::config(number));
    let config = format!("shards = {shards}\n{config}public = true\nlookups_per_second = 100000");
    pilot::start_ours(host, number, &bench.ours.path, &config)
}

pub fn compare(bench: &Bench) -> Result<()> {
    let (host, _network) = start_network(&bench.ours)?;
    let version = pilot::command(&host, 2, "pilotctl")
        .and_then(|mut command| host.run(command.arg("version")));
    let peer = bench.installed(version);
    let peer =
        peer.map(|version| Entrant::new(Role::Peer, "pilot-daemon", version.trim()).baseline());
    let entrants =
        Vec::from_iter([bench.entrant("")].into_iter().chain(peer).chain([Entrant::ceiling()]));
    let start = |number| match number % 2 {
        0 if entrants.len() > 2 => pilot::start_daemon(&host, number, "-public"),
        _ => start_ours(bench, &host, number),
    };
    let daemons = (1..=4).map(start).collect::<Result<Vec<_>>>()?;
    for (name, port) in bench.variations([("driver to driver", PORT), ("echo", port::ECHO)]) {
        bench.compare(format!("node, {name}"), &entrants, |at| {
            if at == entrants.len() - 1 {
                let ends = stream::connect(&host, (&host, Ipv4Addr::LOCALHOST.into()), 1)?;
                return stream::measure(ends, Direction::Upload, &[], bench.duration);
            }
            let both = PAIRS[at].map(|number| &daemons[usize::from(number) - 1]);
            let window = while_running(&host, PAIRS[at], port, |arrived| {
                Window::watch(bench.duration, || Sample::take(&both, arrived))
            })?;
            Ok(window.rates(Unit::Bytes(1)))
        })?;
    }
    Ok(())
}

/// Keeps one stream going while `observe` runs, and gives it the count of bytes that have reached
/// a driver.
fn while_running<T>(
    host: &Host,
    [from, to]: [u8; 2],
    port: u16,
    observe: impl FnOnce(&dyn Fn() -> u64) -> Result<T>,
) -> Result<T> {
    let mut sender = Driver::connect(host, from)?;
    let mut receiver =
        if port == port::ECHO { sender.try_clone()? } else { Driver::connect(host, to)? };
    if port != port::ECHO {
        // The last run's driver may not be known to have gone yet.
        penstock_lab::wait_for("the port", || receiver.bind(port).ok())?;
    }
    let stream = sender.dial(NodeId(to.into()), port)?;
    let sockets = [sender.socket.try_clone()?, receiver.socket.try_clone()?];
    let (arrived, (tokens, under_way)) = (&AtomicU64::new(0), sync_channel(BLOCKS_UNDER_WAY));
    let result = std::thread::scope(|scope| {
        scope.spawn(move || {
            let blocks = (0..).step_by(BLOCK_LEN).map(|offset| &pattern::at(offset)[..BLOCK_LEN]);
            blocks
                .take_while(|_| tokens.send(()).is_ok())
                .try_for_each(|block| sender.write(driver::SEND, &[&stream, block]))
        });
        let is_intact = scope.spawn(move || {
            while let Ok((code, payload)) = receiver.read() {
                let Some(data) = payload.get(4..).filter(|_| code == driver::RECV) else {
                    continue;
                };
                let offset = arrived.fetch_add(data.len() as u64, Relaxed);
                if !pattern::is_at(offset, data) {
                    return false;
                }
                let blocks = ((offset % BLOCK_LEN as u64) as usize + data.len()) / BLOCK_LEN;
                under_way.try_iter().take(blocks).for_each(drop);
            }
            true
        });
        let result = observe(&|| arrived.load(Relaxed));
        sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        ensure!(is_intact.join().expect("the receiver does not panic"), "the stream was damaged");
        result
    });
    // What is still under way is not to be sent during the next run.
    std::thread::sleep(WARM_UP);
    result
}

/// The memory includes what control remembers of each peer.
pub fn idle(bench: &Bench) -> Result<()> {
    let ((host, _network), tunnels) = (start_network(&bench.ours)?, bench.idle(10_000, 50_000)?);
    let (node, mut registry) = (start_ours(bench, &host, 1)?, Registry::connect(&host)?);
    let mut peers =
        (0..tunnels).map(|_| Peer::register(&mut registry)).collect::<Result<Vec<_>>>()?;
    let (empty_resident_bytes, mut due) = (node.resident_bytes(), Instant::now());
    for (address, peers) in (0x7f01_0001..).zip(peers.chunks_mut(TUNNELS_PER_ADDRESS)) {
        host.enter(|| {
            peers.iter_mut().try_for_each(|peer| {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                due += GREETING_GAP;
                let socket = UdpSocket::bind((Ipv4Addr::from(address), 0))?;
                socket.connect((Ipv4Addr::LOCALHOST, pilot::port(1)))?;
                peer.connect(&socket)
            })
        })?;
    }
    let run = Run::idle(&node, tunnels, empty_resident_bytes);
    let count = Driver::connect(&host, 1)?.info()?["authenticated_peers"].take();
    ensure!(count == tunnels, "only {count} tunnels were left at the end; use fewer");
    bench.record(format!("a node with {tunnels} idle tunnels"), run)
}
