//! What commands, the admin port and `wg` ask of a running exit.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::Exit;
use crate::api::{self, BeaconStatus, PeerRequest, PeerState, Request, Status, WireGuardStatus};
use crate::config::Config;
use crate::notify;
use crate::wireguard::book::Book;
use crate::wireguard::uapi::{self, Description};

impl Exit {
    pub(super) async fn handle(&mut self, request: Request) -> api::Answer {
        Ok(match request {
            Request::Status => serde_json::to_string(&self.status())?,
            Request::Reload(path) => serde_json::to_string(&self.reload(path).await?)?,
            Request::Peer(request) => self.handle_peers(request)?,
            Request::Busiest => serde_json::to_string(self.busiest())?,
            Request::Invite(request) => self.handle_invites(request).await?,
            Request::Credential(request) => self.handle_credentials(request).await?,
            Request::Store(request) => self.handle_store(request).await?,
            Request::Drain(is_on) => serde_json::to_string(&self.set_draining(is_on).await?)?,
            Request::Stop | Request::Upgrade(_) => unreachable!("the main loop takes these"),
        })
    }

    /// Peers of an exit come from its store and its file, which a `wg set` would bypass.
    pub(super) fn handle_wg(&mut self, request: &uapi::Request) -> uapi::Answer {
        let uapi::Request::Get = request else { return Err(libc::EROFS) };
        self.has_listed = true;
        self.supervisor.refresh_activity();
        let (private_key, state) = (Some(&self.book.private_key), self.supervisor.state());
        Ok(Description { private_key, firewall_mark: 0, state }.to_string())
    }

    fn handle_peers(&mut self, request: PeerRequest) -> api::Answer {
        request.check_role(&self.config)?;
        let done = match &request {
            PeerRequest::List => None,
            PeerRequest::Add { name, .. } => Some(("added a peer", name.clone())),
            PeerRequest::Set { name, .. } => Some(("changed a peer", name.clone())),
            PeerRequest::Remove { name } => Some(("removed a peer", name.clone())),
        };
        if done.is_none() {
            self.has_listed = true;
            self.supervisor.refresh_activity();
        }
        let fleet = self.store.fleet().cloned();
        let mut handle = || {
            self.follow_peers(Vec::new())?;
            let peers = &self.supervisor.state().peers;
            let activity = |key: &_| peers.get(key).map(|known| known.1).unwrap_or_default();
            self.book.handle(request.clone(), &self.config.wireguard, &self.store, activity)
        };
        let (answer, changes) = match fleet.filter(|_| done.is_some()) {
            Some(fleet) => fleet.sync().and_then(|()| fleet.retry(handle)),
            None => handle(),
        }?;
        self.supervisor.apply(changes);
        if let Some((what, peer)) = done {
            self.push_cohorts();
            tracing::info!(peer, "{what}");
        }
        Ok(answer)
    }

    fn status(&mut self) -> Status {
        self.supervisor.refresh_activity();
        let counters = self.supervisor.counters().unwrap_or_default();
        let (mut peers, unix) =
            (BTreeMap::from(PeerState::ALL.map(|state| (state, 0))), penstock_ring::now().unix);
        for known in
            self.supervisor.state().peers.values().filter(|known| known.0.membership.is_none())
        {
            *peers.entry(PeerState::of(&known.0, &known.1, unix)).or_default() += 1;
        }
        let wireguard = &self.config.wireguard;
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            config: self.config.path.clone(),
            state_dir: self.config.state_dir.clone(),
            uptime_seconds: self.started.elapsed().as_secs(),
            control_pid: std::process::id(),
            data_plane_pid: self.supervisor.pid(),
            data_plane_restarts: self.supervisor.restarts,
            roles: self.config.roles().into_iter().map(String::from).collect(),
            coordinator: self.coordinator.as_ref().map(|coordinator| coordinator.status()),
            node: self.node.as_ref().map(|node| node.status(self.supervisor.state())),
            wireguard: self.egress.map(|egress| WireGuardStatus {
                egress,
                nat: counters
                    .shards
                    .iter()
                    .filter_map(|shard| shard.exit_nat)
                    .reduce(|sum, one| sum + one),
                interface: wireguard.interface.clone(),
                listen: wireguard.listen,
                public_key: self.book.private_key.public_key(),
                addresses: wireguard.addresses.clone(),
                peers,
            }),
            registry: self.registry.as_ref().map(|registry| registry.status()),
            beacon: self.config.beacon.as_ref().map(|beacon| BeaconStatus {
                listen: beacon.listen,
                peers: self.supervisor.state().beacon.peers.clone(),
                nodes: counters.shards.iter().map(|shard| shard.beacon_nodes).max().unwrap_or(0),
            }),
            pilot_node: self.pilot_node.as_ref().map(|node| {
                node.status(
                    counters.shards.iter().fold(Default::default(), |sum, shard| shard.pilot + sum),
                )
            }),
            half_tunnel_server: self.half_tunnel_server_status(&counters),
            half_tunnel_client: self.half_tunnel_client_status(&counters),
            netbore: self.netbore.as_ref().map(|netbore| netbore.status(&counters)),
            aero: self.aero_status(&counters),
            dns: counters.dns,
            cipher: counters.cipher,
            sandbox: counters.sandbox,
            draining: counters.is_draining,
            leaving: self.is_draining,
            fleet: self.fleet_status(),
            shards: counters.shards.into_iter().map(Into::into).collect(),
        }
    }

    pub(super) async fn reload(&mut self, path: Option<PathBuf>) -> Result<()> {
        notify::reloading();
        let result = self.try_reload(path.or_else(|| self.config.path.clone())).await;
        notify::ready();
        penstock_ring::release_free_memory();
        match &result {
            Ok(()) => {
                tracing::info!("reloaded the config");
                self.warn_of_open_aero();
            }
            Err(error) => tracing::warn!(error = format!("{error:#}"), "refused a reload"),
        }
        result.map_err(|error| {
            anyhow::anyhow!("{error:#}\nThe exit keeps running with its old config.")
        })
    }

    async fn try_reload(&mut self, path: Option<PathBuf>) -> Result<()> {
        let path = path.as_deref().map(crate::config::rereadable).transpose()?;
        let (mut config, old) = (Config::load(path.as_deref())?, &self.config);
        self.shape().check(&config)?;
        let fixed = [
            ("[store]", config.etcd != old.etcd),
            ("pin", config.processor.pin != old.processor.pin),
            ("avx512", config.processor.avx512 != old.processor.avx512),
            ("busy_poll", config.processor.busy_poll != old.processor.busy_poll),
            ("whether it is an exit", config.is_exit() != old.is_exit()),
            (
                "whether it has a WireGuard port",
                config.has_wireguard_port() != old.has_wireguard_port(),
            ),
            ("whether it carries packets", config.has_data_plane() != old.has_data_plane()),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, has_changed)| *has_changed) {
            bail!("{key} cannot change in a reload; put it back, or run `penstock upgrade`");
        }
        let book = Book::open(&mut config, &self.store, true)?;
        let old =
            (std::mem::replace(&mut self.config, config), std::mem::replace(&mut self.book, book));
        let result = self.converge().await;
        if result.is_err() {
            (self.config, self.book) = old;
            if let Err(error) = self.converge().await {
                tracing::error!("the old config could not be put back in full: {error:#}");
            }
        }
        result
    }
}
