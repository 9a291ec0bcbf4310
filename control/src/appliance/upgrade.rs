//! What a running appliance does to make way for a new program.

use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use tokio::time::{Instant, timeout};

use super::Appliance;
use super::run::Plan;
use crate::api::{self, Request, UpgradeRequest, Upgraded};
use crate::runtime::Calls;
use crate::supervisor::Process;
use crate::upgrade::{Estate, Shape, Successor, listeners};

/// Commands that have connected already are answered until none has come for the first of these,
/// or for as long as the second.
const LAST_CALL: Duration = Duration::from_millis(20);
const LAST_CALLS: Duration = Duration::from_secs(1);

pub(super) fn refusal(error: Error) -> Error {
    tracing::warn!(error = format!("{error:#}"), "the upgrade failed");
    anyhow!("{error:#}\nThe old program keeps serving.")
}

impl Appliance {
    pub(super) fn shape(&self) -> Shape {
        Shape {
            state_dir: self.config.state_dir.clone(),
            shards: self.config.has_data_plane().then_some(self.supervisor.launch.shards),
            shards_asked: self.config.shards,
            egress: self.egress,
            interface: self.config.wireguard.interface.clone(),
            is_leaving: self.membership.is_leaving,
        }
    }

    pub(super) fn start_successor(&self, request: &UpgradeRequest) -> Result<Successor> {
        let path = request.config.as_ref().or(self.config.path.as_ref());
        let path = path.map(|path| crate::config::rereadable(path)).transpose()?;
        let successor = Successor::start(&request.program, path.as_deref(), self.shape())?;
        let hatch = self.netbore.as_ref().map(|netbore| &netbore.hatch);
        listeners::keep_all(self.supervisor.state().files.values().flatten(), hatch)?;
        Ok(successor)
    }

    /// Ends every role and closes the store. Nobody is told goodbye, and the host stays as it is.
    pub(super) async fn step_down(
        mut self,
        calls: &mut Calls<Request, api::Answer>,
        drain: Duration,
    ) -> (Plan, Estate, Option<Process>) {
        self.admin = None;
        let deadline = Instant::now() + LAST_CALLS;
        while Instant::now() < deadline
            && let Ok(Some((request, answer))) = timeout(LAST_CALL, calls.recv()).await
        {
            drop(answer.send(match request {
                Request::Stop | Request::Upgrade(_) | Request::Reload(_) => {
                    Err(anyhow!("an upgrade is under way; try again"))
                }
                request => self.handle(request).await,
            }));
        }
        self.supervisor.refresh_activity();
        self.save_usage();
        self.node = None;
        if let Some(coordinator) = self.coordinator.take() {
            coordinator.stop().await;
        }
        self.stop_pilot_roles().await;
        self.stop_netbore().await;
        let (estate, data_plane) = self.supervisor.bequeath(drain);
        self.membership.resign();
        let Self { config, book, store, membership, egress, started, supervisor, .. } = self;
        let fleet = store.fleet().cloned();
        let (shards, restarts) = (supervisor.launch.shards, supervisor.restarts);
        (
            Plan { config, book, fleet, membership, egress, shards, started, restarts },
            estate,
            data_plane,
        )
    }

    pub(super) fn upgraded(&self) -> Upgraded {
        Upgraded {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            control_pid: std::process::id(),
            data_plane_pid: self.supervisor.pid(),
            pause_microseconds: self.supervisor.pause.map(|pause| pause.as_micros() as u64),
        }
    }
}
