//! Control's life: its start, afresh or from another's state, and its end, by a stop or an upgrade.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::FutureExt;
use penstock_link::Resource;
use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix::{self, SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};

use super::fleet::Membership;
use super::upgrade::refusal;
use super::{Appliance, data_plane_socket, undo_host, web};
use crate::api::{self, Access, AddedPeer, Request};
use crate::config::{self, Config, ExitEgress};
use crate::host::forwarding::Forwarding;
use crate::host::netlink::Netlink;
use crate::runtime::{self, Caller, Calls, StopSignals};
use crate::store::{Fleet, Store};
use crate::supervisor::{self, Launch, Process, Supervisor};
use crate::upgrade::{Callers, Estate, Keeper, Lineage, Predecessor, Successor, listeners};
use crate::wireguard::book::Book;
use crate::{host, notify};

const MAX_NOTICES: usize = 256;
/// For the answer to `penstock upgrade` to be written.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// What is done once, when control first serves.
pub struct Start {
    pub(super) welcome: Option<fn(AddedPeer)>,
    pub(super) predecessor: Option<Predecessor>,
}

impl Start {
    /// On the first run with no config file, `welcome` is given a first client.
    pub fn afresh(welcome: Option<fn(AddedPeer)>) -> Self {
        Self { welcome, predecessor: None }
    }

    pub fn inheriting() -> Result<Self> {
        Ok(Self { welcome: None, predecessor: Some(Predecessor::find()?) })
    }
}

/// All that an [`Appliance`] is made from but the store, so that it can serve again after an upgrade
/// has failed, whatever has become of its files.
pub(super) struct Plan {
    pub config: Config,
    pub book: Book,
    pub fleet: Option<Fleet>,
    pub membership: Membership,
    pub egress: Option<ExitEgress>,
    pub shards: usize,
    pub started: Instant,
    pub restarts: u64,
}

/// What reaches the main loop for as long as the process runs.
pub(super) struct Lines {
    pub stops: StopSignals,
    pub hangups: unix::Signal,
    pub calls: Calls<Request, api::Answer>,
    caller: Caller<Request, api::Answer>,
    pub talks: watch::Sender<()>,
    pub lineage: Lineage,
}

pub(super) enum Ending {
    Stop,
    /// The process that stood for this one has been killed, so this ends as if it had been.
    Abandon,
    Upgrade(Successor, Duration, oneshot::Sender<api::Answer>),
}

/// Runs until a signal, `penstock down`, or the end of a control that has taken its place.
pub fn run(config: Option<&Path>, mut start: Start) -> Result<()> {
    penstock_ring::use_one_heap();
    penstock_sandbox::forbid_dumps()?;
    let lived = runtime::block_on(live(config, &mut start));
    if let (Err(error), Some(predecessor)) = (&lived, start.predecessor) {
        predecessor.report(Err(error));
    }
    // On a runtime of its own, so that no connection of ours is left.
    match lived? {
        Some((keeper, pid, lines)) => {
            runtime::block_on(keeper.run(pid, lines.stops, lines.hangups))
        }
        None => Ok(()),
    }
}

async fn live(path: Option<&Path>, start: &mut Start) -> Result<Option<(Keeper, u32, Lines)>> {
    let (mut plan, mut store, mut estate, lineage) = open(path, start)?;
    let ((caller, calls), talks) = (runtime::calls(), watch::Sender::new(()));
    let (stops, hangups) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let mut lines = Lines { stops, hangups, calls, caller, talks, lineage };
    let mut callers = Callers::new();
    loop {
        let ((followers, reports), (waiting, notices)) =
            (runtime::calls(), mpsc::channel(MAX_NOTICES));
        let Plan { config, book, fleet, membership, egress, shards, started, restarts } = plan;
        let socket = Some(data_plane_socket(&config.state_dir));
        let mut appliance = Appliance {
            supervisor: Supervisor::new(Launch { shards, processor: config.processor, socket }),
            netlink: Netlink::open()?,
            forwarding: Forwarding::load(&config.state_dir),
            routed: BTreeSet::new(),
            watch: Default::default(),
            is_link_up: true,
            admin: None,
            coordinator: None,
            node: None,
            registry: None,
            pilot_node: None,
            pilot_pid: None,
            inbox: Default::default(),
            web: web::Web::default(),
            netbore: None,
            usage_saved: Instant::now(),
            has_listed: false,
            caller: lines.caller.clone(),
            egress,
            book,
            followers,
            waiting,
            started,
            config,
            store: store.within(fleet),
            membership,
        };
        appliance.supervisor.restarts = restarts;
        appliance.begin(estate.take(), std::mem::take(&mut callers)).await?;
        let (successor, drain, answer) =
            match appliance.serve(&mut lines, (reports, notices), start).await {
                Ok(Ending::Upgrade(successor, drain, answer)) => (successor, drain, answer),
                Ok(Ending::Abandon) => {
                    bail!("`penstock up` has been killed; the data plane carries on")
                }
                // The old control takes the data plane back.
                Err(error) if start.predecessor.is_some() => return Err(error),
                ending => {
                    ending.iter().for_each(|_| notify::stopping());
                    appliance.end().await;
                    lines.lineage.forebears.end();
                    return ending.map(|_| None);
                }
            };
        let (own, files, old_data_plane) = appliance.step_down(&mut lines.calls, drain).await;
        callers.clone_from(&files.callers);
        let Lineage { leash, forebears } = &mut lines.lineage;
        let (earlier, until) = (forebears.0.len(), penstock_ring::now().unix + drain);
        forebears
            .0
            .extend(old_data_plane.iter().flat_map(|old| old.pidfd.try_clone()).zip([until]));
        let keeper = if leash.is_none() { Keeper::new() } else { Ok(None) };
        let handed = keeper.and_then(|keeper| {
            let (keeper, own) = keeper.unzip();
            Ok((successor.hand_over(files, own.as_ref().or(leash.as_ref()), forebears)?, keeper))
        });
        drop(old_data_plane);
        match handed {
            Ok((report, keeper)) => {
                listeners::release();
                own.fleet.iter().for_each(Fleet::leave);
                let pid = report.control_pid;
                tracing::info!(pid, version = report.version, "the new program is serving");
                match (&keeper, &*leash) {
                    (Some(_), _) => {}
                    (None, Some(leash)) => leash.name(pid),
                    (None, None) => notify::hand_over(pid),
                }
                drop(answer.send(serde_json::to_string(&report).map_err(Into::into)));
                lines.calls.close();
                while lines.calls.try_recv().is_ok() {}
                let _ = tokio::time::timeout(ANSWER_TIMEOUT, lines.talks.closed()).await;
                if keeper.is_none() {
                    pass_on_signals(&mut lines, pid);
                }
                return Ok(keeper.map(|keeper| (keeper, pid, lines)));
            }
            Err(error) => {
                drop(answer.send(Err(refusal(error))));
                // One that does not answer now has hung, and is replaced as it would be at any time.
                for (old, _) in forebears.0.drain(earlier..) {
                    if Process::find(&data_plane_socket(&own.config.state_dir)).is_err() {
                        supervisor::kill(&old);
                    }
                }
                (store, plan) = (api::await_store(&own.config.state_dir)?, own);
            }
        }
    }
}

/// Those that came while the new control started were meant for the service.
fn pass_on_signals(lines: &mut Lines, pid: u32) {
    let stop = lines.stops.received().now_or_never().map(|()| Signal::TERM);
    let signal = stop.or(lines.hangups.recv().now_or_never().map(|_| Signal::HUP));
    if let Some((pid, signal)) = Pid::from_raw(pid as i32).zip(signal) {
        let _ = kill_process(pid, signal);
    }
}

fn open(path: Option<&Path>, start: &mut Start) -> Result<(Plan, Store, Option<Estate>, Lineage)> {
    let mut config = Config::load(path)?;
    if let (Some(path), true) = (&config.path, config.is_only_agent()) {
        bail!("{0} describes only an agent; run `penstock expose -c {0}`", path.display());
    }
    if config.has_data_plane() {
        penstock_ring::check_support()?;
    }
    // Before an old control is asked to make way, since etcd may be down.
    let fleet = Fleet::connect(&config)?;
    let (store, shape, estate, lineage) = match &mut start.predecessor {
        Some(predecessor) => {
            let (shape, estate, lineage) = predecessor.accept(&config)?;
            (api::await_store(&config.state_dir)?, Some(shape), Some(estate), lineage)
        }
        None => match api::access(&config.state_dir)? {
            Access::Store(store) => (store, None, None, Lineage::default()),
            Access::Socket(_) => bail!(
                "an exit is already running with its state in {}; see `penstock status`, or stop it with `penstock down`",
                config.state_dir.display()
            ),
        },
    };
    fleet.iter().try_for_each(Fleet::enter)?;
    let store = store.within(fleet.clone());
    let mut membership = Membership::new(&store);
    membership.is_leaving = shape.as_ref().is_some_and(|shape| shape.is_leaving);
    let (shards, egress) = shape.map(|shape| (shape.shards, shape.egress)).unwrap_or_default();
    let usual =
        if host::may_make_interfaces() { ExitEgress::Kernel } else { ExitEgress::UserSpace };
    let plan = Plan {
        egress: config.is_exit().then(|| config.wireguard.egress.or(egress).unwrap_or(usual)),
        shards: shards.or(config.shards).unwrap_or_else(config::default_shards),
        membership,
        fleet,
        book: Book::open(&mut config, &store, true)?,
        started: Instant::now(),
        restarts: 0,
        config,
    };
    Ok((plan, store, estate, lineage))
}

impl Appliance {
    /// A failure leaves a data plane that was carrying traffic as it is, and otherwise undoes everything.
    async fn begin(&mut self, estate: Option<Estate>, mut callers: Callers) -> Result<()> {
        let (is_heir, has_data_plane) = (estate.is_some(), self.config.has_data_plane());
        // Even with no role for it, a new data plane is how the old one comes to drain.
        let needs_one =
            has_data_plane || estate.as_ref().is_some_and(|own| !own.succession.is_empty());
        let is_adopted = match estate {
            Some(mut estate) => {
                estate.files.retain(|resource, _| match resource {
                    Resource::Tun | Resource::DnsSockets => self.has_interface(),
                    Resource::WireGuardSockets => self.config.has_wireguard_port(),
                    _ => true,
                });
                self.supervisor.inherit(estate.files, estate.succession);
                callers = estate.callers;
                false
            }
            None => self.adopt()?,
        };
        let converged = self.converge().await;
        self.supervisor.recall(callers);
        let leaves_all = is_heir || is_adopted && converged.is_err();
        if let Err(error) =
            converged.and_then(|()| if needs_one { self.supervisor.start() } else { Ok(()) })
        {
            if !leaves_all {
                self.end().await;
            }
            return Err(error);
        }
        if !has_data_plane {
            self.supervisor.stop();
        }
        if !self.has_interface() {
            undo_host(&mut self.forwarding);
        }
        Ok(())
    }

    async fn end(&mut self) {
        self.stop_bibeam().await;
        self.stop_pilot().await;
        self.stop_netbore().await;
        self.membership.resign();
        self.store.fleet().into_iter().for_each(Fleet::leave);
        self.stop();
    }
}
