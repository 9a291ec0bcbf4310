//! A node's conversation with one coordinator. It never ends, and failing takes nothing away:
//! what the node was given lasts until it expires.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use penstock_bibeam::messages::{Event, Lease};
use penstock_bibeam::{Chain, Code, Id};
use penstock_primitives::is_reserved;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::vetting::{Granted, Known, Refusals, Vetter};
use crate::Backoff;
use crate::bibeam::{Events, Failure, Member, Offer, now};
use crate::config::values::HostPort;
use crate::runtime::Caller;

const HEARTBEAT: Duration = Duration::from_secs(10);
/// For the first minute of an outage. A fleet has a new leader by then, which can give a dead
/// exit's clients only to the nodes that have come to it.
const EAGER: Backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(2));
const EAGER_FOR: Duration = Duration::from_secs(60);

/// What a follower tells the main thread, which answers once it has acted on it.
pub struct Report {
    pub coordinator: String,
    pub news: News,
}

pub enum News {
    Connected,
    Lost(String),
    Rotated,
    /// Each list that is present replaces the last one for this cohort.
    Cohort {
        id: Id,
        grants: Option<Vec<Granted>>,
        leases: Option<Vec<(Id, Chain)>>,
        refusals: Refusals,
    },
}

pub struct Follower {
    /// As it was last registered, for whoever has to say goodbye in its name.
    pub member: watch::Sender<Member>,
    pub offer: Offer,
    /// Where clients are to connect, if the config says.
    pub endpoint: Option<HostPort>,
    pub interface: String,
    /// Whole, so that grants outlast a change in the list of coordinators that share them.
    pub pools: Vec<IpNet>,
    pub allowed: Vec<IpNet>,
    pub main: Caller<Report, ()>,
}

impl Follower {
    pub async fn run(self) {
        let (mut eager, mut patient, mut lost) = (EAGER, Backoff::default(), Instant::now());
        loop {
            let start = Instant::now();
            let Err(error) = self.follow().await;
            self.report(News::Lost(format!("{error:#}"))).await;
            if start.elapsed() > 3 * HEARTBEAT {
                (eager, patient, lost) = (EAGER, Backoff::default(), Instant::now());
            }
            let code = error.downcast_ref().and_then(Failure::code);
            let is_eager =
                matches!(code, None | Some(Code::Internal)) && lost.elapsed() < EAGER_FOR;
            sleep(if is_eager { eager.next_wait() } else { patient.next_wait() }).await;
        }
    }

    async fn follow(&self) -> Result<Infallible> {
        let mut member = self.member.borrow().clone();
        let own = self.register(&mut member).await?;
        let events = member.events().await?;
        self.report(News::Connected).await;
        // A network whose coordinator is private is a private network. One on this host is where we are.
        let coordinator = member.reached_at.map(|address| address.ip().to_canonical());
        let is_private =
            coordinator.is_some_and(|ip| is_reserved(if ip.is_loopback() { own.ip() } else { ip }));
        let vetter = Vetter {
            node: member.id,
            keys: member.keys.clone(),
            pools: self.pools.clone(),
            allowed: (!is_private).then(|| self.allowed.clone()),
        };
        tokio::select! {
            failure = self.beat(member) => failure,
            failure = self.listen(events, vetter) => failure,
        }
    }

    async fn register(&self, member: &mut Member) -> Result<SocketAddr> {
        let address = self.address(member).await?;
        member.register(&Offer { address, ..self.offer.clone() }).await?;
        self.member.send_replace(member.clone());
        Ok(address)
    }

    async fn address(&self, member: &Member) -> Result<SocketAddr> {
        let listen = self.offer.address;
        if let Some(HostPort { host, port }) = &self.endpoint {
            let found =
                tokio::net::lookup_host((host.as_str(), port.unwrap_or(listen.port()))).await;
            // More clients have IPv4.
            return found
                .ok()
                .and_then(|all| all.min_by_key(SocketAddr::is_ipv6))
                .context("the node's `endpoint` did not resolve");
        }
        Ok((member.client.own_address(listen.ip(), &self.interface).await?, listen.port()).into())
    }

    /// A heartbeat that fails is not a reason to give up an event socket that works.
    async fn beat(&self, mut member: Member) -> Result<Infallible> {
        loop {
            sleep(HEARTBEAT).await;
            let _ = member.heartbeat().await;
            if member.must_register() {
                let keys = member.keys.clone();
                self.register(&mut member).await?;
                anyhow::ensure!(member.keys == keys, "the coordinator's keys have changed");
            }
        }
    }

    async fn listen(&self, mut events: Events, vetter: Vetter) -> Result<Infallible> {
        let mut verified = HashMap::<Id, Known>::new();
        loop {
            let news = match events.next().await? {
                Event::CohortAssigned { cohort, grants, leases } => {
                    let (id, vetter) = (cohort.cohort, vetter.clone());
                    let known = verified.remove(&id).unwrap_or_default();
                    let (news, known) = tokio::task::spawn_blocking(move || {
                        vet(&vetter, id, grants, leases, known)
                    })
                    .await?;
                    verified.insert(id, known);
                    let now = now();
                    verified.retain(|_, known| known.values().any(|grant| now < grant.expires));
                    news
                }
                _ => News::Rotated,
            };
            self.report(news).await;
        }
    }

    async fn report(&self, news: News) {
        let coordinator = self.member.borrow().client.contact.to_string();
        self.main.call(Report { coordinator, news }).await;
    }
}

fn vet(
    vetter: &Vetter,
    id: Id,
    tokens: Option<Vec<String>>,
    leases: Option<Vec<Lease>>,
    known: Known,
) -> (News, Known) {
    let mut refusals = Refusals::new();
    let known =
        vetter.grants(id, tokens.as_deref().unwrap_or_default(), known, now(), &mut refusals);
    let grants = tokens.map(|_| known.values().cloned().collect());
    let leases = leases.map(|leases| vetter.leases(leases, &mut refusals));
    (News::Cohort { id, grants, leases, refusals }, known)
}
