//! A sliding window over frame counters, kept as a ring of words (RFC 6479).

const WORDS: usize = 128;
/// How far behind the highest counter a frame may arrive. Wide, because threads share a counter.
const WINDOW: u32 = (WORDS as u32 - 1) * 64;

pub struct ReplayWindow {
    highest: u32,
    seen: [u64; WORDS],
}

impl Default for ReplayWindow {
    fn default() -> Self {
        Self { highest: 0, seen: [0; WORDS] }
    }
}

impl ReplayWindow {
    /// Records `counter`; false if it was seen before or is too old to tell.
    pub fn admit(&mut self, counter: u32) -> bool {
        let word = |counter: u32| counter as usize / 64;
        if counter > self.highest {
            for passed in (word(self.highest) + 1..=word(counter)).take(WORDS) {
                self.seen[passed % WORDS] = 0;
            }
            self.highest = counter;
        } else if self.highest - counter > WINDOW {
            return false;
        }
        let (seen, bit) = (&mut self.seen[word(counter) % WORDS], 1 << (counter % 64));
        let is_new = *seen & bit == 0;
        *seen |= bit;
        is_new
    }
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
            let (mut window, mut model) = (ReplayWindow::default(), BTreeSet::new());
            for step in steps {
                let highest: u32 = model.last().copied().unwrap_or(0);
                let counter = highest.saturating_add_signed(step);
                prop_assert_eq!(window.admit(counter), counter + WINDOW >= highest && model.insert(counter));
            }
        }
    }
}
