//! What the shards need for Aero beyond its table.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use anyhow::Result;
use penstock_aero::{Auth, Secret, Settings};
use penstock_link::{Counters, Resource};
use penstock_ring::udp::{self, Steer};

use super::Appliance;
use crate::api::AeroStatus;
use crate::host;
use crate::runtime::once_free;

/// Each is a line of every answer, and more checks for the browser to make.
const MAX_CANDIDATES: usize = 8;

fn bind(address: SocketAddr, shards: usize) -> io::Result<Vec<OwnedFd>> {
    once_free(|| udp::bind_group(address, shards, &[], Steer::Aside))
}

fn own_addresses(listen: IpAddr) -> Vec<IpAddr> {
    let mut all = host::certifiable_addresses();
    all.retain(|address| listen.is_ipv6() || address.is_ipv4());
    if !all.iter().all(IpAddr::is_loopback) {
        all.retain(|address| !address.is_loopback());
    }
    all.sort_by_key(|&address| (host::is_private(address), address));
    all.into_iter().take(MAX_CANDIDATES).collect()
}

impl Appliance {
    pub(super) fn open_webrtc_sockets(&self) -> Result<Option<(Resource, Vec<OwnedFd>)>> {
        let wanted = self.config.aero.as_ref().and_then(|role| Some(role.webrtc.as_ref()?.listen));
        self.open_group(Resource::WebRtcSockets, wanted, "aero.webrtc.listen", bind)
    }

    pub(super) fn aero_settings(&self) -> Result<Option<Box<Settings>>> {
        let Some(role) = &self.config.aero else { return Ok(None) };
        let stored = |name| {
            self.store.secret(name, || Ok(hex::encode(rand::random::<[u8; 32]>()))).map(Secret)
        };
        let mut settings = role.settings.clone();
        let is_global = |own: &IpAddr| own.is_ipv6() && !own.is_loopback();
        settings.routes_ipv6 = host::certifiable_addresses().iter().any(is_global);
        if settings.has_public_sessions && settings.session_secret.is_none() {
            settings.session_secret = Some(stored("aero.session_secret")?);
        }
        if let Some(webrtc) = &role.webrtc {
            let addresses =
                webrtc.addresses.clone().unwrap_or_else(|| own_addresses(webrtc.listen.ip()));
            settings.webrtc = Some((webrtc.listen.port(), addresses));
            settings.ticket_secret = Some(stored("aero.ticket_secret")?);
        }
        Ok(Some(Box::new(settings)))
    }

    pub(super) fn warn_of_open_aero(&self) {
        if self.aero_status(&Counters::default()).is_some_and(|status| status.open) {
            tracing::warn!("anyone who can reach aero.listen can use this host as a proxy");
        }
    }

    pub(super) fn aero_status(&self, counters: &Counters) -> Option<AeroStatus> {
        let (role, settings) =
            self.config.aero.as_ref().zip(self.supervisor.state().aero.as_ref())?;
        let candidates = settings.webrtc.iter().flat_map(|(port, addresses)| {
            addresses.iter().map(|&address| SocketAddr::new(address, *port))
        });
        Some(AeroStatus {
            listen: role.listen,
            auth: settings.auth.name().to_owned(),
            open: settings.auth == Auth::None
                || settings.has_public_sessions && settings.auth != Auth::SessionAndToken,
            webrtc: candidates.collect(),
            census: counters.shards.iter().fold(Default::default(), |sum, shard| shard.aero + sum),
        })
    }
}
