/// One shard among all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub shard: u8,
    pub shards: u8,
}

impl Placement {
    /// The shard that an id's low byte names, as the kernel steers by it.
    #[inline]
    pub fn owner_of(self, id: u32) -> u8 {
        id as u8 % self.shards
    }

    /// An id that this shard owns, otherwise as random as `random`.
    pub fn own_id(self, random: u32) -> u32 {
        let shards = u32::from(self.shards);
        let low = (random & 0xff) % (256 / shards) * shards + u32::from(self.shard);
        random & !0xff | low
    }
}
