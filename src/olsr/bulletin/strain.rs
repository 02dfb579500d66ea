//! Exponential backoff for a node whose archive keeps needing repairs.
//!
//! It ends at the RFC's pace. A shared medium can be too slow even for that: HELLOs are lost, links expire,
//! and each such change is flooded. So there it goes further while turns keep going unanswered.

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
/// It takes this many good signs to make up for one unanswered turn. A turn's unicasts are retried, so most
/// get through a medium that loses many broadcasts.
const SIGNS_PER_UNANSWERED: u32 = 8;
/// This many unanswered turns show no congestion, because neighbours also move away.
const EXCUSED_TURNS: u32 = 2;
/// Each further one doubles the gap of `MAX_LEVEL`, up to this many times.
const MAX_CONGESTION: u32 = 3;

#[derive(Default)]
pub struct Strain {
    /// The time at which all levels have worn off.
    until: Time,
    /// How many good signs would make up for the unanswered turns. A sign is a finished turn, or a digest
    /// with which all neighbours agree.
    signs_owed: u32,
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
        self.signs_owed = self.signs_owed.saturating_sub(1);
    }

    /// Records that a turn on a shared medium was given up.
    pub fn handle_unanswered(&mut self) {
        let most = (EXCUSED_TURNS + MAX_CONGESTION) * SIGNS_PER_UNANSWERED;
        self.signs_owed = most.min(self.signs_owed + SIGNS_PER_UNANSWERED);
    }

    /// Records that every neighbour agrees with this node.
    pub fn ease(&mut self, now: Time) {
        self.until = (self.until - LEVEL_LIFETIME).max(now);
        self.signs_owed = self.signs_owed.saturating_sub(1);
    }

    /// Whether a shared medium seems too slow even for the RFC's pace.
    pub fn is_congested(&self) -> bool {
        self.congestion() > 0
    }

    pub fn gap(&self, now: Time) -> Duration {
        let level = match self.congestion() {
            0 => (self.until - now).as_nanos().div_ceil(LEVEL_LIFETIME.as_nanos()) as u32,
            congestion => MAX_LEVEL + congestion,
        };
        BASE_GAP * (1 << level)
    }

    fn congestion(&self) -> u32 {
        self.signs_owed.div_ceil(SIGNS_PER_UNANSWERED).saturating_sub(EXCUSED_TURNS)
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

    #[test]
    fn unanswered_turns_take_the_gap_beyond_the_rfcs_pace_until_digests_agree() {
        let mut strain = Strain::default();
        let gaps = [0; 6].map(|_| {
            strain.handle_unanswered();
            strain.gap(seconds(1)).as_secs()
        });
        assert_eq!(gaps, [0, 0, 10, 20, 40, 40]);
        let agreements = (1..).find(|_| {
            strain.ease(seconds(1));
            !strain.is_congested()
        });
        assert_eq!(agreements, Some(24));
    }
}
