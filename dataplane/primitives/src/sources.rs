use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::quality::FixedState;

use crate::{Bucket, Instant, Rate};

const BUCKETS: usize = 1 << 14;

/// An IPv4 address, or an IPv6 /64, which is what one subscriber has.
pub fn source_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

/// A rate for each IPv4 address and IPv6 /64. Sources share a bucket only by a chance that they
/// cannot steer, and the table never grows.
pub struct Sources {
    buckets: Vec<Bucket>,
    hasher: FixedState,
}

impl Sources {
    pub fn new(seed: u64) -> Self {
        Self { buckets: vec![Bucket::default(); BUCKETS], hasher: FixedState::with_seed(seed) }
    }

    pub fn allows(&mut self, source: IpAddr, rate: Rate, now: Instant) -> bool {
        let hash = self.hasher.hash_one(source_of(source));
        self.buckets[hash as usize % BUCKETS].try_spend(rate, 1, now)
    }
}
