//! What the sender of a datagram must know of it beside its bytes, which are sealed.

use crate::overlay::frame::Lane;
use crate::packet::Ecn;

/// Datagrams can leave in one run only if their labels are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Label {
    pub ecn: Ecn,
    /// The frame's lane, folded to the threads of the next hop.
    pub lane: Lane,
    pub class: Class,
}

/// Where a datagram waits if its link cannot take it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    /// It carries a control frame of other nodes, and passes all data.
    Control,
    /// Its link had no queue when it was sealed, so it may share a frame or a run with other flows. It leaves
    /// before every datagram of a `Flow`, since those were sealed later, and so no flow is reordered.
    #[default]
    Unsorted,
    /// It waits behind the earlier datagrams of its flow.
    Flow(FlowBucket),
}

/// The hash of a flow. Flows that share one are treated as one flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FlowBucket(u16);

impl FlowBucket {
    pub const COUNT: usize = 4096;

    #[inline]
    pub fn of_hash(hash: u64) -> Self {
        // The high bits of a product with 2^64 divided by the golden ratio depend on every bit of the hash.
        const FIBONACCI_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
        Self((hash.wrapping_mul(FIBONACCI_MULTIPLIER) >> (u64::BITS - Self::COUNT.ilog2())) as u16)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}
