//! `penstock up`: the control process, with whichever roles the config gives it.

mod aero;
mod bibeam;
mod converge;
mod fleet;
mod leftovers;
mod netbore;
mod office;
mod pilot;
mod reload;
mod requests;
mod run;
mod status;
mod upgrade;
mod web;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
pub(crate) use leftovers::clean_up;
use leftovers::undo_host;
use penstock_link::{Change, Limits};
use penstock_pilot::NodeId;
use run::{Ending, Lines};
pub use run::{Start, run};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use crate::api::{self, AddedPeer, Request};
use crate::bibeam::coordinator::Coordinator;
use crate::bibeam::node::{Node, Report};
use crate::config::{Config, ExitEgress};
use crate::host::firewall;
use crate::host::forwarding::Forwarding;
use crate::host::netlink::Netlink;
use crate::netbore::Netbore;
use crate::notify;
use crate::pilot::registry::Registry;
use crate::runtime::{self, Caller, Task};
use crate::store::Store;
use crate::supervisor::Supervisor;
use crate::upgrade::{Leash, listeners};
use crate::wireguard::book::Book;
use crate::wireguard::uapi;

/// How often activity is fetched, and the host's resolvers and our nftables table are looked at.
const TICK: Duration = Duration::from_secs(1);
/// The most usage that a power cut can forget.
const SAVE_USAGE_EVERY: Duration = Duration::from_secs(10);
const FIRST_CLIENT: &str = "client";

struct Appliance {
    config: Config,
    /// `None` if it is no exit.
    egress: Option<ExitEgress>,
    store: Store,
    membership: fleet::Membership,
    book: Book,
    watch: crate::live::Watch,
    supervisor: Supervisor,
    netlink: Netlink,
    forwarding: Forwarding,
    /// Peers' ranges and cohorts' pools outside the tunnel's own networks.
    routed: BTreeSet<IpNet>,
    /// Taking the interface down strips it of routes and IPv6 addresses.
    is_link_up: bool,
    admin: Option<(SocketAddr, Task)>,
    caller: Caller<Request, api::Answer>,
    coordinator: Option<Coordinator>,
    node: Option<Node>,
    followers: Caller<Report, ()>,
    registry: Option<Registry>,
    pilot_node: Option<crate::pilot::node::Node>,
    /// The data plane that it has links to.
    pilot_pid: Option<u32>,
    inbox: crate::pilot::inbox::Keeper,
    web: web::Web,
    netbore: Option<Netbore>,
    /// Pilot nodes for which the registry has something.
    waiting: mpsc::Sender<NodeId>,
    started: Instant,
    usage_saved: Instant,
    /// A list of all peers was made since the last tick, and its memory can go back.
    has_listed: bool,
}

pub(crate) fn data_plane_socket(state_dir: &Path) -> PathBuf {
    state_dir.join("data-plane.sock")
}

impl Appliance {
    fn has_interface(&self) -> bool {
        self.egress == Some(ExitEgress::Kernel)
    }

    async fn serve(
        &mut self,
        lines: &mut Lines,
        (mut reports, mut notices): (runtime::Calls<Report, ()>, mpsc::Receiver<NodeId>),
        start: &mut Start,
    ) -> Result<Ending> {
        let interface = self.config.wireguard.interface.clone();
        let (wg_caller, mut wg_calls) = runtime::calls();
        let _wg = self.has_interface().then(|| {
            uapi::bind(&interface)
                .and_then(|listener| uapi::serve(&interface, listener, wg_caller))
                .inspect_err(|error| tracing::warn!(%error, "`wg show` will not see this exit"))
        });
        let _api = api::serve(&self.config.state_dir, self.caller.clone(), lines.talks.clone())?;
        listeners::release();
        self.link_pilot_node();
        self.announce(start.welcome.take())?;
        // If the old control has died, whatever started it is about to start another.
        if start.predecessor.take().is_some_and(|old| !old.report(Ok(self.upgraded()))) {
            return Ok(Ending::Abandon);
        }
        notify::ready();

        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = lines.stops.received() => return Ok(Ending::Stop),
                Some(()) = Leash::dropped(lines.lineage.leash.as_ref()) => return Ok(Ending::Abandon),
                () = self.supervisor.supervise(), if self.config.has_data_plane() => self.link_pilot_node(),
                () = self.netlink.changed() => self.follow_host().await?,
                _ = lines.hangups.recv() => drop(self.reload(None).await),
                _ = tick.tick() => {
                    self.tick();
                    lines.lineage.forebears.tick();
                    if std::mem::take(&mut self.membership.is_behind) {
                        self.follow_fleet(fleet::News::Settings).await;
                    }
                }
                news = self.membership.next() => self.follow_fleet(news).await,
                Some((request, answer)) = wg_calls.recv() => drop(answer.send(self.handle_wg(&request))),
                Some(node) = notices.recv() => self.supervisor.apply([Change::Notify(node)]),
                Some(errand) = Netbore::next_errand(self.netbore.as_mut()) => {
                    if let Some(netbore) = &mut self.netbore {
                        netbore.run_errand(errand, &mut self.supervisor);
                    }
                }
                Some((report, _done)) = reports.recv() => {
                    if let Some(node) = &mut self.node {
                        node.handle(report, &mut self.supervisor, &self.book);
                    }
                }
                Some((request, answer)) = lines.calls.recv() => match request {
                    Request::Stop => return Ok(Ending::Stop),
                    Request::Upgrade(request) => match self.start_successor(&request) {
                        Ok(successor) => return Ok(Ending::Upgrade(successor, request.drain, answer)),
                        Err(error) => drop(answer.send(Err(upgrade::refusal(error)))),
                    },
                    request => drop(answer.send(self.handle(request).await)),
                },
            }
        }
    }

    fn announce(&mut self, welcome: Option<fn(AddedPeer)>) -> Result<()> {
        let wireguard = &self.config.wireguard;
        penstock_ring::release_free_memory();
        let (shards, peers) = (self.supervisor.launch.shards, self.supervisor.state().peers.len());
        if self.has_interface() {
            firewall::warn_of_others(&wireguard.interface, wireguard.listen.port());
            tracing::info!(listen = %wireguard.listen, interface = wireguard.interface, shards, peers, "the exit is serving");
        } else if self.config.is_exit() {
            tracing::info!(listen = %wireguard.listen, egress = "user-space", shards, peers, "the exit is serving");
        }
        if self.supervisor.state().is_forwarder {
            tracing::info!(listen = %wireguard.listen, shards, "the forwarder is serving");
        }
        if let Some(role) = &self.config.coordinator {
            tracing::info!(listen = %role.listen, floor = role.floor, "the coordinator is serving");
        }
        if let Some(role) = &self.config.registry {
            tracing::info!(listen = %role.listen, "the registry is serving");
        }
        if let Some(role) = &self.config.beacon {
            tracing::info!(listen = %role.listen, shards, "the beacon is serving");
        }
        if let Some(role) = &self.config.pilot_node {
            tracing::info!(listen = %role.listen, socket = %role.socket.display(), shards, "the node is serving");
        }
        for routes in self.config.http.mounts.chunk_by(|one, next| one.key == next.key) {
            let mount = &routes[0];
            tracing::info!(listen = %mount.address, tls = mount.has_tls, shards, "{} is serving", mount.key);
        }
        self.warn_of_open_aero();
        if let Some(role) = &self.config.half_tunnel_client {
            tracing::info!(ports = role.fronts.len(), "half_tunnel.client is serving");
        }
        if let Some(welcome) = welcome
            && self.config.path.is_none()
            && self.store.next_host()?.is_none()
        {
            match self.book.add(FIRST_CLIENT, None, Limits::default(), wireguard, &self.store) {
                Ok((added, change)) => {
                    self.supervisor.apply([change]);
                    welcome(added);
                }
                Err(error) => tracing::warn!("no first client was made: {error:#}"),
            }
        }
        Ok(())
    }

    fn tick(&mut self) {
        notify::alive();
        self.link_pilot_node();
        self.supervisor.refresh_activity();
        self.push_resolvers();
        if self.has_interface() {
            self.repair_firewall();
        }
        self.tick_web();
        if let Some(netbore) = &mut self.netbore {
            netbore.tick(&mut self.supervisor);
        }
        if let Some(node) = &mut self.node {
            node.tick(&mut self.supervisor, &self.book, &self.store);
        }
        if std::mem::take(&mut self.has_listed) {
            penstock_ring::release_free_memory();
        }
        if self.usage_saved.elapsed() >= SAVE_USAGE_EVERY {
            self.save_usage();
        }
    }

    fn save_usage(&mut self) {
        self.usage_saved = Instant::now();
        if let Some(node) = &mut self.node {
            node.save(self.supervisor.state(), &self.store);
        }
        if let Err(error) =
            self.supervisor.save_usage(|usage| self.store.put_usage(usage.into_iter()))
        {
            tracing::error!("{error:#}");
        }
    }

    fn stop(&mut self) {
        self.supervisor.refresh_activity();
        self.save_usage();
        self.supervisor.stop();
        if undo_host(&mut self.forwarding) || !self.has_interface() {
            tracing::info!("stopped");
        }
    }
}
