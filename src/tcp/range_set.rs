//! A set of positions, kept as ranges. Both halves of a connection use one for what lies beyond a hole.

use std::collections::VecDeque;
use std::ops::Range;

use super::sequence::Position;

/// A full window with every tenth segment lost has about 600 holes.
const MAX_RANGES: usize = 2048;

/// Ranges in ascending order, of which no two overlap or touch.
#[derive(Default)]
pub struct RangeSet(VecDeque<Range<Position>>);

impl RangeSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The bytes of memory that the set takes.
    pub fn footprint(&self) -> usize {
        self.0.capacity() * size_of::<Range<Position>>()
    }

    /// Adds `range`, and returns the range that it has become part of.
    /// Returns `None`, and adds nothing, if there would be too many ranges.
    pub fn insert(&mut self, range: Range<Position>) -> Option<Range<Position>> {
        let first = self.0.partition_point(|known| known.end < range.start);
        let after_last = self.0.partition_point(|known| known.start <= range.end);
        if first == after_last && self.0.len() >= MAX_RANGES {
            return None;
        }
        let touching = self.0.drain(first..after_last);
        let merged = touching.fold(range, |all, known| all.start.min(known.start)..all.end.max(known.end));
        self.0.insert(first, merged.clone());
        Some(merged)
    }

    /// The range that holds `position`.
    pub fn around(&self, position: Position) -> Option<Range<Position>> {
        let index = self.0.partition_point(|known| known.end <= position);
        self.0.get(index).filter(|known| known.start <= position).cloned()
    }

    /// The first part of `range` that is not in the set.
    pub fn first_gap(&self, range: Range<Position>) -> Option<Range<Position>> {
        let start = self.around(range.start).map_or(range.start, |known| known.end);
        let next = self.0.get(self.0.partition_point(|known| known.start <= start));
        let end = next.map_or(range.end, |known| known.start.min(range.end));
        (start < end).then_some(start..end)
    }

    /// Removes every range that starts at or before `position`, and returns how far they carry it.
    pub fn take_through(&mut self, mut position: Position) -> Position {
        while let Some(known) = self.0.pop_front_if(|known| known.start <= position) {
            position = position.max(known.end);
        }
        position
    }

    /// Frees the memory that the ranges do not need.
    pub fn shrink(&mut self) {
        self.0.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn it_agrees_with_a_set_of_single_positions(
            ranges in proptest::collection::vec((0..100u64, 1..12u64), 1..20),
        ) {
            let mut set = RangeSet::default();
            let mut model = BTreeSet::new();
            for (start, length) in ranges {
                let range = start..start + length;
                let missing = range.clone().skip_while(|position| model.contains(position));
                let gap: Vec<_> = missing.take_while(|position| !model.contains(position)).collect();
                prop_assert_eq!(set.first_gap(range.clone()).into_iter().flatten().collect::<Vec<_>>(), gap);

                model.extend(range.clone());
                let merged = set.insert(range).unwrap();
                prop_assert!(merged.clone().all(|position| model.contains(&position)));
                prop_assert!(!model.contains(&merged.end));
                prop_assert!(!model.contains(&merged.start.wrapping_sub(1)));
            }
            for position in 0..120 {
                prop_assert_eq!(set.around(position).is_some(), model.contains(&position));
            }
        }
    }

    #[test]
    fn a_full_set_takes_only_what_touches_a_range() {
        let mut set = RangeSet::default();
        let taken = (0..3000).filter_map(|index| set.insert(10 * index..10 * index + 1)).count();
        assert_eq!(taken, MAX_RANGES);
        assert_eq!(set.insert(1..10), Some(0..11));
    }
}
