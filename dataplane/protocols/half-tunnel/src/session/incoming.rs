//! Puts a stream's packets in order, and gives its sender credit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Refusal;
use crate::limits::{ACK_AFTER, MAX_PACKETS, MIN_WINDOW};

#[derive(Serialize, Deserialize)]
pub struct Incoming {
    /// The first packet's number and the next's, which here does not wrap.
    first: u64,
    next: u64,
    /// The flags and payloads of later ones.
    early: BTreeMap<u64, (u8, Box<[u8]>)>,
    early_len: usize,
    /// Data that has been passed on, and how much may be.
    pub total: u64,
    pub credit: u64,
    /// `next` and `total` as the peer was last told them.
    told: (u64, u64),
}

impl Incoming {
    pub fn new(next: u64) -> Self {
        Self {
            first: next,
            next,
            early: BTreeMap::new(),
            early_len: 0,
            total: 0,
            credit: MIN_WINDOW as u64,
            told: (next, 0),
        }
    }

    /// True if this packet is the next. Then call [`Incoming::poll_early`] until it has no more.
    /// Early packets may fill `room` bytes.
    #[inline]
    pub fn accept(
        &mut self,
        seq: u32,
        flags: u8,
        payload: &[u8],
        room: usize,
    ) -> Result<bool, Refusal> {
        let ahead =
            usize::try_from(seq.wrapping_sub(self.next as u32) as i32).or(Err(Refusal::Replay))?;
        if ahead == 0 {
            self.next += 1;
            return Ok(true);
        } else if self.early.contains_key(&(self.next + ahead as u64)) {
            return Err(Refusal::Replay);
        } else if ahead > MAX_PACKETS || self.early_len + payload.len() > room {
            return Err(Refusal::Overflow);
        }
        self.early_len += payload.len();
        self.early.insert(self.next + ahead as u64, (flags, payload.into()));
        Ok(false)
    }

    #[inline]
    pub fn poll_early(&mut self) -> Option<(u8, Box<[u8]>)> {
        let packet = self.early.first_entry().filter(|first| *first.key() == self.next)?.remove();
        (self.next, self.early_len) = (self.next + 1, self.early_len - packet.1.len());
        Some(packet)
    }

    /// The credit that is left.
    #[inline]
    pub fn room(&self) -> usize {
        self.credit.saturating_sub(self.total) as usize
    }

    /// Whether number 0 would be from before the first, and not from after the numbers wrap.
    pub fn is_past_zero(&self) -> bool {
        self.first == 1 && self.next <= i32::MAX as u64
    }

    /// For a peer whose open took no number. False if a later packet has been passed on already.
    pub fn start_from_zero(&mut self) -> bool {
        let is_in_time = self.next == self.first;
        if is_in_time {
            (self.first, self.next) = (0, 0);
        }
        is_in_time
    }

    pub fn has_gap(&self) -> bool {
        !self.early.is_empty()
    }

    pub fn next(&self) -> u32 {
        self.next as u32
    }

    /// That number has been sent.
    #[inline]
    pub fn tell(&mut self) {
        self.told = (self.next, self.total);
    }

    pub fn has_news(&self) -> bool {
        self.told.0 != self.next
    }

    /// `backlog` is what the socket has not taken yet.
    fn offer(&self, backlog: usize, window: usize) -> u64 {
        self.total.saturating_sub(backlog as u64) + window as u64
    }

    /// Whether the sender may be short of credit, or of room to keep what it has sent.
    #[inline]
    pub fn is_urgent(&self, backlog: usize, window: usize) -> bool {
        self.total - self.told.1 >= ACK_AFTER.min(window as u64 / 4)
            || self.next - self.told.0 >= MAX_PACKETS as u64 / 4
            || self.total > 0 && self.offer(backlog, window) >= self.credit + window as u64 / 4
    }

    pub fn extend_credit(&mut self, backlog: usize, window: usize) -> u64 {
        self.credit = self.credit.max(self.offer(backlog, window));
        self.credit
    }
}
