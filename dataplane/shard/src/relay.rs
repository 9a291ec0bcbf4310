//! Frames that leave from the buffers that they arrived in, for every protocol that relays.

use penstock_primitives::Path;
use penstock_ring::{FileId, Origin, Ring};

use crate::shard::Pace;

/// Runs that are sorted together before they are sent.
const MAX_QUEUED: usize = 256;

/// Frames of one flow, back to back in a receive buffer; the last may be shorter.
pub struct Run {
    pub socket: FileId,
    pub path: Path,
    /// Tells one flow from another.
    pub flow: u128,
    pub origin: Origin,
    pub len: usize,
    pub stride: usize,
    /// What is left off the front of each.
    pub skip: usize,
}

pub struct Relay {
    queue: Vec<(usize, Run)>,
}

impl Relay {
    pub fn new() -> Self {
        Self { queue: Vec::with_capacity(MAX_QUEUED) }
    }

    #[inline]
    pub fn push(&mut self, run: Run, pace: &mut Pace, ring: &mut Ring) {
        pace.note(run.flow, run.len.div_ceil(run.stride) as u64, run.len);
        if self.queue.len() == MAX_QUEUED {
            self.flush(ring);
        }
        self.queue.push((self.queue.len(), run));
    }

    /// By destination, so that many flows to one leave together. Each destination's stay in order.
    pub fn flush(&mut self, ring: &mut Ring) {
        self.queue.sort_unstable_by_key(|(order, run)| (run.path.remote, *order));
        for (_, Run { socket, path, origin, len, stride, skip, .. }) in self.queue.drain(..) {
            let step = if skip == 0 { len } else { stride };
            for start in (0..len).step_by(step) {
                ring.forward(
                    socket,
                    path,
                    origin.span(start + skip..len.min(start + step)),
                    stride - skip,
                );
            }
        }
    }
}
