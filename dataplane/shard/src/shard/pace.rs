//! When a shard is better off pausing than being woken for each frame.
//!
//! Waking a shard costs several times what forwarding a frame does, and a frame that comes alone
//! cannot share a send. So while many flows are busy with small frames, a shard pauses between
//! turns, as a network card holds back its interrupts. A few flows, however fast, never cause this.

use std::time::Duration;

use penstock_primitives::Instant;

/// The kernel's timer slack adds up to 50 microseconds.
const PAUSE: Duration = Duration::from_micros(150);
const WINDOW: Duration = Duration::from_millis(2);
/// A flow is fresh unless it is among this many that were fresh last.
const FEW: usize = 4;
/// Fresh flows in a window, at which a pause gathers three frames.
const BUSY: u32 = 30;
/// A turn with this much has a batch already, and maybe a backlog.
const FULL_FRAMES: u64 = 64;
const FULL_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Pace {
    window_start: Instant,
    recent: [u128; FEW],
    fresh: u32,
    is_busy: bool,
    turn: (u64, usize),
}

impl Pace {
    #[inline]
    pub fn note(&mut self, flow: u128, frames: u64, bytes: usize) {
        if !self.recent.contains(&flow) {
            self.recent.rotate_right(1);
            (self.recent[0], self.fresh) = (flow, self.fresh + 1);
        }
        self.note_other(frames, bytes);
    }

    /// Work that is no reason for a pause, and that one would hold up too.
    #[inline]
    pub fn note_other(&mut self, frames: u64, bytes: usize) {
        self.turn = (self.turn.0 + frames, self.turn.1 + bytes);
    }

    /// Ends the turn that began at `now`, and says how long to pause before the next.
    pub fn end_turn(&mut self, now: Instant) -> Option<Duration> {
        let age = now.since(self.window_start);
        if age >= WINDOW {
            self.is_busy = std::mem::take(&mut self.fresh) >= BUSY && age < 2 * WINDOW;
            self.window_start = now;
        }
        let (frames, bytes) = std::mem::take(&mut self.turn);
        (self.is_busy && (1..FULL_FRAMES).contains(&frames) && bytes < FULL_BYTES).then_some(PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the last of many such turns, `gap` microseconds apart, ends in a pause.
    fn pauses(pace: &mut Pace, gap: u64, flows: u64, frames: u64, bytes: usize) -> bool {
        let start = pace.window_start;
        let turns = (1..=500).map(|turn| {
            pace.note((turn % flows).into(), frames, bytes);
            pace.end_turn(start + Duration::from_micros(turn * gap)).is_some()
        });
        turns.fold(false, |_, pauses| pauses)
    }

    #[test]
    fn only_a_fast_trickle_of_small_frames_from_many_flows_causes_a_pause() {
        let pace = &mut Pace::default();
        assert!(pauses(pace, 20, 5, 1, 100));
        assert!(!pauses(pace, 100, 5, 1, 100));
        assert!(!pauses(pace, 20, 4, 1, 100));
        assert!(!pauses(pace, 20, 5, 64, 6400));
        assert!(!pauses(pace, 20, 5, 50, 70_000));
        assert!(!pauses(pace, 20, 5, 0, 0));
    }
}
