//! The Pilot roles of a running appliance.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use anyhow::{Result, anyhow};
use penstock_link::Resource;

use super::Appliance;
use super::converge::Files;
use super::office::Duty;
use crate::pilot::node::Node;
use crate::pilot::registry::{self, Registry};
use crate::pilot::{bind_beacon, bind_node};
use crate::socket_file;

pub fn remove_driver_socket(listeners: &[OwnedFd]) {
    listeners
        .iter()
        .filter_map(socket_file::path_of)
        .for_each(|path| _ = std::fs::remove_file(path));
}

impl Appliance {
    pub(super) fn open_pilot_files(&self) -> Result<Files> {
        let (beacon, node) = (self.config.beacon.as_ref(), self.config.pilot_node.as_ref());
        let files = [
            self.open_group(
                Resource::BeaconSockets,
                beacon.map(|role| role.listen),
                "pilot.beacon.listen",
                bind_beacon,
            )?,
            self.open_group(
                Resource::NodeSockets,
                node.map(|role| role.listen),
                "pilot.node.listen",
                bind_node,
            )?,
            self.open_driver_socket()?.map(|listener| (Resource::DriverListener, listener)),
        ];
        Ok(files.into_iter().flatten().collect())
    }

    fn open_driver_socket(&self) -> Result<Option<Vec<OwnedFd>>> {
        let current = self.supervisor.files(Resource::DriverListener).first();
        let Some(path) = self.config.pilot_node.as_ref().map(|node| &node.socket) else {
            return Ok(current.map(|_| Vec::new()));
        };
        if current.and_then(socket_file::path_of).as_ref() == Some(path) {
            return Ok(None);
        }
        let listener = crate::runtime::once_free(|| socket_file::bind(path)).map_err(|error| {
            match error.kind() {
                ErrorKind::AddrInUse => anyhow!(
                    "another node answers on {}; stop it, or change pilot.node.socket",
                    path.display()
                ),
                _ => {
                    anyhow!("{} cannot be made: {error}; change pilot.node.socket", path.display())
                }
            }
        })?;
        Ok(Some(vec![listener.into()]))
    }

    /// A node whose settings have changed is started again, which disturbs no stream.
    pub(super) async fn converge_pilot_node(&mut self) -> Result<()> {
        let wanted = self.config.pilot_node.as_ref();
        if let Some(old) = self.pilot_node.take_if(|running| Some(running.config()) != wanted) {
            old.stop().await;
        }
        if let (None, Some(role)) = (&self.pilot_node, wanted) {
            self.pilot_node = Some(Node::start(role, &self.store)?);
        }
        Ok(())
    }

    pub(super) fn push_pilot(&mut self, files: Files) {
        for (resource, files) in files {
            let old = self.supervisor.files(resource);
            if resource == Resource::DriverListener
                && old.first().map(socket_file::path_of) != files.first().map(socket_file::path_of)
            {
                remove_driver_socket(old);
            }
            self.supervisor.attach(resource, files);
        }
        self.link_pilot_node();
    }

    /// Follows a start of either the node or the data plane.
    pub(super) fn link_pilot_node(&mut self) {
        let inbox = self.config.pilot_node.as_ref().and_then(|node| node.inbox.as_ref());
        self.inbox.converge(inbox, &mut self.supervisor);
        let pid = self.supervisor.pid();
        let is_needed =
            |node: &&Node| pid.is_some() && (pid != self.pilot_pid || !node.is_connected());
        let Some(node) = self.pilot_node.as_ref().filter(is_needed) else { return };
        let pairs = (0..self.supervisor.launch.shards)
            .map(|_| UnixStream::pair().map(|(ours, theirs)| (ours, OwnedFd::from(theirs))));
        let linked = pairs.collect::<io::Result<(Vec<_>, Vec<_>)>>().and_then(|(ours, theirs)| {
            self.supervisor.lend(Resource::NodeLinks, &theirs);
            node.connect(ours)
        });
        match linked {
            Ok(()) => self.pilot_pid = pid,
            Err(error) => tracing::error!(%error, "the node cannot reach its shards"),
        }
    }

    pub(super) async fn stop_pilot(&mut self) {
        self.stop_pilot_roles().await;
        remove_driver_socket(self.supervisor.files(Resource::DriverListener));
    }

    /// The node goes first, so that it does not see a registry in this process fail.
    pub(super) async fn stop_pilot_roles(&mut self) {
        if let Some(node) = self.pilot_node.take() {
            node.stop().await;
        }
        if let Some(registry) = self.registry.take() {
            registry.stop().await;
        }
    }

    /// A registry whose settings have changed is started again, and daemons connect again.
    pub(super) async fn converge_registry(&mut self) -> Result<()> {
        let (role, fleet, office) =
            (self.config.registry.as_ref(), self.store.fleet(), &mut self.membership.registry);
        let duty = office
            .duty("registry", role.map(|role| role.listen), fleet, self.membership.is_leaving)
            .await;
        let fits =
            |own: &Registry| matches!(&duty, Duty::Run(term) if own.fits(&self.config, term));
        if let Some(old) = self.registry.take_if(|own| !fits(own)) {
            old.stop().await;
        }
        match (duty, role, fleet) {
            (Duty::Run(term), Some(role), _) if self.registry.is_none() => {
                let store = (&self.store, term);
                self.registry =
                    Some(Registry::start(role, &self.config, store, self.waiting.clone())?);
            }
            (Duty::PassTo(leader), Some(role), Some(fleet)) => {
                office.deputise("registry", || registry::deputy(role, leader, fleet))?;
            }
            _ => {}
        }
        Ok(())
    }
}
