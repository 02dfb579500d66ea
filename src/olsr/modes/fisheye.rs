//! Fisheye OLSR: the further a TC goes, the less often it is sent, and the longer it is believed.

use std::time::Duration;

use crate::olsr::schedule::Pace;
use crate::olsr::tuning::AT_ONCE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ring {
    pub ttl: u8,
    /// A TC goes at least this far once in this many intervals.
    pub every: u32,
}

/// Nearest first. They give the TTLs 2, 8, 2, 16, 2, 8, 2, 255, as in olsrd.
pub const RINGS: [Ring; 4] = [
    Ring { ttl: 2, every: 1 },
    Ring { ttl: 8, every: 2 },
    Ring { ttl: 16, every: 4 },
    Ring { ttl: 255, every: 8 },
];
pub const OUTERMOST: Ring = RINGS[RINGS.len() - 1];
/// A node's first TCs go everywhere, so that a starting mesh need not wait a whole cycle.
const OPENING: u32 = 3;
/// With adaptive timers, a change waits this long for each interval of a ring but the nearest.
const DELAY_PER_INTERVAL: Duration = Duration::from_millis(125);

impl Ring {
    /// With the RFC's timers: the ring of the TC that follows `sent` others.
    pub fn after(sent: u32) -> Self {
        let turn = sent.saturating_sub(OPENING - 1);
        RINGS.into_iter().rfind(|ring| turn.is_multiple_of(ring.every)).unwrap_or(OUTERMOST)
    }

    /// With adaptive timers: how changes reach this ring. Endless ones slow to the rate of the cycle.
    pub fn pace(self, tc_interval: Duration) -> Pace {
        if self.every == 1 {
            return AT_ONCE;
        }
        let gap_max = tc_interval * self.every;
        let delay = (DELAY_PER_INTERVAL * self.every).min(gap_max);
        Pace { delay, gap_min: (delay * 2).min(gap_max), gap_max }
    }
}
