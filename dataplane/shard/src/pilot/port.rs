//! The world as a node sees it from a shard.

use std::collections::BTreeMap;

use penstock_link::{DropReason, RoleCounters, frames};
use penstock_pilot::NodeId;
use penstock_pilot::node::{
    Access, DESK, DriverId, Handover, Host, Outcome, Refusal, Report, Traffic,
};
use penstock_pilot::packet::Payload;
use penstock_primitives::Path;
use penstock_ring::StreamId;

use crate::shard::{self, Io};
use crate::sockets::Sockets;

/// Reports that control has not read yet.
const MAX_LINK_BACKLOG: usize = 4 << 20;

#[derive(Default)]
pub struct State {
    pub sockets: Sockets,
    pub link: Option<StreamId>,
    pub counters: RoleCounters,
    pub traffic: Traffic,
    /// What the desk was too busy to be told, and must not miss.
    pub restrictions: BTreeMap<NodeId, Access>,
}

pub struct Port<'a>(pub &'a mut State, pub &'a mut Io);

impl Port<'_> {
    #[inline]
    pub fn pass_restrictions(&mut self) {
        self.0.restrictions.retain(|peer, access| {
            let handover = Handover::Outcome(*peer, Outcome::Restricted(access.clone()));
            !self.1.post.send(DESK, shard::Handover::Pilot(handover), &[])
        });
    }
}

impl Host for Port<'_> {
    #[inline]
    fn datagram(&mut self, path: Path, len: usize) -> Option<&mut [u8]> {
        Some(self.1.ring.datagrams(self.0.sockets.sender()?, path, len, 1))
    }

    #[inline]
    fn hand_over(&mut self, shard: u8, handover: Handover, bytes: Payload<'_>) {
        if let Handover::Outcome(peer, Outcome::Restricted(access)) = handover {
            self.0.restrictions.insert(peer, access);
            self.pass_restrictions();
        } else {
            let is_taken = self.1.post.send_pieces(shard, shard::Handover::Pilot(handover), bytes);
            self.0.counters.count_handover(is_taken, 1);
        }
    }

    fn report(&mut self, report: Report) -> bool {
        let link = self.0.link.filter(|link| self.1.ring.backlog(*link) < MAX_LINK_BACKLOG);
        link.map(|link| frames::push(self.1.ring.output(link), &report)).is_some()
    }

    fn has_control(&self) -> bool {
        self.0.link.is_some()
    }

    #[inline]
    fn output(&mut self, driver: DriverId) -> &mut Vec<u8> {
        self.1.ring.output(StreamId(driver.0))
    }

    #[inline]
    fn backlog(&self, driver: DriverId) -> usize {
        self.1.ring.backlog(StreamId(driver.0))
    }

    fn pause(&mut self, driver: DriverId, is_paused: bool) {
        self.1.ring.pause_stream(StreamId(driver.0), is_paused);
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.0.traffic.bad_tags += u64::from(refusal == Refusal::BadTag);
        let reason = match refusal {
            Refusal::Malformed => DropReason::Malformed,
            Refusal::BadVersion => DropReason::BadVersion,
            Refusal::BadChecksum => DropReason::BadChecksum,
            Refusal::BadTag => DropReason::BadTag,
            Refusal::Replay => DropReason::Replay,
            Refusal::Plaintext => DropReason::Plaintext,
            Refusal::BadHandshake => DropReason::BadHandshake,
            Refusal::UnknownPeer => DropReason::UnknownPeer,
            Refusal::HandshakeRateLimited => DropReason::HandshakeRateLimited,
            Refusal::HandshakeQueueFull => DropReason::HandshakeQueueFull,
            Refusal::NoSession => DropReason::NoSession,
            Refusal::SpoofedSource => DropReason::SpoofedSource,
            Refusal::WrongSender => DropReason::WrongSender,
            Refusal::UnknownDestination => DropReason::UnknownDestination,
            Refusal::Untrusted => DropReason::Untrusted,
            Refusal::ClosedPort => DropReason::ClosedPort,
            Refusal::DriverBehind => DropReason::DriverBehind,
            Refusal::RateLimited => DropReason::RateLimited,
            Refusal::TableFull => DropReason::TableFull,
        };
        self.0.counters.count_drops(reason, 1);
    }

    #[inline]
    fn traffic(&mut self) -> &mut Traffic {
        &mut self.0.traffic
    }
}
