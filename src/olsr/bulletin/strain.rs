//! Exponential backoff for a node whose archive keeps needing repairs.

use std::time::Duration;

use crate::time::Time;

/// The gap with no strain. It doubles with each level.
const BASE_GAP: Duration = Duration::from_millis(10);
/// At this level the gap is about the RFC's TC_INTERVAL.
const MAX_LEVEL: u32 = 9;
/// A level wears off in this long.
const LEVEL_LIFETIME: Duration = Duration::from_secs(4);
/// A gap need be no longer than this many times what the last repair took.
const GAP_PER_REPAIR_TIME: u32 = 32;

#[derive(Default)]
pub struct Strain {
    /// The time at which all levels have worn off.
    until: Time,
}

impl Strain {
    /// Records that a repair was needed.
    pub fn raise(&mut self, now: Time) {
        self.until = (self.until.max(now) + LEVEL_LIFETIME).min(now + LEVEL_LIFETIME * MAX_LEVEL);
    }

    /// Records how long a repair took. A quick one shows that the link and both its ends have time to spare.
    pub fn handle_repaired(&mut self, now: Time, took: Duration) {
        let enough = (0..MAX_LEVEL).find(|level| BASE_GAP * (1 << level) >= took * GAP_PER_REPAIR_TIME);
        self.until = self.until.min(now + LEVEL_LIFETIME * enough.unwrap_or(MAX_LEVEL));
    }

    /// Records that every neighbour agrees with this node.
    pub fn ease(&mut self, now: Time) {
        self.until = (self.until - LEVEL_LIFETIME).max(now);
    }

    pub fn gap(&self, now: Time) -> Duration {
        let level = (self.until - now).as_nanos().div_ceil(LEVEL_LIFETIME.as_nanos());
        BASE_GAP * (1 << level)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    #[test]
    fn the_gap_doubles_with_each_repair_up_to_a_limit_and_wears_off() {
        let mut strain = Strain::default();
        let gaps = [0; 11].map(|_| {
            strain.raise(seconds(1));
            strain.gap(seconds(1)).as_millis()
        });
        assert_eq!(gaps, [20, 40, 80, 160, 320, 640, 1280, 2560, 5120, 5120, 5120]);
        strain.ease(seconds(1));
        assert_eq!([1, 5, 33].map(|time| strain.gap(seconds(time)).as_millis()), [2560, 1280, 10]);
        let gaps = [500, 20, 2].map(|took| {
            strain.handle_repaired(seconds(1), Duration::from_millis(took));
            strain.gap(seconds(1)).as_millis()
        });
        assert_eq!(gaps, [2560, 640, 80]);
    }
}
