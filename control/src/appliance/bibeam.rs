//! The BiBeam roles of a running appliance.

use anyhow::{Context, Result};
use penstock_link::Change;

use super::Appliance;
use super::office::Duty;
use crate::api::{self, InviteRequest};
use crate::bibeam::coordinator::{self, Coordinator, Desk, Keyring, Plan};
use crate::bibeam::node::{self, Node};

impl Appliance {
    /// A coordinator whose settings have changed is started again, which disturbs no tunnel.
    pub(super) async fn converge_coordinator(&mut self) -> Result<()> {
        let (config, store, office) = (&self.config, &self.store, &mut self.membership.coordinator);
        let role = config.coordinator.as_ref();
        let keyring = role.map(|role| Keyring::open(role, store)).transpose()?;
        let own_node = config.node.as_ref().map(|_| node::identity(store)).transpose()?;
        let duty = office
            .duty(
                "coordinator",
                role.map(|role| role.listen),
                store.fleet(),
                self.membership.is_leaving,
            )
            .await;
        let plan = match (&duty, role.cloned().zip(keyring)) {
            (Duty::Run(term), Some((role, keyring))) => {
                let (own_node, tls) = (own_node.map(|key| key.public()), config.tls.clone());
                Some(Plan { role, tls, keyring, own_node, term: term.clone() })
            }
            _ => None,
        };
        if let Some(old) = self.coordinator.take_if(|running| Some(&running.plan) != plan.as_ref())
        {
            old.stop().await;
        }
        if let (None, Some(plan)) = (&self.coordinator, plan) {
            self.coordinator = Some(Coordinator::start(plan, config, store)?);
        } else if let (Duty::PassTo(leader), Some(role), Some(fleet)) = (duty, role, store.fleet())
        {
            office.deputise("coordinator", || coordinator::deputy(role, leader, fleet))?;
        }
        Ok(())
    }

    pub(super) async fn converge_bibeam(&mut self) -> Result<()> {
        // Before a coordinator in this process gives up its lead, or nobody would hear the goodbye.
        if let Some(node) = self.node.as_mut().filter(|_| self.membership.is_leaving) {
            node.leave().await;
        }
        self.converge_coordinator().await?;
        let (config, store) = (&self.config, &self.store);
        if let Some(role) = &config.node {
            let node = match &mut self.node {
                Some(node) => node,
                none => none.insert(Node::open(store)?),
            };
            let main = (!self.membership.is_leaving).then_some(&self.followers);
            node.configure(role, config, &self.book, store, main)?;
        } else if let Some(node) = self.node.take() {
            node.retire(&mut self.supervisor, store).await;
        }
        let is_forwarder = config.node.as_ref().is_some_and(|node| node.is_forwarder);
        self.supervisor.apply([Change::Forwarder(is_forwarder)]);
        Ok(())
    }

    /// Follows every change to the static peers too, since they come before cohorts' members.
    pub(super) fn push_cohorts(&mut self) {
        if let Some(node) = &mut self.node {
            node.push(&mut self.supervisor, &self.book);
        }
    }

    pub(super) async fn handle_invites(&self, request: InviteRequest) -> api::Answer {
        let desk = Desk::open(&self.config, &self.store)?;
        if self.store.fleet().is_some() {
            return desk.handle_stored(&request, &self.store);
        }
        self.coordinator
            .as_ref()
            .context("the coordinator is not running")?
            .handle_invites(desk, request)
            .await
    }

    /// The node goes first, so that a coordinator in this process still hears its goodbye.
    pub(super) async fn stop_bibeam(&mut self) {
        if let Some(node) = &mut self.node {
            node.leave().await;
        }
        if let Some(coordinator) = self.coordinator.take() {
            coordinator.stop().await;
        }
    }
}
