//! From control's changes to the orders that every shard carries out.

use std::collections::HashMap;
use std::hash::Hash;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::Result;
use penstock_link::{Change, Egress, Exit, PEERS_PER_MESSAGE};

use super::Process;
use crate::egress::Policy;
use crate::shard::Order;
use crate::wireguard::{self, ExitPolicy};
use crate::{beacon, bibeam, net, web};

/// The keys of a table that the shards have, each with whether it has been set since the last
/// snapshot began.
pub struct Keys<K>(HashMap<K, bool>);

impl<K: Eq + Hash> Keys<K> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    fn note(&mut self, key: K, is_present: bool) {
        if is_present {
            self.0.insert(key, true)
        } else {
            self.0.remove(&key)
        };
    }

    fn begin_snapshot(&mut self) {
        self.0.values_mut().for_each(|is_set| *is_set = false);
    }

    /// Takes those that the snapshot has left out.
    fn end_snapshot(&mut self) -> impl Iterator<Item = K> {
        self.0.extract_if(|_, is_set| !*is_set).map(|(key, _)| key)
    }
}

impl Process {
    /// Changes before one that fails are still made, so the roster and the shards agree.
    pub(super) fn apply(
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
            Change::Forwarder(is_on) => Some(Order::BiBeam(bibeam::Order::Forwarder(is_on))),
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
                self.tunnels.note(name.clone(), reservation.is_some());
                Some(Order::Web(web::Order::Tunnel(name, reservation)))
            }
            Change::SetAgent(name, at) => {
                self.agents.note(name.clone(), at.is_some());
                Some(Order::Web(web::Order::Agent(name, at)))
            }
            Change::Resolvers(resolvers) => {
                self.dns.set_resolvers(resolvers);
                None
            }
            Change::SetChain(id, chain) => {
                self.chains.note(id, chain.is_some());
                Some(Order::BiBeam(bibeam::Order::Chain(id, chain)))
            }
            Change::BeginSnapshot => {
                self.roster.begin_snapshot();
                self.chains.begin_snapshot();
                self.tunnels.begin_snapshot();
                self.agents.begin_snapshot();
                None
            }
            Change::EndSnapshot => {
                orders.extend(self.roster.end_snapshot().into_iter().map(Order::WireGuard));
                let stale = self.chains.end_snapshot();
                orders.extend(stale.map(|id| Order::BiBeam(bibeam::Order::Chain(id, None))));
                let stale = self.tunnels.end_snapshot();
                orders.extend(stale.map(|name| Order::Web(web::Order::Tunnel(name, None))));
                let stale = self.agents.end_snapshot();
                orders.extend(stale.map(|name| Order::Web(web::Order::Agent(name, None))));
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
