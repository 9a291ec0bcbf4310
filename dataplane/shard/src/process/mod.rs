//! The main thread, which turns control's requests into work for the shards.

mod figures;
mod files;
mod heir;
mod testator;

use std::collections::{BTreeMap, HashMap};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};
use penstock_aead::{Backend, Choice, Reason};
use penstock_bibeam::Id;
use penstock_link::{
    Change, Connection, Egress, Exit, Greeting, LinkError, MAX_SHARDS, PEERS_PER_MESSAGE,
    Processor, Reply, Request, Resource, VERSION,
};

use crate::dns::Forwarder;
use crate::egress::Policy;
use crate::shard::{Order, Shard};
use crate::shards::Shards;
use crate::wireguard::{self, ExitPolicy, Roster};
use crate::{beacon, net, web};

/// For close frames and resets to leave.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Options {
    pub shards: usize,
    pub processor: Processor,
}

/// Serves control on `link` until told to stop. If `link` is a listener, the process outlives
/// control and waits for the next; if it is a connection, it ends with it.
pub fn run(link: OwnedFd, options: Options) -> Result<()> {
    ensure!((1..=MAX_SHARDS).contains(&options.shards), "there can be 1 to {MAX_SHARDS} shards");
    // A terminal sends these to both processes; the orderly stop is control's to make.
    SigSet::from_iter([Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    rustix::thread::set_name(c"penstock-data")?;
    crate::faults::abort_on_panic();

    let is_listener = rustix::net::sockopt::socket_acceptconn(&link)
        .context("this command is started by `penstock up`, not by hand")?;
    let Choice { backend: cipher, reason } = penstock_aead::choose(options.processor.avx512);
    if reason == Reason::FailedSelfTest {
        tracing::warn!("{reason}, so the cipher is aws-lc's; this processor may be faulty");
    }
    let dns = Forwarder::default();
    let (shards, sandbox) = crate::confinement::start(&options, &dns)?;
    let mut process = Process {
        shards: Arc::new(shards),
        roster: Roster::new(options.shards),
        chains: HashMap::new(),
        tunnels: HashMap::new(),
        agents: HashMap::new(),
        files: BTreeMap::new(),
        dns,
        policy: None,
        sandbox,
        cipher,
        inheritance: None,
        forebear: None,
    };
    let ending = match is_listener {
        true => process.serve_all(UnixListener::from(link)),
        false => process.serve(UnixStream::from(link)),
    };
    match ending {
        Ending::Succeeded(heir) => process.drain(heir),
        _ => process.close(),
    }
    Ok(())
}

enum Ending {
    Stopped,
    Disconnected,
    /// An upgrade has failed, and control will be back.
    Resumed,
    Succeeded(testator::Heir),
}

struct Process {
    shards: Arc<Shards>,
    roster: Roster,
    /// For each, whether it has been set since the last snapshot began.
    chains: HashMap<Id, bool>,
    tunnels: HashMap<String, bool>,
    agents: HashMap<String, bool>,
    files: BTreeMap<Resource, Vec<Arc<OwnedFd>>>,
    dns: Forwarder,
    policy: Option<Arc<Policy>>,
    sandbox: penstock_sandbox::Report,
    cipher: Backend,
    /// In the new process of an upgrade: until it takes over, and from then on.
    inheritance: Option<heir::Inheritance>,
    forebear: Option<heir::Forebear>,
}

impl Process {
    fn serve_all(&mut self, listener: UnixListener) -> Ending {
        loop {
            match listener.accept() {
                Ok((stream, _)) if !penstock_link::is_own_user(&stream) => {}
                Ok((stream, _)) => match self.serve(stream) {
                    Ending::Disconnected => tracing::warn!(
                        "control has gone; traffic continues until `penstock up` or `down`"
                    ),
                    Ending::Resumed => {}
                    ending => return ending,
                },
                Err(error) => {
                    tracing::warn!(%error, "could not accept control's connection");
                    std::thread::sleep(Duration::from_secs(1));
                }
            }
        }
    }

    fn serve(&mut self, stream: UnixStream) -> Ending {
        match self.answer_requests(&mut Connection::new(stream)) {
            Ok(ending) => return ending,
            Err(LinkError::Closed) => {}
            Err(error) => tracing::warn!(%error, "dropped control's connection"),
        }
        // With no file, as before it has taken over, it has nothing to carry.
        if self.files.is_empty() { Ending::Stopped } else { Ending::Disconnected }
    }

    /// Tells every stream's other end, and the process that is draining.
    fn close(&mut self) {
        self.forebear.iter().for_each(heir::Forebear::dismiss);
        self.shards.each(Shard::dismiss);
        let deadline = Instant::now() + GOODBYE_TIMEOUT;
        while self.shards.each(Shard::remains).iter().any(|left| left.streams > 0)
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.forebear.take().into_iter().for_each(heir::Forebear::wait);
    }

    fn answer_requests(&mut self, link: &mut Connection) -> Result<Ending, LinkError> {
        let (pid, shards) = (std::process::id(), self.shards.count() as u32);
        link.greet(Greeting { version: VERSION, pid, shards })?;
        loop {
            let (request, files) = link.receive()?;
            penstock_sandbox::log_refusals();
            let mut copies = Vec::new();
            let answer = |result: Result<_>| {
                result.unwrap_or_else(|error| Reply::Refused(format!("{error:#}")))
            };
            let reply = match request {
                Request::Apply(changes) => {
                    answer(self.apply(changes, files, None).map(|()| Reply::Done))
                }
                Request::Bequeath { drain } => {
                    link.send(&Reply::Done, &[])?;
                    return Ok(self
                        .bequeath(files, drain, link)
                        .map_or(Ending::Resumed, Ending::Succeeded));
                }
                Request::Inherit => answer(self.inherit(files).map(|()| Reply::Done)),
                Request::TakeOver => answer(self.take_over().map(Reply::TookOver)),
                Request::Files(resource) => {
                    copies.extend(self.files.get(&resource).into_iter().flatten().map(AsFd::as_fd));
                    Reply::Done
                }
                Request::Activity { reset } => {
                    let parts = self
                        .shards
                        .each(move |shard| shard.wireguard.activity(reset, PEERS_PER_MESSAGE));
                    Reply::Activity(parts.concat())
                }
                Request::Counters => Reply::Counters(self.counters()),
                Request::Resources => Reply::Resources(self.files.keys().copied().collect()),
                Request::Tunnels(names) => Reply::Tunnels(self.standings(names)),
                Request::TunnelNotices => Reply::TunnelNotices(
                    self.shards.each(|shard| shard.web.edge().take_notices()).concat(),
                ),
                Request::Presences { reset } => {
                    let take = move |shard: &mut Shard| {
                        shard.web.edge().take_presences(reset, PEERS_PER_MESSAGE)
                    };
                    Reply::Presences(self.shards.each(take).concat())
                }
                Request::Stop => return Ok(Ending::Stopped),
            };
            link.send(&reply, &copies)?;
        }
    }

    /// Changes before one that fails are still made, so the roster and the shards agree.
    fn apply(
        &mut self,
        changes: Vec<Change>,
        files: Vec<impl Into<Arc<OwnedFd>>>,
        last: Option<Order>,
    ) -> Result<()> {
        let (mut orders, mut files) = (Vec::new(), files.into_iter().map(Into::into));
        let result =
            changes.into_iter().try_for_each(|change| self.plan(change, &mut files, &mut orders));
        orders.extend(last);
        let orders = Arc::new(orders);
        // Control may change a million peers at once; packets get a turn between the slices.
        for start in (0..orders.len()).step_by(4 * PEERS_PER_MESSAGE) {
            let orders = orders.clone();
            self.shards.each(move |shard| {
                orders[start..]
                    .iter()
                    .take(4 * PEERS_PER_MESSAGE)
                    .for_each(|order| shard.obey(order));
            });
        }
        result
    }

    fn plan(
        &mut self,
        change: Change,
        files: &mut impl Iterator<Item = Arc<OwnedFd>>,
        orders: &mut Vec<Order>,
    ) -> Result<()> {
        use wireguard::Order as Wg;
        let wg = |order: Option<Wg>| order.map(Order::WireGuard);
        let order = match change {
            Change::Attach { resource, files: count }
                if let Some(waiting) = &mut self.inheritance =>
            {
                waiting.defer(resource, files.take(count));
                None
            }
            Change::Attach { resource, files: count } => {
                self.attach(resource, files.take(count).collect())?
            }
            Change::Interface { private_key, mtu } => wg(Some(Wg::Interface { private_key, mtu })),
            Change::Exit(Exit { gateways, egress, nat }) => {
                wg(Some(Wg::Exit(Arc::new(ExitPolicy {
                    gateways,
                    egress: self.adopt(egress),
                    nat,
                }))))
            }
            Change::Sources(sources) => wg(Some(Wg::Sources(sources))),
            Change::SetPeer { peer, history } => wg(Some(self.roster.set(peer, history)?)),
            Change::RemovePeer(key) => wg(self.roster.remove(&key)),
            Change::SetUsage(key, bytes) => {
                wg(self.roster.id_of(&key).map(|id| Wg::Usage(id, bytes)))
            }
            Change::SetEndpoint(key, to) => {
                wg(self.roster.id_of(&key).map(|id| Wg::Endpoint(id, to.into())))
            }
            Change::Forwarder(is_on) => Some(Order::Forwarder(is_on)),
            Change::Beacon(settings) => Some(Order::Beacon(beacon::Order::Settings(settings))),
            Change::Notify(node) => Some(Order::Beacon(beacon::Order::Notify(node))),
            Change::Egress(egress) => Some(Order::Web(web::Order::Egress(self.adopt(egress)))),
            Change::Aero(settings) => Some(Order::Web(web::Order::Aero(settings))),
            Change::Http(http) => {
                Some(Order::Web(web::Order::Sites(Arc::new(net::Sites::new(http)?))))
            }
            Change::HalfTunnelServer(settings) => {
                Some(Order::Web(web::Order::HalfTunnelServer(settings)))
            }
            Change::HalfTunnelClient(client) => {
                let plan = client.map(|client| web::ClientPlan::new(*client)).transpose()?;
                Some(Order::Web(web::Order::HalfTunnelClient(plan.map(Arc::new))))
            }
            Change::Netbore(settings) => Some(Order::Web(web::Order::Netbore(settings))),
            Change::SetTunnel(name, reservation) => {
                match reservation {
                    Some(_) => self.tunnels.insert(name.clone(), true),
                    None => self.tunnels.remove(&name),
                };
                Some(Order::Web(web::Order::Tunnel(name, reservation)))
            }
            Change::SetAgent(name, at) => {
                match at {
                    Some(_) => self.agents.insert(name.clone(), true),
                    None => self.agents.remove(&name),
                };
                Some(Order::Web(web::Order::Agent(name, at)))
            }
            Change::Resolvers(resolvers) => {
                self.dns.set_resolvers(resolvers);
                None
            }
            Change::SetChain(id, chain) => {
                match chain {
                    Some(_) => self.chains.insert(id, true),
                    None => self.chains.remove(&id),
                };
                Some(Order::Chain(id, chain))
            }
            Change::BeginSnapshot => {
                self.roster.begin_snapshot();
                self.chains
                    .values_mut()
                    .chain(self.tunnels.values_mut())
                    .chain(self.agents.values_mut())
                    .for_each(|is_set| *is_set = false);
                None
            }
            Change::EndSnapshot => {
                orders.extend(self.roster.end_snapshot().into_iter().map(Order::WireGuard));
                let stale = self.chains.extract_if(|_, is_set| !*is_set);
                orders.extend(stale.map(|(id, _)| Order::Chain(id, None)));
                let stale = self.tunnels.extract_if(|_, is_set| !*is_set);
                orders.extend(stale.map(|(name, _)| Order::Web(web::Order::Tunnel(name, None))));
                let stale = self.agents.extract_if(|_, is_set| !*is_set);
                orders.extend(stale.map(|(name, _)| Order::Web(web::Order::Agent(name, None))));
                None
            }
        };
        orders.extend(order);
        Ok(())
    }

    /// Every role has the same policy.
    fn adopt(&mut self, egress: Egress) -> Arc<Policy> {
        let policy = Arc::new(Policy::new(egress, self.policy.as_deref()));
        self.dns.set_policy(policy.clone());
        self.policy.insert(policy).clone()
    }
}
