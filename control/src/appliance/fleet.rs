//! What a running appliance takes from the other members of its fleet, and tells them.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::Result;
use penstock_link::Change;
use penstock_pilot::beacon::{self, limits::MAX_PEERS};

use super::Appliance;
use super::office::Office;
use crate::api::{self, FleetStatus, StoreRequest};
use crate::bibeam::coordinator;
use crate::host;
use crate::store::etcd::Election;
use crate::store::{self, Draft, Feed, Store};

/// By member: where its beacon listens, and the names by which its coordinator is called.
const ROLES: &str = "live/role/";
const BEACONS: &str = "live/role/beacon/";
const NAMES: &str = "live/role/names/";

#[derive(Default)]
pub struct Membership {
    /// With no fleet, every change is this process's own, and is taken up as it is made.
    feeds: Option<Feeds>,
    pub coordinator: Office,
    pub registry: Office,
    /// `penstock drain` is in force.
    pub is_leaving: bool,
    /// Something could not be taken up, and is tried again at the next tick.
    pub is_behind: bool,
}

struct Feeds {
    peers: Feed,
    settings: Feed,
    roles: Feed,
}

pub enum News {
    Peers(Vec<String>),
    Settings,
    Roles,
    Leader,
}

impl Membership {
    /// Call it before anything is read from the store.
    pub fn new(store: &Store) -> Self {
        let feeds = store.fleet().map(|_| Feeds {
            peers: store.follow(store::PEERS),
            settings: store.follow(store::SETTINGS),
            roles: store.follow(ROLES),
        });
        Self { feeds, ..Self::default() }
    }

    /// Dropping the future loses nothing.
    pub async fn next(&mut self) -> News {
        let Some(Feeds { peers, settings, roles }) = &self.feeds else {
            return std::future::pending().await;
        };
        loop {
            return tokio::select! {
                keys = peers.changed() => News::Peers(keys),
                keys = settings.changed() => match keys == [store::NEXT_HOST] {
                    true => continue,
                    false => News::Settings,
                },
                _ = roles.changed() => News::Roles,
                Some(()) = Election::changed(self.coordinator.election.as_mut()) => News::Leader,
                Some(()) = Election::changed(self.registry.election.as_mut()) => News::Leader,
            };
        }
    }

    pub fn resign(&mut self) {
        (self.coordinator, self.registry) = Default::default();
    }
}

impl Appliance {
    pub(super) async fn follow_fleet(&mut self, news: News) {
        let outcome = match news {
            News::Peers(keys) => self.follow_peers(keys),
            News::Settings => self.converge().await,
            News::Roles => self.push_roles(),
            News::Leader => self.follow_leaders().await,
        };
        if let Err(error) = outcome {
            tracing::error!("a change in the fleet could not be taken up: {error:#}");
            self.membership.is_behind = true;
        }
    }

    async fn follow_leaders(&mut self) -> Result<()> {
        self.converge_registry().await?;
        self.converge_coordinator().await?;
        self.push_roles()
    }

    pub(super) fn follow_peers(&mut self, keys: Vec<String>) -> Result<()> {
        let Some(feeds) = &self.membership.feeds else { return Ok(()) };
        let changes = self.book.follow(keys, &feeds.peers, &self.store)?;
        let gone = changes.iter().filter_map(|change| match change {
            Change::RemovePeer(key) => Some((*key, 0)),
            _ => None,
        });
        let gone = Vec::from_iter(gone);
        if self.config.is_exit() && !changes.is_empty() {
            self.supervisor.apply(changes);
            self.push_cohorts();
        }
        if gone.is_empty() { Ok(()) } else { self.store.put_usage(gone.into_iter()) }
    }

    pub(super) fn take_up_policy(&mut self) -> Result<()> {
        self.config.egress =
            api::stored_policy(&self.store)?.unwrap_or_else(|| self.config.own_egress.clone());
        Ok(())
    }

    pub(super) fn push_roles(&mut self) -> Result<()> {
        let mut beacon = self.config.beacon.as_ref().map(|role| role.settings.clone());
        if let Some(fleet) = self.store.fleet() {
            let own = self.config.beacon.as_ref().map(|role| fleet.advertise(role.listen));
            let mut names =
                Vec::from_iter(self.config.coordinator.iter().flat_map(coordinator::names));
            if self.config.coordinator.is_some() || self.config.registry.is_some() {
                let likely = host::likely_address(
                    host::any_address(0).ip(),
                    &self.config.wireguard.interface,
                );
                names.extend(
                    likely.into_iter().chain([fleet.address()]).map(|address| address.to_string()),
                );
            }
            fleet.publish(
                format!("{BEACONS}{}", fleet.id()),
                own.map(|own| serde_json::json!(own).to_string()),
            );
            let names = (!names.is_empty()).then(|| serde_json::json!(names).to_string());
            fleet.publish(format!("{NAMES}{}", fleet.id()), names);

            let draft = Draft::new(&self.store);
            let others = draft.scan::<SocketAddr>(BEACONS)?.into_iter().map(|(_, address)| address);
            let others = BTreeSet::from_iter(others.filter(|address| Some(*address) != own));
            if let Some(beacon::Settings { peers, .. }) = &mut beacon {
                let room = MAX_PEERS - peers.len();
                peers.extend(Vec::from_iter(
                    others.into_iter().filter(|it| !peers.contains(it)).take(room),
                ));
            }
            // A caller's TLS ends at the leader, by whichever member's name it came.
            let names = draft
                .scan::<Vec<String>>(NAMES)?
                .into_iter()
                .flat_map(|(_, names)| names)
                .collect();
            self.each_own_certificate(|tls, _| tls.cover(&names));
        }
        self.supervisor.apply(beacon.map(Change::Beacon));
        Ok(())
    }

    pub(super) async fn handle_store(&mut self, request: StoreRequest) -> api::Answer {
        if matches!(request, StoreRequest::Export) {
            self.supervisor.refresh_activity();
            self.save_usage();
            self.has_listed = true;
        }
        let answer = request.handle(&self.config, &self.store)?;
        if matches!(request, StoreRequest::RotateKey { .. } | StoreRequest::SetPolicy(_)) {
            self.converge().await?;
        }
        Ok(answer)
    }

    pub(super) async fn set_leaving(&mut self, is_leaving: bool) -> Result<()> {
        if std::mem::replace(&mut self.membership.is_leaving, is_leaving) != is_leaving {
            tracing::info!("{}", if is_leaving { "moving work away" } else { "taking work again" });
        }
        self.converge().await
    }

    pub(super) fn fleet_status(&self) -> Option<FleetStatus> {
        let (fleet, Membership { coordinator, registry, .. }) =
            (self.store.fleet()?, &self.membership);
        let offices = [("coordinator", coordinator), ("registry", registry)].into_iter();
        let offices = offices.filter(|(_, office)| office.election.is_some());
        Some(FleetStatus {
            address: fleet.address(),
            members: fleet.members(),
            error: fleet.trouble(),
            leaders: offices.map(|(role, office)| (role.to_owned(), office.leader())).collect(),
        })
    }
}
