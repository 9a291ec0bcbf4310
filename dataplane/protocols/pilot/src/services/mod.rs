//! What is said on the well-known ports.

pub mod events;
pub mod exchange;
pub mod secure;

use std::collections::VecDeque;

pub mod port {
    pub const ECHO: u16 = 7;
    pub const SECURE: u16 = 443;
    pub const TRUST: u16 = 444;
    pub const EXCHANGE: u16 = 1001;
    pub const EVENTS: u16 = 1002;
    pub const FIRST_EPHEMERAL: u16 = 49_152;
}

/// The peer has broken the service's rules, and its stream is to be reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation;

/// Gives `take` the first `len` bytes of `queue`, in two pieces, and removes them.
#[inline]
pub(crate) fn consume(queue: &mut VecDeque<u8>, len: usize, take: impl FnOnce([&[u8]; 2])) {
    take(penstock_primitives::pieces(queue, 0..len));
    if len == queue.len() {
        // This also starts again at the front of its memory, which is still in the cache.
        queue.clear();
    } else {
        queue.drain(..len);
    }
}

/// Moves bytes until `buffer` has `len`. False if there are not enough yet.
fn fill(buffer: &mut Vec<u8>, queue: &mut VecDeque<u8>, len: usize) -> bool {
    let wanted = len.saturating_sub(buffer.len()).min(queue.len());
    consume(queue, wanted, |pieces| {
        pieces.iter().for_each(|piece| buffer.extend_from_slice(piece))
    });
    buffer.len() >= len
}
