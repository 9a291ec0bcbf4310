//! A member's place in a cohort: its path, its addresses and its grant.

use std::net::SocketAddr;
use std::time::Duration;

use penstock_bibeam::extensions::{Assignment, Grant, Session, Tunnel, With};
use penstock_bibeam::messages::{Lease, MultiHop, SessionClaims, SingleHop, WgPeerConfig};
use penstock_bibeam::wire::CHAIN_ID_LEN;
use penstock_bibeam::{ApiError, Code, Id, Moment, token};
use rand::RngExt;
use rand::seq::SliceRandom;

use super::{COHORTS, Cohort, Node, Peer, Placed, Pool, SEATS, Seat, Settings, Turn, VACATED};
use crate::wireguard::DEFAULT_MTU;
use crate::wireguard::client_file::KEEPALIVE_SECS;

/// Newcomers are spread over no more exits than this for each floor of members.
const EXITS_PER_FLOOR: usize = 2;
/// New addresses for one member in one cohort, so that it cannot drain a pool by changing its key.
const MAX_DRAWS: u8 = 16;

impl Pool {
    /// Any live exit serves those who name no region.
    pub(super) fn usable_exits(
        &self,
        region: &str,
        now: Duration,
    ) -> impl Iterator<Item = (Id, &Peer, &Node)> {
        self.each_node().filter(move |(_, peer, node)| {
            node.can_exit && peer.is_alive(now) && (region.is_empty() || peer.region == region)
        })
    }

    /// Those that can give this peer a new seat.
    fn open_exits(&self, peer: &Peer, now: Duration) -> impl Iterator<Item = (Id, &Peer, &Node)> {
        self.usable_exits(&peer.region, now).filter(|(exit, found, node)| {
            (peer.key.is_none() || found.key.is_some())
                && self.addresses.free(*exit, &node.pools) > 0
        })
    }

    /// Each hop checks its neighbours' addresses, so a chain keeps to one address family.
    fn usable_forwarders(
        &self,
        source: SocketAddr,
        exit: (Id, SocketAddr),
        now: Duration,
    ) -> impl Iterator<Item = (Id, &Peer, &Node)> {
        self.each_node().filter(move |(id, peer, node)| {
            let is_one_family =
                [exit.1, peer.address].iter().all(|stop| stop.is_ipv4() == source.is_ipv4());
            node.can_forward && *id != exit.0 && peer.is_alive(now) && is_one_family
        })
    }

    /// Whether its nodes are still registered, where and as they were.
    pub(super) fn is_intact(&self, seat: &Seat) -> bool {
        let is_there = |&(id, address): &(Id, SocketAddr)| {
            self.peers.get(&id).is_some_and(|peer| {
                let has_role = |node: &Node| match id == seat.exit().0 {
                    true => node.can_exit && peer.key == seat.exit_key,
                    false => node.can_forward,
                };
                peer.address == address && peer.node.as_deref().is_some_and(has_role)
            })
        };
        seat.path.iter().all(is_there)
    }

    pub(super) fn latest_seat(&self, id: Id) -> Option<(Id, &Cohort, &Seat)> {
        let seats = self
            .cohorts
            .iter()
            .filter_map(|(key, cohort)| Some((*key, cohort, cohort.seats.get(&id)?)));
        seats.max_by_key(|(_, _, seat)| seat.version)
    }

    /// A peer that comes back with the same WireGuard key keeps its exit and addresses, and with
    /// them its session and connections. The flag says whether it can keep its forwarders too.
    pub(super) fn kept_seat(&self, id: Id, hops: usize, now: Duration) -> Option<(&Seat, bool)> {
        let (peer, (_, _, seat)) = (self.peers.get(&id)?, self.latest_seat(id)?);
        let (_, exit, node) =
            self.usable_exits(&peer.region, now).find(|exit| exit.0 == seat.exit().0)?;
        let is_in_pools =
            seat.tunnel_ips.iter().all(|ip| node.pools.iter().any(|pool| pool.contains(ip)));
        if (seat.key, seat.exit_key, seat.exit().1) != (peer.key, exit.key, exit.address)
            || !is_in_pools
        {
            return None;
        }
        let reachable = self.usable_forwarders(peer.address, seat.exit(), now).take(hops).count();
        let is_whole = self.is_intact(seat)
            && seat.path.iter().all(|(node, _)| self.peers[node].is_alive(now))
            && seat.path.len() == reachable + 1
            && (seat.chain.is_none() || seat.source == peer.address);
        Some((seat, is_whole))
    }

    /// A member that asks again in its cohort has lost its tunnel. A node of its path that has not
    /// come to this coordinator has then most likely died with the last one, and is not waited for.
    /// The flag is false if a forwarder is to be replaced.
    fn vet_again(&self, id: Id, seat: &Seat, now: Duration) -> Option<bool> {
        let peer = &self.peers[&id];
        let is_missing =
            |(node, _): &(Id, _)| self.peers.get(node).is_some_and(|node| node.is_missing(now));
        let is_better = |(node, found, _): (Id, &Peer, _)| {
            found.socket.is_some()
                && (found.address.is_ipv4() || peer.address.is_ipv6())
                && seat.path.iter().all(|stop| stop.0 != node)
        };
        let (exit, forwarders) = seat.path.split_last()?;
        let must_move = is_missing(exit) && self.open_exits(peer, now).any(is_better);
        let must_reroute = forwarders.iter().any(is_missing)
            && self.usable_forwarders(peer.address, *exit, now).any(is_better);
        (!must_move).then_some(!must_reroute)
    }

    pub(super) fn seat(
        &mut self,
        cohort: Id,
        id: Id,
        hops: usize,
        turn: &mut Turn<'_>,
    ) -> Result<(), ApiError> {
        let (now, alias) = (turn.now, self.alias(cohort, id));
        let present = self.cohorts[&cohort].seats.get(&id).map(|seat| seat.version);
        let kept = match self.kept_seat(id, hops, now) {
            Some((seat, is_whole)) if Some(seat.version) == present => {
                self.vet_again(id, seat, now).map(|is_sound| (seat, is_whole && is_sound))
            }
            kept => kept,
        };
        let (mut seat, is_whole) = match kept {
            Some((seat, true)) if Some(seat.version) == present => return Ok(()),
            Some((seat, is_whole)) => (seat.clone(), is_whole),
            None => {
                let seat = self
                    .draw_exit(cohort, id, hops, now)
                    .ok_or(Code::NoExitAvailable.because("no exit has room"))?;
                let draws = self
                    .cohorts
                    .get_mut(&cohort)
                    .expect("it is live")
                    .draws
                    .entry(alias)
                    .or_default();
                if *draws == MAX_DRAWS {
                    return Err(Code::RateLimited
                        .because("too many new keys in one cohort; wait for the next"));
                }
                *draws += 1;
                (seat, false)
            }
        };
        let peer = &self.peers[&id];
        let who = Some((id, peer.address.ip()));
        (seat.source, seat.alias) = (peer.address, alias);
        if !is_whole {
            self.draw_chain(&mut seat, hops, now);
        }
        if seat.path.len() <= hops {
            turn.effects.note(
                "NoAnonymousPathAvailable",
                who,
                format_args!("{} of {hops} forwarders", seat.path.len() - 1),
            );
        }
        turn.effects.note("Admission", who, "");

        self.vacate(cohort, id, turn);
        turn.draft.put(format!("{SEATS}{cohort}/{id}"), &seat);
        turn.effects.woken.extend(seat.path.iter().map(|stop| stop.0).chain([id]));
        if self.place(cohort, id, seat) {
            turn.draft.put(format!("{COHORTS}{cohort}"), &self.cohorts[&cohort]);
        }
        Ok(())
    }

    /// The same for a whole cohort, so that a new key or peer id does not renew the byte cap.
    fn alias(&self, cohort: Id, id: Id) -> Id {
        let mut hasher =
            blake3::Hasher::new_keyed(&self.settings.key.derive("penstock bibeam alias"));
        let holder =
            self.peers[&id].identity.map_or(id.as_bytes().to_vec(), |identity| identity.0.to_vec());
        let hash = hasher.update(cohort.as_bytes()).update(&holder).finalize();
        Id::mint(
            self.cohorts[&cohort].live_at,
            u128::from_le_bytes(*hash.as_bytes().first_chunk().expect("32 bytes")),
        )
    }

    /// The least loaded for its capacity, of those that are connected and in the cohort's budget.
    fn draw_exit(&mut self, cohort: Id, id: Id, hops: usize, now: Duration) -> Option<Seat> {
        let (random, salt): (u32, u64) = self.rng.random();
        let (cohort, peer) = (&self.cohorts[&cohort], &self.peers[&id]);
        let budget = EXITS_PER_FLOOR * (cohort.seats.len() / self.settings.floor).max(1);
        let (exit, found, node) =
            self.open_exits(peer, now).min_by_key(|(exit, found, node)| {
                let reachable = self
                    .usable_forwarders(peer.address, (*exit, found.address), now)
                    .take(hops)
                    .count();
                let is_over_budget = cohort.exits.len() >= budget && !cohort.exits.contains(exit);
                let load = ((self.addresses.held(*exit) as u64 + 1) << 32)
                    / u64::from(node.capacity.max(1));
                let luck = blake3::Hasher::new()
                    .update(&salt.to_le_bytes())
                    .update(exit.as_bytes())
                    .finalize();
                let is_out_of_reach = peer.address.is_ipv4() && found.address.is_ipv6();
                (
                    is_out_of_reach,
                    found.socket.is_none(),
                    hops - reachable,
                    is_over_budget,
                    load,
                    *luck.as_bytes(),
                )
            })?;
        Some(Seat {
            alias: Id::NIL,
            key: peer.key,
            source: peer.address,
            path: vec![(exit, found.address)],
            exit_key: found.key,
            tunnel_ips: self.addresses.find(exit, &node.pools, random)?,
            chain: None,
            grant: None,
            version: 0,
        })
    }

    /// As many of `hops` forwarders as there are, the connected ones first.
    fn draw_chain(&mut self, seat: &mut Seat, hops: usize, now: Duration) {
        let forwarders = self.usable_forwarders(seat.source, seat.exit(), now).filter(|_| hops > 0);
        let mut stops: Vec<_> = forwarders.map(|(id, peer, _)| (id, peer.address)).collect();
        stops.shuffle(&mut self.rng);
        stops.sort_by_key(|(id, _)| self.peers[id].socket.is_none());
        stops.truncate(hops);
        seat.chain = (!stops.is_empty()).then(|| self.mint_id(now));
        stops.push(seat.exit());
        seat.path = stops;
    }

    /// Mints the exit's grant. Says whether the cohort has gained a node.
    pub(super) fn place(&mut self, cohort_id: Id, id: Id, mut seat: Seat) -> bool {
        seat.version = self.count();
        let cohort = self.cohorts.get_mut(&cohort_id).expect("a seat has a cohort");
        seat.grant = seat.key.map(|_| {
            let session = session(&self.settings, cohort_id, cohort, &seat, seat.alias);
            token::Signature::of(&self.settings.key, &session, cohort.live_at)
        });
        self.addresses.hold(seat.exit().0, &seat.tunnel_ips, cohort.deadline);
        let mut has_grown = cohort.exits.insert(seat.exit().0);
        for &(node, _) in &seat.path {
            has_grown |= cohort.nodes.insert(node);
            cohort.versions.insert(node, seat.version);
        }
        cohort.seats.insert(id, seat);
        has_grown
    }

    pub(super) fn vacate(&mut self, cohort_id: Id, id: Id, turn: &mut Turn<'_>) {
        let version = self.count();
        let Some(cohort) = self.cohorts.get_mut(&cohort_id) else { return };
        let Some(seat) = cohort.seats.remove(&id) else { return };
        turn.draft.delete(format!("{SEATS}{cohort_id}/{id}"));
        let (exit, address) = (seat.exit().0, seat.tunnel_ips[0]);
        cohort.vacated.insert((exit, address));
        turn.draft.put(format!("{VACATED}{cohort_id}/{exit}/{address}"), &(exit, address));
        for (node, _) in seat.path {
            cohort.versions.insert(node, version);
            turn.effects.woken.push(node);
        }
    }

    /// For a seat that [`Pool::seat`] has just made or found sound.
    pub(super) fn answer(&self, cohort_id: Id, id: Id) -> Placed {
        let cohort = &self.cohorts[&cohort_id];
        let (seat, deadline) = (&cohort.seats[&id], Moment::from_unix(cohort.deadline));
        let (exit, peer) = (seat.exit().0, &self.peers[&seat.exit().0]);
        let node = peer.node.as_deref().expect("an exit is a node");
        let config = seat.key.zip(seat.exit_key).map(|(own, exit)| WgPeerConfig {
            local_static_public: *own.as_bytes(),
            peer_static_public: *exit.as_bytes(),
            peer_endpoint: seat.path[0].1,
            allowed_ips: vec![ipnet::Ipv4Net::default().into(), ipnet::Ipv6Net::default().into()],
            persistent_keepalive_secs: KEEPALIVE_SECS,
        });
        let overhead = if seat.chain.is_some() { CHAIN_ID_LEN as u16 } else { 0 };
        let session = session(&self.settings, cohort_id, cohort, seat, id);
        let tunnel = Tunnel {
            session_token: Some(token::issue(&self.settings.key, &session, cohort.live_at)),
            tunnel_ips: seat.tunnel_ips.clone(),
            dns: node.dns.clone(),
            mtu: Some(node.mtu.unwrap_or(DEFAULT_MTU).saturating_sub(overhead)),
            ..Tunnel::default()
        };
        let assignment = match config {
            Some(client_wg_config) if seat.chain.is_some() => {
                Assignment::MultiHopAssignment(With {
                    base: MultiHop {
                        exit,
                        forwarder_chain: leases(seat, cohort).collect(),
                        client_wg_config,
                    },
                    extra: Tunnel {
                        cohort: Some(cohort_id),
                        rotation_deadline: Some(deadline),
                        ..tunnel
                    },
                })
            }
            client_wg_config => Assignment::SingleHop(With {
                base: SingleHop {
                    cohort: cohort_id,
                    exit_set: vec![exit],
                    exit_regions: self.regions([exit]),
                    rotation_deadline: deadline,
                },
                extra: Tunnel { client_wg_config, ..tunnel },
            }),
        };
        let connected = seat.path.iter().filter(|(node, _)| self.peers[node].socket.is_some());
        Placed { assignment, nodes: connected.map(|&(node, _)| (node, seat.version)).collect() }
    }
}

/// The exit's copy names no forwarder but the one that it sees anyway.
pub(super) fn session(
    settings: &Settings,
    cohort_id: Id,
    cohort: &Cohort,
    seat: &Seat,
    sub: Id,
) -> Session {
    let hidden = if sub == seat.alias { seat.path.len().saturating_sub(2) } else { 0 };
    Session {
        base: SessionClaims {
            sub,
            cohort: cohort_id,
            exp: Moment::from_unix(cohort.deadline),
            exit_set: vec![seat.exit().0],
            path: seat.path[hidden..].iter().map(|stop| stop.0).collect(),
        },
        extra: Grant {
            wg_public_key: seat.key,
            tunnel_ips: seat.tunnel_ips.clone(),
            max_bytes: Some(settings.max_bytes),
            chain_id: seat.chain,
        },
    }
}

/// One for each forwarder, all with the same chain id, since none of them rewrites it.
pub(super) fn leases(seat: &Seat, cohort: &Cohort) -> impl Iterator<Item = Lease> {
    let sources = std::iter::once(seat.source).chain(seat.path.iter().map(|stop| stop.1));
    seat.path.windows(2).zip(sources).filter_map(|(pair, allowed_src)| {
        Some(Lease {
            forwarder: pair[0].0,
            chain_id: seat.chain?,
            allowed_src,
            allowed_dst: pair[1].1,
            lease_expires_at: Moment::from_unix(cohort.deadline),
        })
    })
}
