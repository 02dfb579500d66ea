//! The fisheye's rings: how far TCs go, and how often.

use std::time::Duration;

use crate::olsr::advertiser::{Preview, Scope};
use crate::olsr::schedule::Pace;
use crate::olsr::tuning::AT_ONCE;
use crate::olsr::wire::Message;

/// The nodes within some number of hops.
#[derive(Clone, Copy)]
pub struct Ring {
    ttl: u8,
    /// A TC goes at least this far once in this many intervals.
    every: u32,
}

/// The rings short of the whole mesh, nearest first. With `OUTERMOST` they give the TTLs 2, 8, 2, 16, 2, 8,
/// 2, 255, as in olsrd.
pub const INNER: [Ring; 3] =
    [Ring { ttl: 2, every: 1 }, Ring { ttl: 8, every: 2 }, Ring { ttl: 16, every: 4 }];
/// The ring that is the whole mesh.
pub const OUTERMOST: Ring = Ring { ttl: Message::FLOOD_TTL, every: 8 };
/// This many of a node's first TCs go everywhere, so that a starting mesh need not wait a whole cycle.
const OPENING_TCS: u32 = 3;
/// With adaptive timers, a change waits this long for each interval of a ring, except for the nearest ring.
const DELAY_PER_INTERVAL: Duration = Duration::from_millis(125);

/// Returns the scope of the TC that follows `sent` others, with the RFC's timers.
pub fn scope_after(sent: u32) -> Scope {
    let turn = sent.saturating_sub(OPENING_TCS - 1);
    let mut rings = INNER.into_iter().chain([OUTERMOST]);
    let widest_due = rings.rfind(|ring| turn.is_multiple_of(ring.every)).unwrap_or(OUTERMOST);
    Scope { ttl: widest_due.ttl, hold_factor: widest_due.every }
}

impl Ring {
    /// Returns how soon changes reach this ring with adaptive timers. Under constant change, updates slow to
    /// the rate at which the RFC's timers would reach it.
    pub fn pace(self, tc_interval: Duration) -> Pace {
        if self.every == 1 {
            return AT_ONCE;
        }
        let gap_max = tc_interval * self.every;
        let delay = (DELAY_PER_INTERVAL * self.every).min(gap_max);
        Pace { delay, gap_min: (delay * 2).min(gap_max), gap_max }
    }

    /// Returns this ring's preview of a bulletin. It is not repeated, so it is valid until the bulletin
    /// follows.
    pub fn preview(self, tc_interval: Duration) -> Preview {
        Preview { scope: Scope { ttl: self.ttl, hold_factor: OUTERMOST.every }, pace: self.pace(tc_interval) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_tcs_go_everywhere_and_then_the_cycle_starts() {
        let ttls: Vec<_> = (0..11).map(|sent| scope_after(sent).ttl).collect();
        assert_eq!(ttls, [255, 255, 255, 2, 8, 2, 16, 2, 8, 2, 255]);
    }
}
