//! Picks the blocks that an ACK reports (RFC 2018 section 4, RFC 2883).

use std::ops::Range;

use crate::tcp::options::SACK_BLOCKS_SENT;
use crate::tcp::range_set::RangeSet;
use crate::tcp::sequence::Position;

/// Remembers what has arrived lately.
#[derive(Default)]
pub struct SackReporter {
    /// A position in each of the blocks that grew last. The latest is first.
    latest: [Option<Position>; SACK_BLOCKS_SENT],
    /// Data that has arrived twice, which one ACK reports as a D-SACK.
    duplicate: Option<Range<Position>>,
}

impl SackReporter {
    /// Puts the block of `arrived` that holds `position` first.
    pub fn report_arrival(&mut self, position: Position, arrived: &RangeSet) {
        let Some(block) = arrived.around(position) else { return };
        let is_in_other_block = |other: &Position| !block.contains(other) && arrived.around(*other).is_some();
        let mut others = self.latest.into_iter().flatten().filter(is_in_other_block);
        self.latest = std::array::from_fn(|index| if index == 0 { Some(position) } else { others.next() });
    }

    pub fn report_duplicate(&mut self, duplicate: Range<Position>) {
        self.duplicate = Some(duplicate);
    }

    pub fn has_duplicate(&self) -> bool {
        self.duplicate.is_some()
    }

    pub fn take_duplicate(&mut self) -> Option<Range<Position>> {
        self.duplicate.take()
    }

    /// The blocks of `arrived` that grew last.
    pub fn blocks(&self, arrived: &RangeSet) -> impl Iterator<Item = Range<Position>> {
        self.latest.into_iter().flatten().filter_map(|position| arrived.around(position))
    }
}
