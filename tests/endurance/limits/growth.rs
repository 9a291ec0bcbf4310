//! A usual load, and then ten times as much. The server's CPU time for each item must not grow with
//! their number.

use std::ops::Range;
use std::time::Duration;

use penstock_lab::pilot::Registry;

use super::Trial;
use super::control::create;
use super::pilot::seed;
use super::rig::*;
use super::streams::greeted;

/// Work that is quadratic gives 11, and the noise of a busy machine up to about 2.
const MAX_RATIO: f64 = 3.0;

pub const TRIALS: &[Trial] = &[
    ("tenfold: peers in a config", configured_peers),
    ("tenfold: added peers", || {
        commands("[wireguard]\nendpoint = '192.0.2.1'", |at| format!("peer add p{at}"))
    }),
    ("tenfold: invites", || commands(COORDINATOR, |_| "invite".into())),
    ("tenfold: credentials", || {
        commands(NETBORE, |at| format!("credential add c{at} --name n{at}"))
    }),
    ("tenfold: BiBeam registrations", || {
        let rig = Rig::start(COORDINATOR);
        tenfold(&rig, 1000, |range| {
            assert_eq!(
                rig.curl(range.clone().map(|at| registration(at, false))),
                vec![200; range.len()]
            )
        })
    }),
    ("tenfold: Netbore tunnels", || {
        let rig = Rig::start(&format!("{NETBORE}max_tunnels_per_owner = 1000000"));
        tenfold(&rig, 200, |range| {
            assert!(create(&rig, range.len()).iter().all(|status| (200..300).contains(status)))
        })
    }),
    ("tenfold: registry nodes", || {
        let rig = Rig::start(REGISTRY);
        let mut registry = Registry::connect(rig.host()).unwrap();
        tenfold(&rig, 1000, |range| {
            range.for_each(|node| _ = registry.register(&seed(node)).unwrap())
        })
    }),
    ("tenfold: WebSocket connections", || {
        let rig = Rig::start(ECHO);
        tenfold(&rig, 1000, |range| {
            rig.crowd(8090, range.len(), |stream| assert_eq!(echo_upgrade(stream), Some(101)))
        })
    }),
    ("tenfold: Aero tunnels", || {
        let rig = Rig::start(&format!(
            "{AERO}max_tunnels_per_ip = 16384\n[http]\nconnections_per_ip = 1000000"
        ));
        tenfold(&rig, 1000, |range| {
            rig.crowd(8090, range.len(), |stream| assert_eq!(aero_upgrade(stream), Some(101)))
        })
    }),
    ("tenfold: Half-Tunnel streams", || {
        let (rig, _client) = half_tunnel();
        tenfold(&rig, 800, |range| rig.crowd(7000, range.len(), greeted))
    }),
];

fn judge(usual: usize, [first, later]: [Duration; 2]) -> String {
    let seen = format!(
        "{} µs each at {usual}, {} at {}",
        first.as_micros(),
        later.as_micros(),
        10 * usual
    );
    assert!(later.div_duration_f64(first) < MAX_RATIO, "{seen}");
    seen
}

/// What `add` returns is kept to the end.
fn tenfold<T>(rig: &Rig, usual: usize, mut add: impl FnMut(Range<usize>) -> T) -> String {
    let mut kept = Vec::new();
    let costs = [0..usual, usual..10 * usual].map(|range| {
        let before = rig.daemon().cpu_time().unwrap();
        kept.push(add(range.clone()));
        (rig.daemon().cpu_time().unwrap() - before) / range.len() as u32
    });
    rig.verdict(judge(usual, costs))
}

fn commands(role: &str, command: fn(usize) -> String) -> String {
    let rig = Rig::start(role);
    tenfold(&rig, 100, |range| range.for_each(|at| drop(rig.exit.run(&command(at)))))
}

/// A start and a reload.
fn configured_peers() -> String {
    let [(_, first), (rig, later)] = [5000, 50_000].map(|count| {
        let rig = Rig::start(&peers(count));
        rig.exit.run("reload");
        let cost = rig.daemon().cpu_time().unwrap() / count as u32;
        (rig, cost)
    });
    rig.verdict(judge(5000, [first, later]))
}
