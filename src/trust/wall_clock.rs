//! A reading of the host's wall clock, and what it proves. Only a certificate that expires depends on it.

use std::ops::Range;

/// The Unix times from the start of 2026, before this version was written, to the start of 2036. A clock
/// outside them is plainly wrong. Each release moves both ends.
const PLAUSIBLE: Range<u64> = 1_767_225_600..2_082_758_400;

/// The seconds since 1970 that the host's clock shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WallClock(pub u64);

impl WallClock {
    pub fn is_plausible(self) -> bool {
        PLAUSIBLE.contains(&self.0)
    }

    /// Whether the Unix time `moment` is known to have come. A host that has lost the date must still be able
    /// to join, so its clock proves only that this version has been written.
    pub fn has_reached(self, moment: u64) -> bool {
        moment <= if self.is_plausible() { self.0 } else { PLAUSIBLE.start }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_clock_proves_only_what_is_older_than_this_version() {
        let moment = PLAUSIBLE.start + 1000;
        assert!(!WallClock(moment - 1).has_reached(moment));
        assert!(WallClock(moment).has_reached(moment));
        for wrong in [WallClock(0), WallClock(PLAUSIBLE.end), WallClock(u64::MAX)] {
            assert!(!wrong.has_reached(moment));
            assert!(wrong.has_reached(PLAUSIBLE.start - 1));
        }
    }
}
