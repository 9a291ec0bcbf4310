//! One shard's two sockets of a UDP group.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use penstock_link::{DropReason, RoleCounters};
use penstock_ring::{FileId, PoolId, Ring};

/// The data socket, which sends everything, and the side socket.
#[derive(Default)]
pub struct Sockets(Option<[FileId; 2]>);

impl Sockets {
    /// An empty `group` leaves none. The old ones' losses go to `counters`.
    pub fn replace(
        &mut self,
        group: &[Arc<OwnedFd>],
        shard: u8,
        pools: [PoolId; 2],
        counters: &mut RoleCounters,
        ring: &mut Ring,
    ) {
        self.collect_losses(counters, ring);
        let mut add = |half: usize| {
            ring.add_udp(group[half * group.len() / 2 + usize::from(shard)].clone(), pools[half])
        };
        let new = (!group.is_empty()).then(|| [add(0), add(1)]);
        std::mem::replace(&mut self.0, new).into_iter().flatten().for_each(|old| ring.remove(old));
    }

    #[inline]
    pub fn sender(&self) -> Option<FileId> {
        self.0.map(|[data, _]| data)
    }

    #[inline]
    pub fn has(&self, file: FileId) -> bool {
        self.0.is_some_and(|files| files.contains(&file))
    }

    pub fn collect_losses(&self, counters: &mut RoleCounters, ring: &mut Ring) {
        for losses in self.0.into_iter().flatten().map(|file| ring.take_losses(file)) {
            counters.count_drops(DropReason::SendFailed, losses.unsent);
            counters.count_drops(DropReason::Malformed, losses.truncated);
        }
    }
}
