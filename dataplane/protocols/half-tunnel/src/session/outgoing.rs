//! What a stream has to send, kept until the peer has it.

use std::collections::VecDeque;

use penstock_primitives::{append, pieces};
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_PACKETS, MIN_WINDOW};
use crate::wire::{ABORT, DATA};

#[derive(Serialize, Deserialize)]
pub struct Outgoing {
    /// The payloads of `packets`, then data that has not been cut yet.
    bytes: VecDeque<u8>,
    /// The flags and length of each, from number `first` on. A repeat keeps its boundaries.
    packets: VecDeque<(u8, u16)>,
    first: u32,
    cut_len: usize,
    /// The next packet to send, and where its payload starts.
    cursor: (usize, usize),
    /// The data that has been cut, and how much may be.
    total: u64,
    credit: u64,
    /// The packet that is to follow the data, and the last that has been asked for.
    ending: Option<u8>,
    pub end: Option<u8>,
}

impl Outgoing {
    pub fn new(has_credit: bool) -> Self {
        let (bytes, packets, first, cut_len, cursor, total, ending, end) = Default::default();
        let credit = if has_credit { MIN_WINDOW as u64 } else { u64::MAX };
        Self { bytes, packets, first, cut_len, cursor, total, credit, ending, end }
    }

    /// A stream's first packet.
    pub fn begin(&mut self, flags: u8, payload: &[u8]) {
        self.bytes.extend(payload);
        self.push(flags, payload.len());
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        append(&mut self.bytes, bytes);
    }

    pub fn finish(&mut self, flags: u8) {
        if self.end != Some(flags) && self.end != Some(ABORT) {
            (self.ending, self.end) = (Some(flags), Some(flags));
        }
    }

    fn push(&mut self, flags: u8, len: usize) {
        self.packets.push_back((flags, len as u16));
        self.cut_len += len;
    }

    /// The flags, number and payload of the next packet that may go.
    #[inline]
    pub fn poll_packet(
        &mut self,
        max_payload: u16,
        window: usize,
    ) -> Option<(u8, u32, [&[u8]; 2])> {
        let (position, start) = self.cursor;
        if position == self.packets.len() {
            let (waiting, credit) = (self.bytes.len() - self.cut_len, self.credit - self.total);
            let len = waiting.min(max_payload.into()).min(credit.try_into().unwrap_or(usize::MAX));
            if waiting == 0 {
                let flags = self.ending.take()?;
                self.push(flags, 0);
            } else if len > 0 && self.cut_len < window && position < MAX_PACKETS - 2 {
                self.total += len as u64;
                self.push(DATA, len);
            } else {
                return None;
            }
        }
        let (flags, len) = self.packets[position];
        self.cursor = (position + 1, start + usize::from(len));
        Some((
            flags,
            self.first.wrapping_add(position as u32),
            pieces(&self.bytes, start..self.cursor.1),
        ))
    }

    /// Forgets the packets before `next`. A number that is old, or was never sent, changes nothing.
    #[inline]
    pub fn acknowledge(&mut self, next: u32) -> bool {
        let count = next.wrapping_sub(self.first) as usize;
        if !(1..=self.packets.len()).contains(&count) {
            return false;
        }
        let len: usize = self.packets.drain(..count).map(|(_, len)| usize::from(len)).sum();
        if len == self.bytes.len() {
            // This also starts again at the front of its memory, which is still in the cache.
            self.bytes.clear();
        } else {
            self.bytes.drain(..len);
        }
        (self.first, self.cut_len) = (next, self.cut_len - len);
        self.cursor = (self.cursor.0.saturating_sub(count), self.cursor.1.saturating_sub(len));
        true
    }

    /// For a peer that acknowledges nothing.
    #[inline]
    pub fn forget_sent(&mut self) {
        self.acknowledge(self.next_number());
    }

    pub fn next_number(&self) -> u32 {
        self.first.wrapping_add(self.cursor.0 as u32)
    }

    pub fn grant(&mut self, credit: u64) {
        self.credit = self.credit.max(credit);
    }

    pub fn rewind(&mut self) {
        self.cursor = (0, 0);
    }

    /// Drops the data that has not been cut.
    pub fn discard(&mut self) {
        self.bytes.truncate(self.cut_len);
    }

    pub fn unsent(&self) -> usize {
        self.bytes.len() - self.cursor.1
    }

    pub fn has_work(&self) -> bool {
        self.cursor.0 < self.packets.len() || self.unsent() > 0 || self.ending.is_some()
    }

    /// Data that has no credit is ahead of it.
    pub fn is_abort_stuck(&self) -> bool {
        self.ending == Some(ABORT) && self.total == self.credit && self.bytes.len() > self.cut_len
    }

    /// Its last packet has been forgotten.
    pub fn is_done(&self) -> bool {
        self.end.is_some() && self.ending.is_none() && self.packets.is_empty()
    }

    pub fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
        self.packets.shrink_to_fit();
    }
}
