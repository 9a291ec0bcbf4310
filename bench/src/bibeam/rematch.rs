//! A whole cohort goes back through the gate. The coordinator has its default limits, every peer
//! has its own address, identity and event socket, and two real exits verify every grant.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use penstock_bibeam::Id;
use penstock_bibeam::extensions::{Assignment, Route};
use penstock_bibeam::messages::Event;
use penstock_control::Backoff;
use penstock_control::bibeam::{Client, Contact, Events, Member};
use penstock_control::runtime;
use penstock_lab::{Daemon, Host, PATIENCE, find_peer, wait_for};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::bench::Bench;
use crate::fleet::{self, Hub};
use crate::measure::Run;
use crate::network;
use crate::report::Metric;

/// Joining is not what is measured, so it has ample time before the notice.
const JOIN_TIME_PER_PEER: Duration = Duration::from_millis(9);
const NOTICE: Duration = Duration::from_secs(30);
/// A sharper rush than that of `penstock join`, which spreads over four seconds.
const SPREAD: Duration = Duration::from_secs(1);
/// Fewer would not fill a cohort.
const MIN_PEERS: usize = 30;
const PORT: u16 = 8443;

struct Return {
    noticed: Instant,
    cohort: Id,
    retries: usize,
    /// Stays open, as a client's does.
    _events: Events,
}

pub fn alone(bench: &Bench) -> Result<()> {
    let hub = Hub::new()?;
    measure(bench, &hub, &[(&hub.0, "192.0.2.1")], "", "")
}

/// Three coordinators, among which the peers are shared evenly.
pub fn on_etcd(bench: &Bench) -> Result<()> {
    let Some(_) = bench.installed(find_peer("etcd")) else { return Ok(()) };
    let hub = Hub::new()?;
    let (etcd, hosts) = hub.fleet()?;
    let places = Vec::from_iter(hosts.iter().zip(fleet::ADDRESSES));
    measure(bench, &hub, &places, &etcd.table(), " on etcd")
}

/// The time is from the first notice until the last peer has its answer and the exits have every
/// grant. The memory is the most that any coordinator has had.
fn measure(
    bench: &Bench,
    hub: &Hub,
    places: &[(&Host, &str)],
    store: &str,
    variant: &str,
) -> Result<()> {
    let (ours, peers) = (&bench.ours, bench.peers(10_000, 50_000)?.max(MIN_PEERS));
    hub.0.sh("ip route add local 198.18.0.0/15 dev lo")?;
    let rotation = NOTICE + NOTICE.max(JOIN_TIME_PER_PEER * peers as u32);
    let (first, address) = places[0];
    let config = format!(
        "{store}[bibeam.coordinator]\nurl = 'https://{address}:{PORT}'\nrotation = '{}s'",
        rotation.as_secs()
    );
    let coordinators = places.iter().map(|(host, _)| network::up(host, ours, &config));
    let coordinators = coordinators.collect::<Result<Vec<_>>>()?;
    let (exits, mut nodes) = ([hub.plug("192.0.2.2")?, hub.plug("192.0.2.3")?], Vec::new());
    for exit in &exits {
        nodes.push(super::start_node(exit, ours, &super::invite(first, ours, "--node")?, "", "")?);
    }
    let link = super::invite(first, ours, &format!("--uses {peers}"))?;
    let doors = places.iter().map(|(_, address)| Ok(SocketAddr::new(address.parse()?, PORT)));
    let doors = doors.collect::<Result<Vec<_>>>()?;

    bench.say(format_args!(
        "{peers} peers join, and wait about {} s for their rotation",
        (rotation - NOTICE).as_secs()
    ));
    let returns = hub.0.enter(|| {
        runtime::block_on(async {
            timeout(rotation + PATIENCE, crowd(link, &doors, peers))
                .await
                .context("the peers did not all return")?
        })
    })?;
    ensure!(
        returns.iter().all(|each| each.cohort == returns[0].cohort),
        "the peers were too slow to share one cohort; use fewer"
    );
    wait_for("the exits to have every grant", || {
        let nodes = exits
            .iter()
            .map(|exit| network::status(exit, ours).ok().map(|status| status["node"].clone()));
        let sessions =
            nodes.map(|node| node.filter(|node| node["cohorts"] == 1)?["sessions"].as_u64());
        (sessions.sum::<Option<u64>>()? == peers as u64).then_some(())
    })?;
    let first_notice = returns.iter().map(|each| each.noticed).min().context("no peer")?;
    let run = Run::default()
        .with(Metric::Seconds, first_notice.elapsed().as_secs_f64())
        .with(Metric::Retries, returns.iter().map(|each| each.retries as f64).sum())
        .with_memory(
            Metric::ResidentMib,
            coordinators.iter().map(Daemon::peak_resident_bytes).max().unwrap_or(0),
        );
    bench.record(format!("a rotation of {peers} peers{variant}"), run)
}

async fn crowd(link: Contact, doors: &[SocketAddr], peers: usize) -> Result<Vec<Return>> {
    let client = Client::new(link, Vec::new());
    let join = async |number: usize| -> Result<JoinHandle<_>> {
        let mut client = client.clone();
        client.source = Some(Ipv4Addr::from(0xc612_0001 + number as u32).into());
        client.addresses = vec![doors[number % doors.len()]];
        let mut member = super::register(client, "0.0.0.0:0".parse()?, false).await?;
        find_cohort(&mut member).await?;
        let events = member.events().await?;
        Ok(tokio::spawn(come_back(member, events)))
    };
    let tasks: Vec<_> =
        stream::iter(0..peers).map(join).buffer_unordered(500).try_collect().await?;
    try_join_all(tasks).await?.into_iter().collect()
}

async fn come_back(mut member: Member, mut events: Events) -> Result<Return> {
    while !matches!(events.next().await?, Event::CohortRotated { .. }) {}
    let noticed = Instant::now();
    sleep(SPREAD.mul_f64(rand::random())).await;
    let (cohort, retries) = find_cohort(&mut member).await?;
    Ok(Return { noticed, cohort, retries, _events: events })
}

/// With the number of requests that failed first.
async fn find_cohort(member: &mut Member) -> Result<(Id, usize)> {
    let (mut backoff, mut retries) = (Backoff::default(), 0);
    loop {
        match member.request_match(Route::default()).await {
            Ok(Assignment::SingleHop(answer)) => return Ok((answer.base.cohort, retries)),
            Err(failure) if retries == 5 => return Err(failure.into()),
            _ => retries += 1,
        }
        sleep(backoff.next_wait()).await;
    }
}
