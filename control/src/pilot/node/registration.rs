//! Gets the node its id, and keeps its entry in the registry alive.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use penstock_pilot::node::Order;
use penstock_pilot::{Address, NodeId};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};

use super::book::{PROFILE, Profile};
use super::client::{self, Failure};
use super::{Network, Shared, VERSION, lock};
use crate::Backoff;
use crate::pilot::rules::Rules;

const HEARTBEAT: Duration = Duration::from_secs(60);
/// After this the node registers with the port that it listens on, and again if that was wrong.
const BEACON_PATIENCE: Duration = Duration::from_secs(2);
/// Between the requests that a beacon's messages cause.
const PAUSE: Duration = Duration::from_millis(200);
const RESOLVE_AFTER: Duration = Duration::from_secs(10);
const LEFT: &str = "it has deregistered, until `penstock up` is restarted";

impl Shared {
    pub(super) async fn stay_registered(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        while !self.own.borrow().has_left {
            let result = match self.register().await {
                Ok(observed) => {
                    backoff = Backoff::default();
                    self.stay(observed).await
                }
                Err(error) => Err(error),
            };
            if let Err(error) = result {
                self.set_standing(Err(format!("{error:#}")));
            }
            sleep(backoff.next_wait()).await;
        }
    }

    fn set_standing(&self, standing: Result<(), String>) {
        self.own.send_if_modified(|own| {
            let standing = if own.has_left { Err(LEFT.to_owned()) } else { standing };
            let is_news = own.standing.as_ref() != Some(&standing);
            match own.standing.insert(standing) {
                _ if !is_news => {}
                Ok(()) => {
                    tracing::info!(address = %Address::backbone(own.id), "the node has registered")
                }
                Err(error) => tracing::warn!("the node is not registered: {error}"),
            }
            is_news
        });
    }

    /// Returns the endpoint that the beacon had seen.
    async fn register(&self) -> Result<Option<SocketAddr>> {
        let config = &self.config;
        if self.find_beacon().await && self.own.borrow().standing.is_none() {
            let _ =
                timeout(BEACON_PATIENCE, self.observed.subscribe().wait_for(Option::is_some)).await;
        }
        let _entry = self.entry.lock().await;
        anyhow::ensure!(!self.own.borrow().has_left, LEFT);
        self.settle_rotation().await?;
        // It shows that the registry is there, and which of our addresses leads to it.
        if let Err(error @ Failure::Unreachable(..)) =
            self.registry.call(json!({ "type": "beacon_list" })).await
        {
            bail!(error);
        }
        let (observed, key) = (*self.observed.borrow(), self.own.borrow().key.clone());
        let local = SocketAddr::new(
            self.registry.local_address().unwrap_or(config.listen.ip()),
            config.listen.port(),
        );
        let (endpoint, public_key) = (observed.unwrap_or(local), key.0.public());
        let is_on_lan = local != endpoint && !local.ip().is_loopback() && !config.is_relay_only;
        let request = json!({
            "type": "register", "listen_addr": endpoint, "public_key": public_key, "version": VERSION,
            "lan_addrs": Vec::from_iter(is_on_lan.then_some(local)), "relay_only": config.is_relay_only,
            "signature": key.sign_text(&format!("register:{endpoint}:{public_key}")),
        });
        let id = NodeId::deserialize(&self.registry.call(request).await?["node_id"]).ok();
        let id = id.filter(|id| ![NodeId::UNSPECIFIED, NodeId::BROADCAST].contains(id));
        let id = id.context("the registry gave it no id")?;
        self.peers.forget_all();
        lock(&self.sent.reports).clear();
        self.update(|own| own.id = id);

        let Profile { is_public, tags, .. } = self.own.borrow().profile.clone();
        self.call_as_self("set_visibility", None, json!({ "public": is_public })).await?;
        self.claim_hostname().await?;
        if !tags.is_empty() {
            refusal(self.call_as_self("set_tags", None, json!({ "tags": tags })).await)?;
        }
        refusal(self.refresh_networks().await)?;
        self.set_standing(Ok(()));
        Ok(observed)
    }

    /// Returns when it is time to register again.
    async fn stay(self: &Arc<Self>, registered: Option<SocketAddr>) -> Result<()> {
        let mut observed = self.observed.subscribe();
        let mut beats = interval_at(Instant::now() + HEARTBEAT, HEARTBEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.tend().await?;
        loop {
            refusal(self.collect_mail().await)?;
            sleep(PAUSE).await;
            let lacks_beacon = self.config.beacon.is_some() && self.own.borrow().beacon.is_none();
            tokio::select! {
                () = self.mail.notified() => continue,
                () = async { drop(observed.wait_for(|now| *now != registered).await) } => return Ok(()),
                () = sleep(RESOLVE_AFTER), if lacks_beacon => {
                    self.find_beacon().await;
                    continue;
                }
                _ = beats.tick() => {}
            }
            if let Some(error) = refusal(self.call_as_self("heartbeat", None, json!({})).await)? {
                bail!(error);
            }
            self.find_beacon().await;
            self.peers.sweep();
            self.sent.sweep();
            let entry = self.entry.lock().await;
            if self.own.borrow().lacks_hostname {
                self.claim_hostname().await?;
            }
            refusal(self.refresh_networks().await)?;
            drop(entry);
            self.tend().await?;
        }
    }

    /// A name that is refused is asked for again at each heartbeat.
    async fn claim_hostname(&self) -> Result<()> {
        let hostname = self.own.borrow().profile.hostname.clone();
        let named = self.call_as_self("set_hostname", None, json!({ "hostname": hostname })).await;
        let (error, had_name) = (refusal(named)?, !self.own.borrow().lacks_hostname);
        error
            .iter()
            .filter(|_| had_name)
            .for_each(|error| tracing::warn!("the node has no hostname: {error}"));
        self.update(|own| own.lacks_hostname = error.is_some());
        Ok(())
    }

    pub(super) async fn tend(&self) -> Result<()> {
        refusal(self.tend_trust().await)?;
        refusal(self.run_due_cycles().await).map(drop)
    }

    /// A name that does not resolve for the moment keeps its last address.
    async fn find_beacon(&self) -> bool {
        let Some(name) = &self.config.beacon else { return false };
        match client::resolve(name, self.config.listen.ip()).await {
            Ok(found) if self.own.borrow().beacon.is_some_and(|old| found.contains(&old)) => {}
            Ok(found) => self.update(|own| own.beacon = found.first().copied()),
            Err(error) => tracing::warn!(%error, "the beacon's name {name} did not resolve"),
        }
        self.own.borrow().beacon.is_some()
    }

    /// A network whose ports are not known allows none.
    pub(super) async fn refresh_networks(&self) -> Result<()> {
        let (id, old) = (self.identity()?.0, self.own.borrow().networks.clone());
        let ids = self.fetch(id).await?.map(|record| record.networks()).unwrap_or_default();
        let has_new = ids.iter().any(|id| !old.contains_key(id));
        let list = if has_new {
            self.registry.call(json!({ "type": "list_networks" })).await.ok()
        } else {
            None
        };
        let (list, mut networks) = (list.unwrap_or_default(), BTreeMap::new());
        for id in ids {
            let Ok(policy) =
                self.registry.call(json!({ "type": "get_network_policy", "network_id": id })).await
            else {
                networks.extend(old.get(&id).map(|known| (id, known.clone())));
                continue;
            };
            let Ok(ports) = Option::<Vec<u16>>::deserialize(&policy["allowed_ports"]) else {
                continue;
            };
            let row = list["networks"].as_array().into_iter().flatten().find(|row| row["id"] == id);
            let rules = match old.get(&id) {
                Some(known) => known.rules.clone(),
                None => row.and_then(|row| Rules::parse(row["rules"].clone()).ok()),
            };
            networks.insert(id, Network { ports: ports.unwrap_or_default(), rules });
        }
        if networks != old {
            self.update(|own| own.networks = networks);
            self.links.order_all(&Order::Review);
        }
        Ok(())
    }

    /// A driver's change to our entry, which is made again whenever the node registers.
    pub(super) async fn set_entry(
        &self,
        kind: &str,
        fields: Value,
        change: impl Fn(&mut Profile) + Clone + Send + 'static,
    ) -> Result<Value> {
        let _entry = self.entry.lock().await;
        let answer = self.call_as_self(kind, None, fields).await?;
        self.set_profile(change).await.map(|()| answer)
    }

    pub(super) async fn set_profile(
        &self,
        change: impl Fn(&mut Profile) + Clone + Send + 'static,
    ) -> Result<()> {
        self.update(|own| change(&mut own.profile));
        self.with_book(move |_, turn| {
            let mut profile = turn.draft.get(PROFILE)?.unwrap_or_default();
            change(&mut profile);
            turn.draft.put(PROFILE.into(), &profile);
            Ok(())
        })
        .await?
    }

    pub(super) async fn deregister(&self) -> Result<Value> {
        let _entry = self.entry.lock().await;
        let answer = self.call_as_self("deregister", None, json!({})).await?;
        self.update(|own| own.has_left = true);
        self.set_standing(Err(LEFT.to_owned()));
        Ok(answer)
    }
}

/// Tells the registry's refusal, which trying again would not cure, from other failures.
fn refusal<T>(result: Result<T>) -> Result<Option<anyhow::Error>> {
    match result {
        Err(error) if matches!(error.downcast_ref(), Some(Failure::Refused(_))) => Ok(Some(error)),
        result => result.map(|_| None),
    }
}
