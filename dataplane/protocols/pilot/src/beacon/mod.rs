//! The beacon: tells nodes their public endpoints, has them punch towards each other, and relays
//! for those that cannot.

mod host;
pub mod limits;
mod table;
pub mod wire;

use std::net::SocketAddr;

pub use host::{Host, News, Refusal};
use limits::{CLAIM_RATE, PUNCH_RATE, SOURCE_RATE, SWEEP_EVERY, SYNC_EVERY, SYNC_LIFE};
use penstock_primitives::{Instant, Path, Placement, Rate, Sources};
use serde::{Deserialize, Serialize};
use table::{Sighting, Table};
use wire::Message;

use crate::NodeId;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// What its syncs carry.
    pub id: u32,
    /// The only beacons that it tells of its nodes, and believes about theirs.
    pub peers: Vec<SocketAddr>,
    /// What one node may have relayed.
    pub bytes_per_second: u64,
}

/// What a beacon has learned, on its way to another process.
#[derive(Clone, Serialize, Deserialize)]
pub enum Learned {
    Node(Sighting),
    Peer(Peer),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Peer {
    address: SocketAddr,
    /// Sorted.
    nodes: Vec<[u8; 4]>,
    until: Instant,
}

/// One shard's part of a beacon.
///
/// Each shard knows every node, so any can relay a frame from where it lies. Only the shard that
/// owns an id decides whether it may move. Feed it with [`Beacon::handle_datagrams`], and call
/// [`Beacon::handle_timeout`] by [`Beacon::poll_timeout`].
pub struct Beacon {
    placement: Placement,
    id: u32,
    rate: Rate,
    table: Table,
    peers: Vec<Peer>,
    sources: Sources,
    claims: Sources,
    sync: Vec<u8>,
    next_sync: Instant,
    next_sweep: Instant,
}

impl Beacon {
    pub fn new(placement: Placement, seed: u64) -> Self {
        let (table, peers, sync, next_sync, next_sweep) = Default::default();
        let (rate, sources, claims) = (Rate::of_bytes(0), Sources::new(seed), Sources::new(!seed));
        Self { placement, id: 0, rate, table, peers, sources, claims, sync, next_sync, next_sweep }
    }

    /// The nodes, and the lists of the peers that stay, are kept.
    pub fn configure(&mut self, settings: &Settings) {
        (self.id, self.rate) = (settings.id, Rate::of_bytes(settings.bytes_per_second));
        self.peers.retain(|peer| settings.peers.contains(&peer.address));
        for &address in &settings.peers {
            if self.peers.iter().all(|peer| peer.address != address) {
                self.peers.push(Peer { address, nodes: Vec::new(), until: Instant::default() });
                self.next_sync = Instant::default();
            }
        }
    }

    /// This shard's share. Every shard of the other process is to be given all shares.
    pub fn export(&self, now: Instant) -> impl Iterator<Item = Learned> {
        let nodes =
            self.table.export(now).filter(|seen| self.owner(seen.node) == self.placement.shard);
        let peers = self.peers.iter().filter(|_| self.placement.shard == 0).cloned();
        nodes.map(Learned::Node).chain(peers.map(Learned::Peer))
    }

    pub fn import(&mut self, learned: &Learned, now: Instant) {
        match learned {
            Learned::Node(seen) => self.table.import(*seen, now),
            Learned::Peer(peer) => {
                let own = self.peers.iter_mut().filter(|own| own.address == peer.address);
                own.for_each(|own| own.clone_from(peer));
            }
        }
    }

    /// Including those that have expired within the last minute.
    pub fn nodes(&self) -> usize {
        self.table.len()
    }

    /// Takes datagrams of `stride` bytes that came along one path, back to back; the last may be
    /// shorter. Relay frames are changed where they lie.
    pub fn handle_datagrams(
        &mut self,
        datagrams: &mut [u8],
        stride: usize,
        path: Path,
        now: Instant,
        host: &mut impl Host,
    ) {
        let (mut start, stride) = (0, stride.max(1));
        while start < datagrams.len() {
            let mut each = datagrams[start..].chunks(stride);
            let first = each.next().unwrap_or_default();
            let (message, mut len) = (Message::parse(first), first.len());
            let result = match message {
                Some(Message::Relay { sender, destination }) => {
                    len += each
                        .take_while(|next| Message::parse(next) == message)
                        .map(<[u8]>::len)
                        .sum::<usize>();
                    self.route(sender, destination, path, len, stride, now).map(
                        |(to, skip, passed)| {
                            if skip > 0 {
                                datagrams[start..start + passed]
                                    .chunks_mut(stride)
                                    .for_each(wire::make_delivery);
                            }
                            host.relay(sender, to, start..start + passed, stride, skip);
                            host.refuse(Refusal::RateLimited, (len - passed).div_ceil(stride));
                        },
                    )
                }
                Some(Message::Discover(node) | Message::Punch { requester: node, .. })
                    if self.owner(node) != self.placement.shard =>
                {
                    // The queue is shared with other protocols, so a flood stops here.

                    let head = &first[..len.min(wire::RELAY_HEADER_LEN)];
                    self.charge(path, now).map(|()| host.hand_over(self.owner(node), head, path))
                }
                Some(Message::Discover(node)) => self.discover(node, path, now, host),
                Some(Message::Punch { requester, target }) => {
                    self.punch(requester, target, path, now, host)
                }
                Some(Message::Sync(nodes)) if self.is_peer(path) => {
                    self.publish(News::Peer(path.remote, nodes), now, host);
                    Ok(())
                }
                Some(Message::Sync(_)) => Err(Refusal::WrongSender),
                None => Err(Refusal::Malformed),
            };
            if let Err(refusal) = result {
                host.refuse(refusal, len.div_ceil(stride));
            }
            start += len;
        }
    }

    /// Where frames go, how much each loses, and how many of their `len` bytes may pass. A peer
    /// has checked its own nodes, and what comes from one never goes on to another.
    #[inline]
    fn route(
        &mut self,
        sender: NodeId,
        destination: NodeId,
        from: Path,
        len: usize,
        stride: usize,
        now: Instant,
    ) -> Result<(Path, usize, usize), Refusal> {
        let local = self.table.path_to(destination, now).map(|to| (to, wire::DELIVERY_SKIP));
        if self.is_peer(from) {
            return local.map(|(to, skip)| (to, skip, len)).ok_or(Refusal::UnknownDestination);
        }
        let entry = self.table.sender(sender, from, now)?;
        let has_it = |peer: &&Peer| {
            now < peer.until && peer.nodes.binary_search(&destination.0.to_be_bytes()).is_ok()
        };
        let remote = || Some((Path::to(self.peers.iter().find(has_it)?.address), 0));
        let (to, skip) = local.or_else(remote).ok_or(Refusal::UnknownDestination)?;
        let allowed = entry.relayed.available(self.rate, now) as usize;
        let passed = if allowed >= len { len } else { allowed / stride * stride };
        entry.relayed.spend(self.rate, passed as u64, now);
        (passed > 0).then_some((to, skip, passed)).ok_or(Refusal::RateLimited)
    }

    /// The asker learns its endpoint even if it cannot have the id yet.
    fn discover(
        &mut self,
        node: NodeId,
        path: Path,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        self.charge(path, now)?;
        let claim = if [NodeId::UNSPECIFIED, NodeId::BROADCAST].contains(&node) {
            Ok(())
        } else {
            self.claim(node, path, now, host)
        };
        host.send(path, &wire::endpoint(wire::DISCOVER_REPLY, path.remote));
        claim
    }

    fn punch(
        &mut self,
        requester: NodeId,
        target: NodeId,
        path: Path,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        let is_allowed =
            self.table.sender(requester, path, now)?.punches.try_spend(PUNCH_RATE, 1, now);
        is_allowed.then_some(()).ok_or(Refusal::RateLimited)?;
        self.charge(path, now)?;
        let other = self.table.path_to(target, now).ok_or(Refusal::UnknownDestination)?;
        host.send(path, &wire::endpoint(wire::PUNCH_COMMAND, other.remote));
        host.send(other, &wire::endpoint(wire::PUNCH_COMMAND, path.remote));
        Ok(())
    }

    fn claim(
        &mut self,
        node: NodeId,
        path: Path,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        self.table.may_claim(node, path, now)?;
        if self.table.sender(node, path, now).is_err()
            && !self.claims.allows(path.remote.ip(), CLAIM_RATE, now)
        {
            return Err(Refusal::RateLimited);
        }
        self.publish(News::Node(node, path), now, host);
        Ok(())
    }

    fn charge(&mut self, path: Path, now: Instant) -> Result<(), Refusal> {
        let is_allowed = self.sources.allows(path.remote.ip(), SOURCE_RATE, now);
        is_allowed.then_some(()).ok_or(Refusal::RateLimited)
    }

    fn publish(&mut self, news: News<'_>, now: Instant, host: &mut impl Host) {
        self.learn(news, now);
        host.share(news);
    }

    pub fn learn(&mut self, news: News<'_>, now: Instant) {
        match news {
            News::Node(node, path) => self.table.set(node, path, now),
            News::Peer(address, nodes) => {
                let Some(peer) = self.peers.iter_mut().find(|peer| peer.address == address) else {
                    return;
                };
                nodes.clone_into(&mut peer.nodes);
                peer.nodes.sort_unstable();
                peer.until = now + SYNC_LIFE;
            }
        }
    }

    /// Has a node ask its registry for trust requests now. Tell every shard; its owner acts.
    pub fn notify(&self, node: NodeId, now: Instant, host: &mut impl Host) {
        if let Some(path) =
            self.table.path_to(node, now).filter(|_| self.owner(node) == self.placement.shard)
        {
            host.send(path, &wire::NOTIFY);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant, host: &mut impl Host) {
        if now >= self.next_sweep {
            self.table.sweep(now);
            self.next_sweep = now + SWEEP_EVERY;
        }
        if self.gossips() && now >= self.next_sync {
            wire::write_sync(&mut self.sync, self.id, self.table.nodes(now));
            self.peers.iter().for_each(|peer| host.send(Path::to(peer.address), &self.sync));
            self.next_sync = now + SYNC_EVERY;
        }
    }

    pub fn poll_timeout(&self) -> Instant {
        if self.gossips() { self.next_sweep.min(self.next_sync) } else { self.next_sweep }
    }

    fn gossips(&self) -> bool {
        self.placement.shard == 0 && !self.peers.is_empty()
    }

    fn is_peer(&self, path: Path) -> bool {
        self.peers.iter().any(|peer| peer.address == path.remote)
    }

    /// As the kernel steers relay frames.
    fn owner(&self, node: NodeId) -> u8 {
        self.placement.owner_of(node.0)
    }
}
