//! The listeners of one stream that lie behind a node.

use std::ops::BitOr;

/// Each listener has the bit for its rank, which is how many of the stream's other listeners have a lower id.
/// Ranks from 128 up wrap around.
///
/// A count would not do. While a route moves, a listener is behind two branches, and would stand in for one
/// that has yet to join. While routes loop, a count would rise without end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ListenerSet(pub u128);

impl ListenerSet {
    pub const EMPTY: Self = Self(0);

    pub fn of_rank(rank: usize) -> Self {
        Self(1 << (rank % u128::BITS as usize))
    }

    pub fn union_of(sets: impl Iterator<Item = Self>) -> Self {
        sets.fold(Self::EMPTY, Self::bitor)
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub fn has_rank(self, rank: usize) -> bool {
        self.0 & Self::of_rank(rank).0 != 0
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }
}

impl BitOr for ListenerSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
