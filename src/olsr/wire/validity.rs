//! The Vtime and Htime fields (sections 3.3.2 and 18.3).

use std::time::Duration;

/// A span of `C * (1 + a/16) * 2^b` seconds, with the mantissa `a` in the high four bits and the exponent `b`
/// in the low.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity(pub u8);

/// C/16, where C is 1/16 s.
const STEP_NANOS: u64 = 3_906_250;

/// Every value from the shortest to the longest, which is by exponent and then by mantissa.
const ASCENDING: [Validity; 256] = {
    let mut values = [Validity(0); 256];
    let mut rank = 0;
    while rank < values.len() {
        values[rank] = Validity((rank as u8).rotate_left(4));
        rank += 1;
    }
    values
};

impl Validity {
    pub fn duration(self) -> Duration {
        let mantissa = u64::from(self.0 >> 4);
        let exponent = self.0 & 0x0f;
        Duration::from_nanos((STEP_NANOS * (16 + mantissa)) << exponent)
    }

    /// Rounds up, as the RFC asks. A span beyond the longest value becomes that value.
    pub fn at_least(span: Duration) -> Self {
        let shorter = ASCENDING.partition_point(|value| value.duration() < span);
        ASCENDING[shorter.min(ASCENDING.len() - 1)]
    }

    /// Rounds down, so that a copy never outlives its original.
    pub fn at_most(span: Duration) -> Self {
        ASCENDING[ASCENDING.partition_point(|value| value.duration() <= span).saturating_sub(1)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_section_18_3_hold() {
        for (seconds, a, b) in [(2, 0, 5), (6, 8, 6), (15, 14, 7), (30, 14, 8)] {
            let value = Validity::at_least(Duration::from_secs(seconds));
            assert_eq!((value.0 >> 4, value.0 & 15, value.duration().as_secs()), (a, b, seconds));
        }
    }

    #[test]
    fn rounding_goes_to_the_nearest_value_in_its_direction() {
        let span = Duration::from_secs(300);
        assert_eq!(Validity::at_least(span).duration().as_secs(), 304);
        assert_eq!(Validity::at_most(span).duration().as_secs(), 288);
        assert_eq!(Validity::at_least(Duration::MAX).duration().as_secs(), 3968);
    }
}
