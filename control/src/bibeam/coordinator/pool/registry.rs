//! Who may register, and as what.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use penstock_bibeam::extensions::{Credentials, Registration};
use penstock_bibeam::messages::{ExitRecord, TextKey};
use penstock_bibeam::{ApiError, Code, Id, Moment};

use super::{Node, PEERS, Peer, Pool, Turn};
use crate::bibeam::coordinator::{internal, ledger};
use crate::config::values;

const MAX_PEERS: usize = 1 << 18;
const MAX_NODES: usize = 4096;
const MAX_SKEW: Duration = Duration::from_secs(60);
const MAX_RESOLVERS: usize = 4;
/// For an exit that offers none.
const DEFAULT_POOLS: [&str; 2] = ["100.64.0.0/10", "fd00:b1be::/64"];

/// A registration whose signature has been checked, if it has an identity.
pub struct Applicant {
    pub registration: Registration,
    /// Where it came from.
    pub observed: IpAddr,
}

impl Pool {
    /// Nothing is written if it is refused.
    pub fn register(&mut self, applicant: Applicant, turn: &mut Turn<'_>) -> Result<(), ApiError> {
        let (id, at) = (applicant.registration.base.peer_id, applicant.registration.base.at);
        let mut peer = describe(&applicant, self.settings.development, turn.now)?;
        let is_full = self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&id)
            || peer.node.is_some() && self.nodes.len() >= MAX_NODES && !self.nodes.contains(&id);
        if is_full {
            return Err(Code::RateLimited.because("the coordinator holds as many peers as it can"));
        }
        let owner = ledger::owner(&mut turn.draft, id).map_err(internal)?;
        if id == Id::NIL || owner.is_some_and(|owner| Some(owner) != peer.identity) {
            return Err(Code::TokenInvalid.because("this peer id belongs to another identity"));
        }
        let member = peer.identity.map(|identity| ledger::member(&mut turn.draft, identity));
        let member = member.transpose().map_err(internal)?.flatten();
        if peer.identity.is_some() && at.unix().abs_diff(turn.now) > MAX_SKEW {
            return Err(
                Code::TokenInvalid.because("`at` is over a minute off; set this machine's clock")
            );
        } else if member.as_ref().is_some_and(|member| at <= member.at) {
            return Err(
                Code::TokenInvalid.because("`at` is no later than that of the last registration")
            );
        }
        let old_id = member.as_ref().map(|member| member.peer_id);
        let holder = peer.key.and_then(|key| self.holders.get(&key).copied());
        let holder = holder.filter(|&holder| holder != id && Some(holder) != old_id);
        // The exits of a fleet have one key, so that a static peer can use any.
        let holder = holder.filter(|holder| {
            !(peer.node.is_some() && self.nodes.contains(holder) && self.is_live(*holder, turn.now))
        });
        // An exit's key is public, so a client that claims it while the exit is away gives way.
        let keeps_key = |holder| match (self.nodes.contains(&holder), peer.node.is_some()) {
            (true, false) => true,
            (false, true) => false,
            _ => self.is_live(holder, turn.now),
        };
        if holder.is_some_and(keeps_key) {
            return Err(Code::TokenInvalid.because("another peer is using this WireGuard key"));
        }

        peer.invite = member.and_then(|member| member.invite);
        self.admit(id, &mut peer, applicant.registration.extra.invite.as_deref(), turn)?;
        if let Some(identity) = peer.identity {
            let member = ledger::Member { peer_id: id, invite: peer.invite.clone(), at };
            ledger::put_member(&mut turn.draft, identity, &member, old_id);
        }
        for replaced in holder.into_iter().chain(old_id.filter(|&old| old != id)) {
            self.disconnect(replaced, turn);
        }
        turn.draft.put(format!("{PEERS}{id}"), &peer);
        let old = self.remove(id);
        peer.socket = old.as_ref().and_then(|old| old.socket);
        peer.is_pinged = peer.node.is_some() && peer.socket.is_some();
        let has_moved = old.is_some_and(|old| (old.address, old.key) != (peer.address, peer.key));
        self.insert(id, peer);
        if has_moved {
            self.wake_clients_of(id, turn);
        }
        Ok(())
    }

    /// An identity spends one use, once: it may then come back for as long as the invite stands.
    fn admit(
        &self,
        id: Id,
        peer: &mut Peer,
        invite: Option<&str>,
        turn: &mut Turn<'_>,
    ) -> Result<(), ApiError> {
        let has_standing = self.has_standing(peer, turn).map_err(internal)?;
        match invite {
            _ if has_standing && peer.invite.is_some() || self.is_listed(peer) => Ok(()),
            Some(_) if peer.identity.is_none() => {
                Err(Code::InviteInvalid.because("an invite needs an identity_key and a BiBeam-Signature"))
            }
            Some(text) => {
                let keys = &self.settings.keys;
                let code = ledger::redeem(&mut turn.draft, text, keys, peer.node.is_some(), turn.now)?;
                turn.effects.note("InviteRedeemed", Some((id, peer.address.ip())), code.audit_token());
                peer.invite = Some(code.ledger_key());
                Ok(())
            }
            None if has_standing => Ok(()),
            None if peer.node.is_some() => Err(Code::InviteInvalid.because(
                "a node needs a link from `penstock invite --node`, or its identity in the coordinator's `nodes`",
            )),
            None => Err(Code::InviteInvalid.because("this network needs an invite")),
        }
    }

    fn is_listed(&self, peer: &Peer) -> bool {
        peer.identity.is_some_and(|identity| self.settings.nodes.contains(&identity))
    }

    fn has_standing(&self, peer: &Peer, turn: &mut Turn<'_>) -> Result<bool> {
        let row =
            peer.invite.as_ref().map(|key| ledger::invite(&mut turn.draft, key)).transpose()?;
        Ok(self.is_listed(peer)
            || match row.flatten() {
                Some(row) if row.is_revoked => false,
                Some(row) if row.is_for_nodes || peer.node.is_none() => true,
                _ => self.settings.development,
            })
    }

    /// Puts out everyone who could not register now, after a revocation or a change of settings.
    pub fn enforce(&mut self, turn: &mut Turn<'_>) -> Result<()> {
        let mut barred = Vec::new();
        for (&id, peer) in &self.peers {
            barred.extend((!self.has_standing(peer, turn)?).then_some(id));
        }
        barred.into_iter().for_each(|id| self.disconnect(id, turn));
        Ok(())
    }

    pub fn heartbeat(&mut self, id: Id, now: Duration) -> Result<(), ApiError> {
        let peer = self.peers.get_mut(&id).ok_or_else(unregistered)?;
        (peer.seen, peer.is_heard) = (now, true);
        Ok(())
    }

    /// Drops the registration, and revokes the peer's grants.
    pub fn disconnect(&mut self, id: Id, turn: &mut Turn<'_>) {
        self.unregister(id, turn);
        for cohort in self.cohorts.keys().copied().collect::<Vec<_>>() {
            self.vacate(cohort, id, turn);
        }
    }

    pub(super) fn unregister(&mut self, id: Id, turn: &mut Turn<'_>) {
        if self.remove(id).is_some() {
            turn.draft.delete(format!("{PEERS}{id}"));
            turn.effects.woken.push(id);
            self.wake_clients_of(id, turn);
        }
    }

    pub fn exits(&self, now: Duration) -> Vec<ExitRecord> {
        let live = self.each_node().filter(|(_, peer, node)| node.can_exit && peer.is_alive(now));
        let records = live.filter_map(|(node_id, peer, _)| {
            Some(ExitRecord {
                node_id,
                addr: peer.address,
                wg_public_key: TextKey(peer.key?),
                last_seen: Moment::whole_seconds(peer.seen),
                region: peer.region.clone(),
                region_last_verified_at: Moment::whole_seconds(peer.registered),
            })
        });
        records.collect()
    }

    pub(super) fn insert(&mut self, id: Id, peer: Peer) {
        self.holders.extend(peer.key.map(|key| (key, id)));
        if peer.node.is_some() {
            self.nodes.insert(id);
            self.crowded.clear();
        }
        self.peers.insert(id, peer);
    }

    /// It leaves the gate too: it may come back with another region or key.
    fn remove(&mut self, id: Id) -> Option<Peer> {
        let peer = self.peers.remove(&id)?;
        if let Some(key) = peer.key.filter(|key| self.holders.get(key) == Some(&id)) {
            self.holders.remove(&key);
        }
        self.gates.get_mut(&peer.region).map(|waiters| waiters.remove(&id));
        self.nodes.remove(&id);
        Some(peer)
    }

    pub(super) fn is_live(&self, id: Id, now: Duration) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.is_alive(now))
            || self.cohorts.values().any(|cohort| cohort.seats.contains_key(&id))
    }

    pub(super) fn wake_clients_of(&self, node: Id, turn: &mut Turn<'_>) {
        let seats = self
            .cohorts
            .values()
            .filter(|cohort| cohort.nodes.contains(&node))
            .flat_map(|cohort| &cohort.seats);
        turn.effects.woken.extend(
            seats
                .filter(|(_, seat)| seat.path.iter().any(|stop| stop.0 == node))
                .map(|(id, _)| *id),
        );
    }
}

/// The word "expired" is what makes the reference client register again.
pub(super) fn unregistered() -> ApiError {
    Code::TokenExpired.because("the registration has expired; register again")
}

/// A node is believed about its address, since it may reach us by another. A client is not, or
/// it could aim a chain at a stranger, unless this is a trial on one host.
fn describe(applicant: &Applicant, development: bool, now: Duration) -> Result<Peer, ApiError> {
    let Applicant { registration: Registration { base, extra }, observed } = applicant;
    let invalid = |message| Code::InviteInvalid.because(message);
    let is_node = base.can_exit || extra.can_forward;
    let hint = base.addr_hint.ip().to_canonical();
    let is_believed = is_node || development && observed.to_canonical().is_loopback();
    let ip = if is_believed && !hint.is_unspecified() { hint } else { observed.to_canonical() };
    let region = extra.region.as_deref().filter(|region| !region.is_empty()).map(values::region);
    let node = Node {
        can_exit: base.can_exit,
        can_forward: extra.can_forward,
        capacity: base.capacity_hint,
        pools: pools(extra).map_err(invalid)?,
        dns: extra.dns.iter().take(MAX_RESOLVERS).copied().collect(),
        mtu: extra.mtu,
    };
    Ok(Peer {
        identity: extra.identity_key,
        invite: None,
        key: extra.wg_public_key,
        region: region.transpose().map_err(invalid)?.unwrap_or_default(),
        address: SocketAddr::new(ip, base.addr_hint.port()),
        node: is_node.then(|| Box::new(node)),
        registered: now,
        seen: now,
        socket: None,
        is_pinged: false,
        is_heard: true,
    })
}

fn pools(credentials: &Credentials) -> Result<Vec<IpNet>, String> {
    match &credentials.tunnel_pools[..] {
        [] => Ok(DEFAULT_POOLS.iter().filter_map(|pool| pool.parse().ok()).collect()),
        offered => values::tunnel_pools(offered.to_vec()),
    }
}
