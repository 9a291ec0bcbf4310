//! The Netbore role of a running appliance.

use anyhow::{Context, Result};
use penstock_link::{Change, Resource};

use super::Appliance;
use crate::api::{self, CredentialRequest};
use crate::netbore::{NO_EDGE, Netbore};

impl Appliance {
    /// New settings disturb no tunnel and no call. The records outlast the role.
    pub(super) async fn converge_netbore(&mut self) -> Result<()> {
        let (store, supervisor) = (&self.store, &mut self.supervisor);
        let is_leaving = self.membership.is_leaving;
        match (&mut self.netbore, &self.config.netbore) {
            (Some(running), Some(role)) => {
                running.configure(role, is_leaving, store, supervisor)?
            }
            (None, Some(role)) => {
                self.netbore = Some(Netbore::start(role, is_leaving, store, supervisor)?);
            }
            (_, None) => self.retire_netbore().await,
        }
        Ok(())
    }

    async fn retire_netbore(&mut self) {
        self.netbore.iter_mut().for_each(Netbore::leave_fleet);
        self.stop_netbore().await;
        let state = self.supervisor.state();
        let tunnels = state.tunnels.keys().map(|name| Change::SetTunnel(name.clone(), None));
        let agents = state.agents.keys().map(|name| Change::SetAgent(name.clone(), None));
        let gone = Vec::from_iter(tunnels.chain(agents));
        self.supervisor.apply([Change::Netbore(None)].into_iter().chain(gone));
        if !self.supervisor.files(Resource::ControlDoor).is_empty() {
            self.supervisor.attach(Resource::ControlDoor, Vec::new());
        }
    }

    pub(super) async fn handle_credentials(&mut self, request: CredentialRequest) -> api::Answer {
        let netbore = self.netbore.as_mut().context(NO_EDGE)?;
        netbore.handle_credentials(request, &mut self.supervisor).await
    }

    pub(super) async fn stop_netbore(&mut self) {
        if let Some(netbore) = self.netbore.take() {
            netbore.stop(&mut self.supervisor).await;
        }
    }
}
