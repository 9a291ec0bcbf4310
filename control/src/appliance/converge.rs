//! Makes the host and the data plane match the config, from whatever state they are in. A first
//! start, a start after a crash and a reload all come through here.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use penstock_link::{Activity, Change, Egress, Resource};
use penstock_ring::{tun, udp};
use socket2::{Domain, Socket, Type};

use super::Appliance;
use crate::config::ExitEgress;
use crate::host::firewall::{self, Firewall};
use crate::host::forwarding::Family;
use crate::host::ports::open_port;
use crate::runtime::once_free;
use crate::wireguard::files;
use crate::{admin, host};

/// Those of the data plane's files that are to be replaced.
pub type Files = Vec<(Resource, Vec<OwnedFd>)>;

impl Appliance {
    /// What is most likely to fail comes first, before anything has been changed.
    pub(super) async fn converge(&mut self) -> Result<()> {
        self.take_up_policy()?;
        let (config, shards) = (&self.config.wireguard, self.supervisor.launch.shards);
        let is_exit = self.config.is_exit();
        if self.has_interface() && self.supervisor.files(Resource::Tun).is_empty() {
            let queues = once_free(|| tun::create(&config.interface, shards));
            self.supervisor.attach(
                Resource::Tun,
                queues.map_err(|error| {
                    let fault = files::explain_tun(error, &config.interface);
                    anyhow::anyhow!("{fault}\nAn exit with wireguard.egress = \"user-space\" needs no interface.")
                })?,
            );
        }
        let (sockets, pilot_files) = (self.open_sockets()?, self.open_pilot_files()?);
        let mut listeners = self.open_listeners()?;
        listeners.extend(self.open_webrtc_sockets()?);
        let aero = self.aero_settings()?;
        self.converge_acme()?;
        self.open_certificates()?;
        let is_moving = self.admin.as_ref().map(|(address, _)| *address) != self.config.admin;
        let listener = self.config.admin.filter(|_| is_moving).map(|address| {
            let current = self.admin.as_ref().map(|(own, _)| *own);
            open_port("TCP", address, current, "admin.listen", crate::visitors::bind)
        });
        let listener = listener.transpose()?;

        self.routed = self.ranges_to_route();
        if self.has_interface() {
            self.configure_interface().await?;
            self.configure_forwarding()?;
        }
        self.converge_registry().await?;
        self.converge_pilot_node().await?;
        self.converge_bibeam().await?;
        self.converge_netbore().await?;
        if is_exit {
            self.push_policy().await?;
            self.push_peers()?;
            let private_key = Some(self.book.private_key.clone());
            self.supervisor
                .apply([Change::Interface { private_key, mtu: self.config.wireguard.mtu }]);
        }
        self.push_resolvers();
        self.push_egress().await?;
        self.supervisor.apply([Change::Aero(aero)]);
        self.push_cohorts();
        self.push_web(listeners);
        self.push_roles()?;
        self.push_pilot(pilot_files);
        sockets
            .into_iter()
            .for_each(|sockets| self.supervisor.attach(Resource::WireGuardSockets, sockets));
        if is_moving {
            self.admin = self
                .config
                .admin
                .zip(listener.map(|listener| admin::serve(listener, self.caller.clone())));
        }
        Ok(())
    }

    /// `None` if the present ones will do.
    fn open_sockets(&self) -> Result<Option<Vec<OwnedFd>>> {
        let listen = self.config.wireguard.listen;
        let current = self.supervisor.state().address_of(Resource::WireGuardSockets);
        if current == Some(listen) || !self.config.has_wireguard_port() {
            return Ok(None);
        }
        let bind = |address| files::bind(address, self.supervisor.launch.shards);
        let is_nodes = self.config.node.is_some() && !self.config.wireguard.is_present;
        let key = if is_nodes { "bibeam.node.listen" } else { "wireguard.listen" };
        open_port("UDP", listen, current, key, bind).map(Some)
    }

    /// `None` if the present ones will do, and an empty group if none is wanted.
    pub(super) fn open_group(
        &self,
        resource: Resource,
        wanted: Option<SocketAddr>,
        key: &str,
        bind: fn(SocketAddr, usize) -> io::Result<Vec<OwnedFd>>,
    ) -> Result<Option<(Resource, Vec<OwnedFd>)>> {
        let current = self.supervisor.state().address_of(resource);
        let open = |listen| {
            open_port("UDP", listen, current, key, |address| {
                bind(address, self.supervisor.launch.shards)
            })
        };
        (wanted != current)
            .then(|| Ok((resource, wanted.map_or(Ok(Vec::new()), open)?)))
            .transpose()
    }

    fn index(&self) -> Result<u32> {
        let name = &self.config.wireguard.interface;
        nix::net::if_::if_nametoindex(name.as_str())
            .with_context(|| format!("the interface {name} has been deleted or renamed"))
    }

    fn ranges_to_route(&self) -> BTreeSet<IpNet> {
        let pools = self.config.node.iter().flat_map(|node| &node.pools);
        let is_routed = |range: &&IpNet| {
            range.prefix_len() > 0
                && (range.addr().is_ipv4() || host::has_ipv6())
                && !self.config.wireguard.addresses.iter().any(|network| network.contains(*range))
                && self.config.is_exit()
        };
        self.book
            .peers()
            .flat_map(|peer| &peer.allowed_ips)
            .chain(pools)
            .filter(is_routed)
            .copied()
            .collect()
    }

    async fn configure_interface(&mut self) -> Result<()> {
        let (config, index) = (&self.config.wireguard, self.index()?);
        let own = self.netlink.own_ranges().await?;
        let pools = self.config.node.as_ref().map_or(&[][..], |node| &node.pools);
        for (networks, key) in
            [(&config.addresses[..], "wireguard.addresses"), (pools, "bibeam.node.tunnel_pools")]
        {
            let mut elsewhere =
                own.iter().filter(|(_, link)| *link != Some(index)).map(|(range, _)| range);
            if let Some(range) =
                elsewhere.find(|range| networks.iter().any(|network| network.contains(*range)))
            {
                bail!(
                    "this host already uses {} within the tunnel's network; set {key} to another",
                    range.addr()
                );
            }
        }
        self.netlink.set_link(index, config.mtu, true).await?;
        // A route is what the kernel is most likely to refuse, and the old addresses should
        // still be there if it does. Replacing an address can take routes with it.
        self.netlink.set_routes(index, &self.routed).await?;
        self.netlink.set_addresses(index, &config.addresses).await?;
        self.netlink.set_routes(index, &self.routed).await
    }

    /// The firewall goes in before forwarding comes on, so the host is never an open router.
    fn configure_forwarding(&mut self) -> Result<()> {
        let config = &self.config.wireguard;
        let gateway = config.addresses[0].addr();
        let dns = match self.supervisor.state().address_of(Resource::DnsSockets) {
            Some(address) if address.ip() == gateway => address,
            _ => {
                let (address, sockets) = open_dns(gateway, &config.interface)
                    .context("the DNS forwarder could not be opened")?;
                self.supervisor.attach(Resource::DnsSockets, sockets);
                address
            }
        };
        let families: BTreeSet<Family> =
            config.addresses.iter().map(|address| address.addr().into()).collect();
        if let Some(old) = self.forwarding.interface().filter(|old| *old != config.interface) {
            firewall::remove(old)?;
        }
        let guarded = self.forwarding.prepare(&families, &config.interface)?;
        let singles = self
            .config
            .egress
            .allow
            .iter()
            .filter(|range| range.prefix_len() == range.max_prefix_len());
        Firewall {
            interface: &config.interface,
            dns,
            allowed: singles.map(IpNet::addr).collect(),
            guarded,
        }
        .install()?;
        for family in families {
            match self.forwarding.enable(family) {
                Err(error) if family != gateway.into() => {
                    tracing::warn!("clients will have no IPv6: {error:#}")
                }
                result => result?,
            }
        }
        Ok(())
    }

    /// Restarting the host's own firewall usually starts with `flush ruleset`.
    pub(super) fn repair_firewall(&mut self) {
        if !firewall::exits().contains(&self.config.wireguard.interface) {
            match self.configure_forwarding() {
                Ok(()) => tracing::warn!("our nftables table was removed, and has been put back"),
                Err(error) => tracing::error!("our nftables table was removed: {error:#}"),
            }
        }
    }

    pub(super) async fn follow_host(&mut self) -> Result<()> {
        let mut repaired = Ok(());
        if self.has_interface() {
            let is_up = self.netlink.link(self.index()?).await.is_some_and(|link| link.is_up);
            if !std::mem::replace(&mut self.is_link_up, is_up) && is_up {
                repaired = self.configure_interface().await;
            }
        }
        let aero = self.aero_settings().map(|aero| self.supervisor.apply([Change::Aero(aero)]));
        if let Err(error) =
            repaired.and(aero).and(self.push_egress().await).and(self.push_policy().await)
        {
            tracing::warn!("a change on this host could not be followed: {error:#}");
        }
        Ok(())
    }

    async fn push_policy(&mut self) -> Result<()> {
        let Some(way) = self.egress else { return Ok(()) };
        let nat = (way == ExitEgress::UserSpace).then_some(self.config.nat);
        let gateways = self.config.wireguard.addresses.iter().map(IpNet::addr).collect();
        let egress = self.egress().await?;
        self.supervisor.apply([Change::Exit(penstock_link::Exit { gateways, egress, nat })]);
        Ok(())
    }

    /// For the connections that the shards make on clients' behalf.
    async fn push_egress(&mut self) -> Result<()> {
        if self.config.half_tunnel_server.is_some() || self.config.aero.is_some() {
            let egress = self.egress().await?;
            self.supervisor.apply([Change::Egress(egress)]);
        }
        Ok(())
    }

    async fn egress(&mut self) -> Result<Egress> {
        let addresses =
            if self.config.is_exit() { &self.config.wireguard.addresses[..] } else { &[] };
        let own = self.netlink.own_ranges().await?.into_iter().map(|(range, _)| range);
        // A socket reaches this host at any of these.
        let itself =
            ["127.0.0.0/8", "0.0.0.0/32", "::1/128", "::/128"].map(|range| range.parse().ok());
        let host: BTreeSet<_> = own
            .chain(itself.into_iter().flatten())
            .chain(addresses.iter().map(|address| address.addr().into()))
            .collect();
        let clients =
            addresses.iter().map(IpNet::trunc).chain(self.routed.iter().copied()).collect();
        Ok(Egress { host: host.into_iter().collect(), clients, ..self.config.egress.clone() })
    }

    pub(super) fn push_resolvers(&mut self) {
        if self.config.is_exit() || self.config.aero.is_some() {
            let resolvers = self.config.resolvers.clone().unwrap_or_else(host::resolvers);
            self.supervisor.apply([Change::Resolvers(resolvers)]);
        }
    }

    fn push_peers(&mut self) -> Result<()> {
        self.supervisor.refresh_activity();
        self.save_usage();
        let usage = self.store.usage()?;
        let gone: Vec<_> = self
            .supervisor
            .state()
            .peers
            .iter()
            .filter(|(key, known)| known.0.membership.is_none() && !self.book.has(key))
            .map(|(key, _)| *key)
            .collect();
        let present = self.book.peers().map(|peer| {
            let used_bytes = usage.get(&peer.public_key).copied().unwrap_or(0);
            Change::SetPeer {
                peer: peer.clone(),
                history: Activity { used_bytes, ..Activity::default() },
            }
        });
        self.supervisor.apply(gone.into_iter().map(Change::RemovePeer).chain(present));
        Ok(())
    }
}

/// A UDP socket and a TCP listener on one free port, which only the tunnel can reach.
fn open_dns(gateway: IpAddr, interface: &str) -> io::Result<(SocketAddr, Vec<OwnedFd>)> {
    let open = |kind, address: SocketAddr| -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        // A new IPv6 address cannot be bound for a moment.
        socket.set_freebind_v4(true)?;
        socket.bind_device(Some(interface.as_bytes()))?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    once_free(|| {
        let datagrams = open(Type::DGRAM, (gateway, 0).into())?;
        let address = udp::local_address(&datagrams)?;
        let listener = open(Type::STREAM, address)?;
        listener.listen(128)?;
        Ok((address, vec![datagrams.into(), listener.into()]))
    })
}
