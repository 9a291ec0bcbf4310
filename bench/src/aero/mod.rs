//! `penstock bench aero`. CPU time and memory are the proxy's.

mod idle;
mod proxies;

use anyhow::Result;
use penstock_lab::Daemon;
use penstock_lab::aero::Transport;
use proxies::{Peer, Proxy};

use crate::bench::{Bench, counted};
use crate::load::stream::{self, Ends};
use crate::measure::Entrant;
use crate::network::Direct;
use crate::wireguard::tunnel::{Network, Scenario};
use crate::{Part, Suite};

pub const SUITE: Suite = Suite {
    protocol: "aero",
    parts: &[
        Part::new("throughput", "a guest's TCP, beside slirp4netns and pasta", throughput),
        Part::new("flows", "many streams beside one", flows),
        Part::new("browser", "a DataChannel beside a WebSocket, in headless Chromium", browser),
        Part::new(
            "rootless",
            "a WireGuard exit's egress in user space and in the kernel",
            rootless,
        ),
        Part::new("idle", "the memory that idle tunnels take", idle::fill),
    ],
    overview: &["throughput"],
};

const FLOWS: usize = 1000;

/// In each direction. `connect` gives an entrant's streams, and its program if it has one.
fn compare<'a>(
    bench: &Bench,
    (name, count): (&str, usize),
    entrants: &[Entrant],
    connect: impl Fn(usize) -> Result<(Vec<Ends>, Option<&'a Daemon>)>,
) -> Result<()> {
    bench.variations(bench.directions()).try_for_each(|direction| {
        bench.compare(stream::name(name, direction, count), entrants, |at| {
            let (all, daemon) = connect(at)?;
            stream::measure(all, direction, daemon.as_slice(), bench.duration)
        })
    })
}

fn throughput(bench: &Bench) -> Result<()> {
    let (mut entrants, mut proxies) =
        (vec![bench.entrant("")], vec![Proxy::ours(&bench.ours, None)?]);
    for peer in bench.variations([Peer::Slirp4netns, Peer::Pasta]) {
        if let Some(path) = bench.installed(penstock_lab::find_peer(peer.name())) {
            let (entrant, proxy) = Proxy::peer(peer, &path)?;
            entrants.push(if entrants.len() == 1 { entrant.baseline() } else { entrant });
            proxies.push(proxy);
        }
    }
    entrants.push(Entrant::ceiling());
    let (direct, count) = (Direct::new()?, bench.connections());
    compare(bench, ("guest", count), &entrants, |at| match proxies.get(at) {
        Some(proxy) => Ok((proxy.connect(count)?, Some(&proxy.daemon))),
        None => Ok((direct.connect(count)?, None)),
    })
}

fn flows(bench: &Bench) -> Result<()> {
    let counts = [bench.options.connections.unwrap_or(FLOWS).max(2), 1];
    let [many, one] = counts.map(|count| bench.entrant(&counted(count, "flow")));
    let proxy = Proxy::ours(&bench.ours, None)?;
    compare(bench, ("flows", 1), &[many, one.baseline()], |at| {
        Ok((proxy.connect(counts[at])?, Some(&proxy.daemon)))
    })
}

fn browser(bench: &Bench) -> Result<()> {
    if bench.installed(penstock_lab::find_peer("chromium")).is_none() {
        return Ok(());
    }
    let start = |transport| Proxy::ours(&bench.ours, Some(transport));
    let proxies = [start(Transport::Signalled)?, start(Transport::WebSocket)?];
    let entrants = [bench.entrant("DataChannel"), bench.entrant("WebSocket").baseline()];
    let count = bench.connections();
    compare(bench, ("through Chromium", count), &entrants, |at| {
        Ok((proxies[at].connect(count)?, Some(&proxies[at].daemon)))
    })
}

fn rootless(bench: &Bench) -> Result<()> {
    let build = |egress| {
        Network::build(Scenario::Exit, [&bench.ours; 2], ["", &format!("egress = '{egress}'")])
    };
    let networks = [build("user-space")?, build("kernel")?];
    let entrants = [bench.entrant("user space"), bench.entrant("kernel").baseline()];
    let count = bench.connections();
    compare(bench, ("WireGuard exit", count), &entrants, |at| {
        Ok((networks[at].connect(count)?, Some(&networks[at].server_daemon)))
    })
}
