//! What a running appliance serves and dials over TCP.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::Result;
use penstock_link::web::{Http, Site};
use penstock_link::{Change, Counters, Resource};
use penstock_ring::tcp;
use penstock_tls::Identity;

use super::Appliance;
use super::converge::Files;
use crate::acme::Certifier;
use crate::api::{HalfTunnelClientStatus, HalfTunnelServerStatus};
use crate::config::{Config, Mount, TlsFiles};
use crate::host::ports::open_port;
use crate::runtime::once_free;
use crate::tls;

#[derive(Default)]
pub struct Web {
    /// By the files that a URL has of its own.
    certificates: Vec<(Option<TlsFiles>, tls::Server)>,
    certifier: Certifier,
    /// What was last logged of the client.
    client_standing: Option<Result<(), String>>,
}

impl Appliance {
    pub(super) fn open_listeners(&self) -> Result<Files> {
        let (config, state) = (&self.config, self.supervisor.state());
        let fronts = config.half_tunnel_client.iter().flat_map(|client| &client.fronts);
        let fronts =
            fronts.map(|(address, _)| (*address, ("half_tunnel.client's socks5 or forward", 1)));
        let sites = config
            .http
            .mounts
            .iter()
            .map(|mount| (mount.address, (mount.key, self.supervisor.launch.shards)));
        let wanted: BTreeMap<SocketAddr, _> = sites.chain(fronts.clone()).collect();
        if let Some(mount) = config
            .http
            .mounts
            .iter()
            .find(|mount| fronts.clone().any(|(address, _)| address == mount.address))
        {
            anyhow::bail!(
                "{} is on {}, where half_tunnel.client listens too; change one",
                mount.key,
                mount.address
            );
        }
        for (address, (key, count)) in &wanted {
            let group = state.files.get(&Resource::Listeners(*address));
            anyhow::ensure!(
                group.is_none_or(|group| group.len() == *count),
                "{key} cannot take {address} over while serving; run `penstock down`, then `up`"
            );
        }
        let current = state.files.keys().filter_map(|resource| {
            if let Resource::Listeners(address) = resource { Some(*address) } else { None }
        });
        let gone = Vec::from_iter(current.filter(|address| !wanted.contains_key(address)));
        let mut files =
            Vec::from_iter(gone.iter().map(|&address| (Resource::Listeners(address), Vec::new())));
        for (address, (key, count)) in wanted
            .into_iter()
            .filter(|(address, _)| !state.files.contains_key(&Resource::Listeners(*address)))
        {
            let old = gone.iter().copied().find(|old| old.port() == address.port());
            let group = open_port("TCP", address, old, key, |address| {
                once_free(|| tcp::bind_group(address, count))
            })?;
            files.push((Resource::Listeners(address), group));
        }
        Ok(files)
    }

    pub(super) fn converge_acme(&mut self) -> Result<()> {
        self.web.certifier.prepare(&self.config)
    }

    pub(super) fn open_certificates(&mut self) -> Result<()> {
        let mounts = || self.config.http.mounts.iter().filter(|mount| mount.has_tls);
        let mut certificates: Vec<(_, tls::Server)> = Vec::new();
        for Mount { files, .. } in mounts() {
            if certificates.iter().all(|(known, _)| known != files) {
                let own = || {
                    tls::Server::open(
                        &self.config,
                        &self.store,
                        mounts().filter_map(|mount| mount.route.host.clone()).collect(),
                    )
                };
                let mut server = files.clone().map_or_else(own, tls::Server::with_files)?;
                if let Some((_, old)) = self.web.certificates.iter().find(|old| old.0 == *files) {
                    server.succeed(old);
                }
                certificates.push((files.clone(), server));
            }
        }
        self.web.certificates = certificates;
        Ok(())
    }

    pub(super) fn push_web(&mut self, listeners: Files) {
        self.web.certifier.start(&self.config);
        self.each_own_certificate(tls::Server::follow);
        self.push_sites();
        let (server, client) =
            (self.config.half_tunnel_server.clone(), self.config.half_tunnel_client.clone());
        self.supervisor.apply([
            Change::HalfTunnelServer(server),
            Change::HalfTunnelClient(client.map(Box::new)),
        ]);
        listeners.into_iter().for_each(|(resource, files)| self.supervisor.attach(resource, files));
    }

    /// Those of the roles whose TLS ends in control.
    pub(super) fn each_own_certificate(&mut self, visit: impl Fn(&mut tls::Server, &Config)) {
        let registry = self.registry.as_mut().and_then(|registry| registry.tls.as_mut());
        let coordinator = self.coordinator.as_mut().map(|coordinator| &mut coordinator.tls);
        registry.into_iter().chain(coordinator).for_each(|tls| visit(tls, &self.config));
    }

    fn push_sites(&mut self) {
        let mut sites = BTreeMap::new();
        for Mount { address, route, .. } in self.config.http.mounts.iter().cloned() {
            let new = || Site { address, identities: self.identities(address), routes: Vec::new() };
            sites.entry(address).or_insert_with(new).routes.push(route);
        }
        self.supervisor.apply([Change::Http(Http {
            sites: sites.into_values().collect(),
            visitors: self.config.http.visitors.clone(),
        })]);
    }

    /// One for each host. A route that takes many names has ACME's certificate for those that
    /// are in it, unless another route has the name itself.
    fn identities(&self, address: SocketAddr) -> Vec<(Option<String>, Identity)> {
        let mounts = self.config.http.mounts.iter();
        let hosts =
            mounts.filter(|mount| mount.address == address && mount.has_tls).filter_map(|mount| {
                let (_, server) =
                    self.web.certificates.iter().find(|(files, _)| *files == mount.files)?;
                Some((mount.route.host.as_deref(), server))
            });
        let issued = hosts.clone().flat_map(|(host, server)| {
            let names = server.issued_names().iter();
            let names = names.filter(move |name| host.is_none_or(|host| tls::covers(host, name)));
            names.map(move |name| (Some(name.as_str()), server))
        });
        let mut seen = BTreeSet::new();
        let distinct = hosts.chain(issued).filter(|(host, _)| seen.insert(*host));
        let own = distinct.map(|(host, server)| (host.map(String::from), server.identity(host)));
        own.chain(self.netbore.as_ref().and_then(|netbore| netbore.hop_identity(address))).collect()
    }

    pub(super) fn tick_web(&mut self) {
        self.each_own_certificate(|tls, _| _ = tls.refresh());
        if self
            .web
            .certificates
            .iter_mut()
            .fold(false, |has_changed, (_, certificate)| certificate.refresh() | has_changed)
        {
            self.push_sites();
        }
        let counters =
            self.config.half_tunnel_client.is_some().then(|| self.supervisor.counters()).flatten();
        let status = counters.and_then(|counters| self.half_tunnel_client_status(&counters));
        let standing = status
            .and_then(|status| if status.connected { Some(Ok(())) } else { status.error.map(Err) });
        match standing.filter(|standing| {
            self.web.client_standing.replace(standing.clone()).as_ref() != Some(standing)
        }) {
            Some(Ok(())) => tracing::info!("the Half-Tunnel client has connected"),
            Some(Err(error)) => tracing::warn!("the Half-Tunnel client is not connected: {error}"),
            None => {}
        }
    }

    pub(super) fn half_tunnel_server_status(
        &self,
        counters: &Counters,
    ) -> Option<HalfTunnelServerStatus> {
        let settings = self.config.half_tunnel_server.as_ref()?;
        let census = counters
            .shards
            .iter()
            .fold(Default::default(), |sum, shard| shard.half_tunnel_server + sum);
        let address = |key: &str| {
            self.config
                .http
                .mounts
                .iter()
                .find(|mount| mount.key.ends_with(key))
                .map(|mount| mount.address)
        };
        Some(HalfTunnelServerStatus {
            upstream: address(".upstream")?,
            downstream: address(".downstream")?,
            open: settings.is_open,
            census,
        })
    }

    pub(super) fn half_tunnel_client_status(
        &self,
        counters: &Counters,
    ) -> Option<HalfTunnelClientStatus> {
        let client = self.config.half_tunnel_client.as_ref()?;
        let own = counters
            .shards
            .iter()
            .find_map(|shard| shard.half_tunnel_client.clone())
            .unwrap_or_default();
        let (census, is_socks) =
            (own.census, |front: &_| matches!(front, penstock_half_tunnel::Front::Socks(_)));
        let connected = census.sessions > census.unpaired;
        Some(HalfTunnelClientStatus {
            upstream: client.legs[0].authority.clone(),
            downstream: client.legs[1].authority.clone(),
            connected,
            error: own.error.filter(|_| !connected),
            extended: census.extended > 0,
            encrypted: census.sealed > 0,
            legs: own.legs,
            streams: census.streams,
            socks5: client
                .fronts
                .iter()
                .find(|(_, front)| is_socks(front))
                .map(|(address, _)| *address),
            forwards: client.fronts.iter().filter(|(_, front)| !is_socks(front)).count(),
        })
    }
}
