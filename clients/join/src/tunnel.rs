//! The client's interface, on a data plane of one shard.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use penstock_bibeam::{Chain, Id};
use penstock_control::host::netlink::Netlink;
use penstock_control::runtime::once_free;
use penstock_control::supervisor::{Launch, Supervisor};
use penstock_control::wireguard::client_file::KEEPALIVE_SECS;
use penstock_control::wireguard::files;
use penstock_link::{Activity, Change, Peer, Processor, Resource};
use penstock_primitives as primitives;
use penstock_ring::tun;
use rtnetlink::packet_route::rule::RuleMessage;

use crate::port::Port;
use crate::routes::{self, Plan, Routes};
use crate::terms::Terms;
use crate::{Progress, TunnelOptions, dns};

/// More than the keepalives and the initiation between two handshakes, which get no reply.
const UNANSWERED_BYTES: u64 = 400;
/// An exit answers data within 10 s, and a lost answer is made good by a handshake at 15 s.
const STALLED_AFTER: Duration = Duration::from_secs(20);
/// For an exit that has never answered: two handshakes.
const UNREACHED_AFTER: Duration = Duration::from_secs(9);
const LOOK_EVERY: Duration = Duration::from_secs(1);
const LOOK_FOR_ANSWER_EVERY: Duration = Duration::from_millis(50);

pub struct Tunnel {
    supervisor: Supervisor,
    netlink: Netlink,
    settings: TunnelOptions,
    plan: Plan,
    routes: Option<Routes>,
    state_dir: PathBuf,
    /// The cohort, and what may be carried in it.
    cap: Option<(Id, Option<u64>)>,
    /// The counts when something last arrived, and since when too much has gone unanswered.
    heard: (u64, u64),
    unanswered: Option<Instant>,
    /// Held back until the exit has answered, with the time of the terms.
    news: Option<(Progress, Instant)>,
}

impl Tunnel {
    /// Everything that needs privilege is tried here, before an invite is spent.
    pub async fn open(settings: &TunnelOptions, state_dir: &Path) -> Result<Self> {
        penstock_ring::check_support()?;
        let name = settings.interface.as_str();
        let queues =
            once_free(|| tun::create(name, 1)).map_err(|error| files::explain_tun(error, name));
        let mut supervisor =
            Supervisor::new(Launch { shards: 1, processor: Processor::MODEST, socket: None });
        supervisor.attach(
            Resource::Tun,
            queues.context("no tunnel can be made here, though --write or --qr would work")?,
        );
        let routes = settings.routes.then(Routes::claim).transpose()?;
        let netlink = Netlink::open()?;
        if let Some(routes) = &routes {
            // What a killed run has left would keep us from resolving the coordinator.
            routes.undo(netlink.handle()).await?;
        }
        // The uplink can have IPv6 though new interfaces do not, and it would go round the tunnel.
        let switch = format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6");
        let has_ipv6 = std::fs::read(&switch)
            .is_ok_and(|value| value == b"0\n" || std::fs::write(&switch, "0").is_ok());
        supervisor.start()?;
        Ok(Self {
            supervisor,
            netlink,
            settings: settings.clone(),
            plan: Plan { index: nix::net::if_::if_nametoindex(name)?, has_ipv6, ..Plan::default() },
            routes,
            state_dir: state_dir.to_owned(),
            cap: None,
            heard: (0, 0),
            unanswered: None,
            news: None,
        })
    }

    /// Terms that differ only in their time change nothing, so a rotation loses nothing. `port`
    /// replaces the last one.
    pub async fn apply(&mut self, terms: &Terms, port: Option<Port>) -> Result<()> {
        self.plan.port = port.as_ref().map_or(self.plan.port, |port| port.number);
        self.plan.resolvers = terms.dns.iter().copied().filter(|_| self.settings.dns).collect();
        let stale = self.configure_host(terms).await;
        self.configure_data_plane(terms, port);
        routes::remove(self.netlink.handle(), stale?).await?;
        if self.routes.is_some() && self.settings.dns {
            dns::apply(&self.settings.interface, &terms.dns, &self.state_dir)
                .context("DNS could not be set; --no-dns leaves it alone")?;
        }
        Ok(())
    }

    /// These must be reachable outside the tunnel.
    pub async fn set_servers(&mut self, servers: Vec<SocketAddr>) -> Result<()> {
        self.plan.servers = servers;
        let Some(routes) = self.routes.as_ref().filter(|_| self.cap.is_some()) else {
            return Ok(());
        };
        routes::remove(
            self.netlink.handle(),
            routes.apply(self.netlink.handle(), &self.plan).await?,
        )
        .await
    }

    async fn configure_host(&self, terms: &Terms) -> Result<Vec<RuleMessage>> {
        let Plan { index, has_ipv6, .. } = self.plan;
        self.netlink.set_link(index, terms.mtu, true).await?;
        let usable = terms.addresses.iter().filter(|address| address.addr().is_ipv4() || has_ipv6);
        self.netlink.set_addresses(index, &usable.copied().collect::<Vec<_>>()).await?;
        let Some(routes) = &self.routes else { return Ok(Vec::new()) };
        routes.apply(self.netlink.handle(), &self.plan).await.context("the routes could not be set")
    }

    fn configure_data_plane(&mut self, terms: &Terms, port: Option<Port>) {
        port.into_iter()
            .for_each(|port| self.supervisor.attach(Resource::WireGuardSockets, port.sockets));
        let state = self.supervisor.state();
        // Exits can have one key, but not one session. Other addresses mean another exit.
        let has_moved = !terms.addresses.iter().map(IpNet::addr).eq(state.sources.iter().copied());
        let old_peers = state
            .peers
            .keys()
            .filter(|key| has_moved || **key != terms.exit_key)
            .map(|key| Change::RemovePeer(*key));
        let old_chains = state
            .chains
            .keys()
            .filter(|id| Some(**id) != terms.chain)
            .map(|id| Change::SetChain(*id, None));
        let mut changes: Vec<_> = old_peers.chain(old_chains).collect();
        changes.push(Change::Sources(terms.addresses.iter().map(IpNet::addr).collect()));
        changes.extend(terms.chain.map(|id| Change::SetChain(id, Some(Chain::End))));
        let path = primitives::Path {
            tag: terms.chain.map(Into::into),
            ..primitives::Path::to(terms.endpoint)
        };
        let peer = Peer {
            allowed_ips: vec![Ipv4Net::default().into(), Ipv6Net::default().into()],
            endpoint: Some(path.into()),
            persistent_keepalive_secs: NonZeroU16::new(KEEPALIVE_SECS),
            ..Peer::new(terms.exit_key)
        };
        changes.push(Change::SetPeer { peer, history: Activity::default() });
        changes.push(Change::Interface { private_key: Some(terms.key.clone()), mtu: terms.mtu });
        if self.cap.replace((terms.cohort, terms.max_bytes)) != self.cap {
            changes.push(Change::SetUsage(terms.exit_key, 0));
        }
        self.supervisor.apply(changes);
        self.unanswered = None;
    }

    /// [`Tunnel::watch`] gives the news once it is true.
    pub fn announce(&mut self, terms: &Terms, renewed: bool) -> Option<Progress> {
        if renewed && self.news.is_none() {
            return Some(terms.summary(true));
        }
        self.heard = self
            .activity()
            .map_or((0, 0), |activity| (activity.received_bytes, activity.sent_bytes));
        self.news = Some((terms.summary(false), Instant::now()));
        None
    }

    fn activity(&self) -> Option<Activity> {
        self.supervisor.state().peers.values().next().map(|known| known.1)
    }

    /// Keeps the data plane running, and returns when the exit first answers or, with
    /// [`Progress::Trouble`], when it has stopped. Dropping the future loses nothing.
    pub async fn watch(&mut self) -> Progress {
        loop {
            let pause = if self.news.is_some() { LOOK_FOR_ANSWER_EVERY } else { LOOK_EVERY };
            let _ = tokio::time::timeout(pause, self.supervisor.supervise()).await;
            self.supervisor.refresh_activity();
            let Some(activity) = self.activity() else { continue };
            let counts = (activity.received_bytes, activity.sent_bytes);
            if counts.0 != self.heard.0 {
                (self.heard, self.unanswered) = (counts, None);
                match self.news.take() {
                    Some((news, _)) => return news,
                    None => continue,
                }
            }
            let is_stalled = counts.1 > self.heard.1 + UNANSWERED_BYTES
                && self.unanswered.get_or_insert_with(Instant::now).elapsed() >= STALLED_AFTER;
            let since = self
                .news
                .as_mut()
                .map(|news| &mut news.1)
                .filter(|since| counts.0 == 0 && since.elapsed() >= UNREACHED_AFTER);
            if since.map(|since| *since = Instant::now()).is_some() || is_stalled {
                self.unanswered = None;
                return Progress::Trouble { message: self.explain_silence(&activity).into() };
            }
        }
    }

    fn explain_silence(&self, activity: &Activity) -> &'static str {
        if self.cap.and_then(|cap| cap.1).is_some_and(|cap| activity.used_bytes >= cap) {
            "the byte cap is used up, and the next rotation renews it"
        } else if activity.received_bytes > 0 {
            "the exit does not answer; asking the coordinator again"
        } else if self.settings.hops > 0 {
            "the exit has not answered; a node's UDP port may be closed, or our NAT may be of a kind that forwarders cannot serve"
        } else {
            "the exit has not answered; its UDP port may be closed, or its `endpoint` wrong"
        }
    }

    pub async fn close(mut self) {
        if let Some(routes) = &self.routes
            && let Err(error) = routes.undo(self.netlink.handle()).await
        {
            tracing::warn!("the routes could not be put back; run `penstock down`: {error:#}");
        }
        self.supervisor.stop();
    }
}
