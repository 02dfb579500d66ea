//! Sequence numbers that wrap around (section 19).

/// A packet number, a message number or an ANSN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sequence(pub u16);

impl Sequence {
    /// A longer jump in the numbers, either way, means that their sender has restarted.
    pub const MAX_GAP: u16 = 256;

    /// Steps to the next number and returns it.
    pub fn advance(&mut self) -> Self {
        self.0 = self.0.wrapping_add(1);
        *self
    }

    pub fn previous(self) -> Self {
        Self(self.0.wrapping_sub(1))
    }

    /// Returns how many times `earlier` must advance to reach this number.
    pub fn steps_after(self, earlier: Self) -> u16 {
        self.0.wrapping_sub(earlier.0)
    }

    /// Whether it is a little behind `newest`, as a message that was overtaken is. One that is far
    /// behind is from a node that has restarted.
    pub fn straggles_behind(self, newest: Self) -> bool {
        (1..=Self::MAX_GAP).contains(&newest.steps_after(self))
    }

    /// Compares two numbers by the rule of section 19.
    pub fn is_newer_than(self, other: Self) -> bool {
        const HALF: u16 = u16::MAX / 2;
        (self.0 > other.0 && self.0 - other.0 <= HALF) || (other.0 > self.0 && other.0 - self.0 > HALF)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_number_is_older_than_the_half_circle_after_it() {
        for number in 0..=u16::MAX {
            let old = Sequence(number);
            assert!(!old.is_newer_than(old));
            for step in [1, 1000, 32767] {
                let new = Sequence(number.wrapping_add(step));
                assert!(new.is_newer_than(old), "{number} + {step}");
                assert!(!old.is_newer_than(new), "{number} + {step}");
            }
        }
    }
}
