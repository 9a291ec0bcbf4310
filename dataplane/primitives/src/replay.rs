use serde::{Deserialize, Serialize};

/// What a window holds, in a form that does not depend on its length. Every counter below `end`
/// counts as seen, but for those in `gaps`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    end: u64,
    /// A multiple of 64, and a bit for each counter from there that has not come.
    gaps: Vec<(u64, u64)>,
}

/// Which recent counters have been seen. It has one word more than its length needs, so that
/// moving on clears whole words (RFC 6479).
pub struct ReplayWindow<const WORDS: usize> {
    /// One past the greatest counter seen.
    end: u64,
    words: [u64; WORDS],
}

impl<const WORDS: usize> Default for ReplayWindow<WORDS> {
    fn default() -> Self {
        Self { end: 0, words: [0; WORDS] }
    }
}

impl<const WORDS: usize> ReplayWindow<WORDS> {
    const LEN: u64 = (WORDS as u64 - 1) * 64;

    #[inline]
    pub fn is_newest(&self, counter: u64) -> bool {
        counter >= self.end
    }

    /// Records the counter of an authentic packet. False if it is a repeat or too old.
    #[inline]
    pub fn accept(&mut self, counter: u64) -> bool {
        if counter == u64::MAX || counter.saturating_add(Self::LEN) < self.end {
            return false;
        }
        let word = counter / 64;
        if counter >= self.end {
            let first_unused = self.end.div_ceil(64);
            for entered in (first_unused..word + 1).take(WORDS) {
                self.words[(entered % WORDS as u64) as usize] = 0;
            }
            self.end = counter + 1;
        }
        let (word, bit) = (&mut self.words[(word % WORDS as u64) as usize], 1 << (counter % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }

    pub fn export(&self) -> Seen {
        let gap = |word: u64| (word * 64, !self.words[(word % WORDS as u64) as usize]);
        let gaps = Self::words_below(self.end).map(gap).filter(|(_, bits)| *bits != 0).collect();
        Seen { end: self.end, gaps }
    }

    pub fn import(Seen { end, gaps }: &Seen) -> Self {
        let (mut window, held) =
            (Self { end: *end, words: [u64::MAX; WORDS] }, Self::words_below(*end));
        for (start, bits) in gaps.iter().filter(|(start, _)| held.contains(&(start / 64))) {
            window.words[(start / 64 % WORDS as u64) as usize] = !bits;
        }
        window
    }

    fn words_below(end: u64) -> std::ops::Range<u64> {
        end.saturating_sub(Self::LEN) / 64..end.div_ceil(64)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn the_window_holds_exactly_8192_counters() {
        for newest in 20_000..20_130 {
            let mut window = ReplayWindow::<129>::default();
            assert!(window.accept(newest));
            assert!(window.accept(newest - 8191));
            assert!(!window.accept(newest - 8191));
            assert!(!window.accept(newest - 8192));
        }
    }

    #[test]
    fn the_last_counter_is_refused() {
        let mut window = ReplayWindow::<129>::default();
        assert!(!window.accept(u64::MAX));
        assert!(window.accept(u64::MAX - 1));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_agrees_with_a_set_of_all_counters_however_often_it_is_exported(
            steps in prop::collection::vec(
                prop_oneof![5 => -3..4i64, 1 => -8300..-8100i64, 1 => 8100..8400i64, 1 => -20_000..20_000i64],
                0..600,
            ),
        ) {
            let (mut window, mut seen, mut counter) = (ReplayWindow::<129>::default(), BTreeSet::new(), 0u64);
            for step in steps {
                counter = counter.saturating_add_signed(step);
                if step % 3 == 0 {
                    window = ReplayWindow::import(&window.export());
                }
                let too_old = seen.last().is_some_and(|&newest| counter + 8192 <= newest);
                prop_assert_eq!(window.accept(counter), !too_old && seen.insert(counter));
            }
        }
    }
}
