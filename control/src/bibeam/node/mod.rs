//! An exit or a forwarder in a BiBeam network. It follows all its coordinators at once, so a
//! client that fails over to another finds the node already there.

mod follower;
mod sessions;
mod vetting;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use follower::Report;
use follower::{Follower, News};
use ipnet::IpNet;
use penstock_bibeam::extensions::Credentials;
use penstock_bibeam::{Chain, SigningKey};
use penstock_wireguard::PublicKey;
use sessions::{Given, Sessions};
use tokio::sync::watch;
use vetting::Refusals;

use super::{Client, Member, Offer, now};
use crate::api::{CoordinatorLink, NodeStatus};
use crate::config::values::HostPort;
use crate::config::{self, Config};
use crate::runtime::{Caller, Task};
use crate::store::{Draft, Store};
use crate::supervisor::{State, Supervisor};
use crate::tls::{Authority, Certificate};
use crate::wireguard::book::Book;

/// Stored so that a node which restarts during a coordinator's outage ends nobody's tunnel.
const GIVEN: &str = "bibeam/node/given";
const SPENT: &str = "bibeam/node/spent";
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Node {
    identity: Arc<SigningKey>,
    plan: Option<Plan>,
    links: Vec<Link>,
    sessions: Sessions,
    is_given_saved: bool,
    refusals: Refusals,
    rotations: u64,
    reconnects: u64,
}

/// All that the followers depend on.
#[derive(PartialEq)]
struct Plan {
    role: config::Node,
    offer: Offer,
    endpoint: Option<HostPort>,
    allowed: Vec<IpNet>,
    certificates: Vec<Certificate>,
}

struct Link {
    status: CoordinatorLink,
    member: watch::Receiver<Member>,
    /// `None` once it has said goodbye.
    task: Option<Task>,
}

pub fn identity(store: &Store) -> Result<SigningKey> {
    super::stored_key(store, "bibeam.identity_key")
}

/// The WireGuard keys of the stored grants.
pub fn stored_keys(store: &Store) -> BTreeSet<PublicKey> {
    let given: Given = Draft::new(store).get(GIVEN).ok().flatten().unwrap_or_default();
    given.shares().flat_map(|(_, share)| &share.grants).map(|grant| grant.key).collect()
}

impl Node {
    pub fn open(store: &Store) -> Result<Self> {
        let mut draft = Draft::new(store);
        Ok(Self {
            identity: Arc::new(identity(store)?),
            plan: None,
            links: Vec::new(),
            sessions: Sessions::new(
                draft.get(GIVEN)?.unwrap_or_default(),
                draft.get(SPENT)?.unwrap_or_default(),
            ),
            is_given_saved: true,
            refusals: vetting::REASONS.map(|reason| (reason, 0)).into(),
            rotations: 0,
            reconnects: 0,
        })
    }

    /// Starts following the coordinators, or starts again if anything that they were told has changed.
    /// With no `main` to report to, it follows none, and only serves what it has been given.
    pub fn configure(
        &mut self,
        role: &config::Node,
        config: &Config,
        book: &Book,
        store: &Store,
        main: Option<&Caller<Report, ()>>,
    ) -> Result<()> {
        let wireguard = &config.wireguard;
        let mut certificates = role.certificates.clone();
        if config.coordinator.is_some() && config.tls.is_none() {
            certificates.push(Authority::open(store)?.certificate);
        }
        let mut credentials = Credentials {
            region: role.region.clone(),
            can_forward: role.is_forwarder,
            ..Credentials::default()
        };
        if role.is_exit {
            credentials.wg_public_key = Some(book.private_key.public_key());
            (credentials.dns, credentials.mtu) = (wireguard.client_dns(), Some(wireguard.mtu));
        }
        let offer = Offer {
            address: wireguard.listen,
            can_exit: role.is_exit,
            capacity: role.capacity,
            credentials,
        };
        let plan = Plan {
            role: role.clone(),
            offer,
            endpoint: wireguard.endpoint.clone(),
            allowed: config.egress.allow.clone(),
            certificates,
        };
        let is_as_wanted = |link: &Link| link.task.is_some() == main.is_some();
        if self.plan.as_ref() == Some(&plan) && self.links.iter().all(is_as_wanted) {
            return Ok(());
        }
        let links = role.coordinators.iter().enumerate().map(|(position, contact)| {
            let mut client = Client::new(contact.clone(), plan.certificates.clone());
            // A fleet's next leader moves the clients of a node that is long in coming to it.
            client.probe_after = Duration::from_secs(4);
            let (sender, member) =
                watch::channel(Member::new(client, self.identity.clone(), role.keys.clone()));
            let mut offer = plan.offer.clone();
            offer.credentials.tunnel_pools = role.pools_for(position);
            let (endpoint, allowed, interface) =
                (plan.endpoint.clone(), plan.allowed.clone(), wireguard.interface.clone());
            let follower = main.map(|main| Follower {
                member: sender,
                offer,
                endpoint,
                interface,
                pools: role.pools.clone(),
                allowed,
                main: main.clone(),
            });
            let status =
                CoordinatorLink { url: contact.to_string(), connected: false, error: None };
            Link { status, member, task: follower.map(|own| Task::spawn(own.run())) }
        });
        self.links = links.collect();
        self.plan = Some(plan);
        Ok(())
    }

    pub fn handle(
        &mut self,
        Report { coordinator, news }: Report,
        supervisor: &mut Supervisor,
        book: &Book,
    ) {
        let Some(link) = self
            .links
            .iter_mut()
            .find(|link| link.status.url == coordinator && link.task.is_some())
        else {
            return;
        };
        let status = &mut link.status;
        match news {
            News::Connected => {
                self.reconnects += u64::from(status.error.take().is_some());
                status.connected = true;
                tracing::info!(coordinator, "the node has joined");
            }
            News::Lost(error) => {
                if status.error.as_ref() != Some(&error) {
                    tracing::warn!(
                        coordinator,
                        error,
                        "the node has no link to its coordinator, and keeps trying"
                    );
                }
                (status.connected, status.error) = (false, Some(error));
            }
            News::Rotated => self.rotations += 1,
            News::Cohort { id, grants, leases, refusals } => {
                for (reason, count) in refusals {
                    tracing::warn!(coordinator, reason, count, "refused grants or leases");
                    *self.refusals.entry(reason).or_default() += count;
                }
                let share =
                    self.sessions.given.0.entry(coordinator).or_default().entry(id).or_default();
                grants.into_iter().for_each(|grants| share.grants = grants);
                leases.into_iter().for_each(|leases| share.leases = leases);
                self.is_given_saved = false;
                self.push(supervisor, book);
            }
        }
    }

    /// Makes the data plane hold what the present coordinators have given.
    pub fn push(&mut self, supervisor: &mut Supervisor, book: &Book) {
        let Some(Plan { role, .. }) = &self.plan else { return };
        self.sessions
            .given
            .0
            .retain(|url, _| self.links.iter().any(|link| link.status.url == *url));
        supervisor.refresh_activity();
        let is_static = |grant: &vetting::Granted| book.claims(&grant.key, &grant.addresses);
        let changes = self.sessions.reconcile(role, supervisor.state(), is_static, now());
        supervisor.apply(changes);
    }

    pub fn tick(&mut self, supervisor: &mut Supervisor, book: &Book, store: &Store) {
        if self.sessions.next_sweep.is_some_and(|due| due <= now()) {
            self.push(supervisor, book);
            self.is_given_saved = false;
        }
        if !self.is_given_saved {
            self.save(supervisor.state(), store);
        }
    }

    pub fn save(&mut self, state: &State, store: &Store) {
        let mut draft = Draft::new(store);
        if self.sessions.account(state) || !self.is_given_saved {
            draft.put(SPENT.into(), &self.sessions.spent);
        }
        if !self.is_given_saved {
            draft.put(GIVEN.into(), &self.sessions.given);
        }
        match draft.commit() {
            Ok(()) => self.is_given_saved = true,
            Err(error) => tracing::error!("{error:#}"),
        }
    }

    /// Tells the coordinators, so that they move our clients at once. Until then, their grants hold.
    pub async fn leave(&mut self) {
        let members = self.links.iter_mut().filter_map(|link| {
            link.task = None;
            std::mem::take(&mut link.status.connected).then(|| link.member.borrow().clone())
        });
        let goodbyes = futures_util::future::join_all(
            members.map(async |mut member| member.disconnect().await),
        );
        let _ = tokio::time::timeout(GOODBYE_TIMEOUT, goodbyes).await;
    }

    /// The role has been switched off.
    pub async fn retire(mut self, supervisor: &mut Supervisor, store: &Store) {
        self.leave().await;
        (self.sessions.given, self.is_given_saved) = (Default::default(), false);
        if let Some(Plan { role, .. }) = &self.plan {
            supervisor.apply(self.sessions.reconcile(role, supervisor.state(), |_| false, now()));
        }
        self.save(supervisor.state(), store);
    }

    pub fn status(&self, state: &State) -> NodeStatus {
        let (now, role) = (now(), self.plan.as_ref().map(|plan| &plan.role));
        let live = state.peers.values().filter(|known| !known.0.limits.has_expired(now));
        let cohorts: Vec<_> =
            live.filter_map(|known| Some(known.0.membership.as_ref()?.cohort)).collect();
        let is_lease =
            |chain: &&Chain| matches!(chain, Chain::Lease { expires, .. } if now <= *expires);
        NodeStatus {
            identity: self.identity.public(),
            exit: role.is_some_and(|role| role.is_exit),
            forwarder: role.is_some_and(|role| role.is_forwarder),
            listen: self.plan.as_ref().map(|plan| plan.offer.address),
            coordinators: self.links.iter().map(|link| link.status.clone()).collect(),
            sessions: cohorts.len(),
            cohorts: BTreeSet::from_iter(cohorts).len(),
            chains: state.chains.values().filter(is_lease).count(),
            rotations: self.rotations,
            reconnects: self.reconnects,
            refusals: self
                .refusals
                .iter()
                .map(|(reason, count)| (reason.to_string(), *count))
                .collect(),
        }
    }
}
