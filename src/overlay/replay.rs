//! A sliding window over frame counters, kept as a ring of words (RFC 6479).

const WORDS: usize = 128;
const WORD_BITS: u64 = u64::BITS as u64;
/// How far behind the highest counter a frame may arrive. It is wide because several threads share a counter.
pub const REPLAY_WINDOW: u32 = (WORDS as u32 - 1) * u64::BITS;

pub struct ReplayWindow {
    highest: u64,
    /// This has one bit for each counter in the window.
    seen: [u64; WORDS],
}

impl Default for ReplayWindow {
    fn default() -> Self {
        Self { highest: 0, seen: [0; WORDS] }
    }
}

impl ReplayWindow {
    /// Whether `counter` has not been seen, and is recent enough to tell.
    #[inline]
    pub fn is_new(&self, counter: u64) -> bool {
        counter > self.highest
            || (self.is_recent(counter) && self.seen[slot(word(counter))] & bit(counter) == 0)
    }

    /// Whether the window can still tell if `counter` has been seen.
    #[inline]
    pub fn is_recent(&self, counter: u64) -> bool {
        self.highest.saturating_sub(counter) <= REPLAY_WINDOW.into()
    }

    /// Records `counter`, and returns whether it was new.
    #[inline]
    pub fn admit(&mut self, counter: u64) -> bool {
        if !self.is_new(counter) {
            return false;
        }
        // The words that the window slides over are cleared for their new counters.
        for passed in (word(self.highest) + 1..word(counter) + 1).take(WORDS) {
            self.seen[slot(passed)] = 0;
        }
        self.highest = self.highest.max(counter);
        self.seen[slot(word(counter))] |= bit(counter);
        true
    }
}

#[inline]
fn word(counter: u64) -> u64 {
    counter / WORD_BITS
}

/// Returns the place of a word in the ring.
#[inline]
fn slot(word: u64) -> usize {
    (word % WORDS as u64) as usize
}

#[inline]
fn bit(counter: u64) -> u64 {
    1 << (counter % WORD_BITS)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn the_window_agrees_with_a_set(steps in proptest::collection::vec(prop_oneof![-3..4i32, -9000..9000i32, -8200..-8100i32], 0..500)) {
            let mut window = ReplayWindow::default();
            let mut model = BTreeSet::new();
            for step in steps {
                let highest: u64 = model.last().copied().unwrap_or(0);
                let counter = highest.saturating_add_signed(step.into());
                prop_assert_eq!(window.admit(counter), counter + u64::from(REPLAY_WINDOW) >= highest && model.insert(counter));
            }
        }
    }
}
