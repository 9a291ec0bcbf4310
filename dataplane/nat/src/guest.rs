//! One guest's flows, and what waits for the end of the turn.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use foldhash::fast::FixedState;
use penstock_packet::{Segments, fragment};
use penstock_primitives::Bucket;
use serde::{Deserialize, Serialize};

use crate::buffer::Account;
use crate::limits::MAX_REPLY_BYTES;
use crate::reassembly::Reassembly;
use crate::tcp::Crowd;
use crate::{FlowId, Kind, Link};

/// An echo's identifier stands for the guest's port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub kind: Kind,
    pub guest: SocketAddr,
    pub remote: SocketAddr,
}

/// A flow's id, and the serial number that tells it from others which have had that id.
pub type Ticket = (FlowId, u64);

pub struct Guest {
    pub flows: HashMap<Key, FlowId, FixedState>,
    /// Packets come in runs of one flow.
    pub latest: Option<(Key, FlowId)>,
    /// By [`Kind`], and then the UDP ones that are to the resolver.
    pub counts: [usize; 4],
    /// Flows that have something to do which needs no room on the link.
    pub due: Vec<Ticket>,
    /// Flows that take turns at that room.
    pub senders: VecDeque<Ticket>,
    pub is_listed: bool,
    pub account: Account,
    pub queries: Bucket,
    pub crowd: Crowd,
    pub reassembly: Reassembly,
    pub outlet: Outlet,
}

/// Whole packets for the guest.
pub struct Outlet {
    pub mtu: usize,
    replies: Vec<Vec<u8>>,
    reply_bytes: usize,
    fragmented: u32,
}

impl Guest {
    pub fn new(seed: u64) -> Self {
        let (latest, counts, due, senders, is_listed, account, queries, crowd, reassembly) =
            Default::default();
        let flows = HashMap::with_hasher(FixedState::with_seed(seed));
        let outlet = Outlet { mtu: 0, replies: Vec::new(), reply_bytes: 0, fragmented: 0 };
        Self {
            flows,
            latest,
            counts,
            due,
            senders,
            is_listed,
            account,
            queries,
            crowd,
            reassembly,
            outlet,
        }
    }

    #[inline]
    pub fn find(&mut self, key: &Key) -> Option<FlowId> {
        if self.latest.as_ref().is_none_or(|(latest, _)| latest != key) {
            self.latest = Some((*key, *self.flows.get(key)?));
        }
        self.latest.map(|(_, id)| id)
    }
}

impl Outlet {
    pub fn queue(&mut self, packet: Vec<u8>) {
        if self.reply_bytes < MAX_REPLY_BYTES {
            self.reply_bytes += packet.len();
            self.replies.push(packet);
        }
    }

    #[inline]
    pub fn flush(&mut self, link: &mut impl Link) {
        self.reply_bytes = 0;
        std::mem::take(&mut self.replies).iter().for_each(|packet| self.send(packet, link));
    }

    pub fn send(&mut self, packet: &[u8], link: &mut impl Link) {
        self.fragmented = self.fragmented.wrapping_add((packet.len() > self.mtu).into());
        fragment::split(packet, self.mtu, self.fragmented, |piece| {
            link.send(Segments::whole(piece))
        });
    }
}
