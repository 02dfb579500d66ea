//! The instant type of the protocol layers, which read no clock of their own.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Nanoseconds on a monotonic clock, real or simulated. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    /// A deadline that has always passed.
    pub const ZERO: Self = Self(0);
    /// A deadline that never comes.
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Returns a span as people say it: rounded, in the largest unit of which it has about two or more.
pub fn in_words(span: Duration) -> String {
    const UNITS: [(&str, u64); 3] = [("day", 24 * 3600), ("hour", 3600), ("minute", 60)];
    let seconds = span.as_secs();
    let (unit, size) = UNITS.into_iter().find(|&(_, size)| seconds >= size * 3 / 2).unwrap_or(("second", 1));
    match seconds.saturating_add(size / 2) / size {
        1 => format!("1 {unit}"),
        count => format!("{count} {unit}s"),
    }
}

/// Allows a burst of events, and then one in each `spacing`.
///
/// It keeps a time in place of a count of tokens, as the generic cell rate algorithm does, and so needs no
/// refilling.
#[derive(Debug)]
pub struct TokenBucket {
    spacing: Duration,
    /// The time that the bucket takes to fill from empty.
    burst: Duration,
    /// The time at which the bucket is full again.
    full_at: Time,
}

impl TokenBucket {
    pub fn new(spacing: Duration, burst: u32) -> Self {
        Self { spacing, burst: spacing * burst, full_at: Time::ZERO }
    }

    /// Returns the bucket as it was when [`Self::full_at`] gave this time.
    pub fn full_from(self, full_at: Time) -> Self {
        Self { full_at, ..self }
    }

    /// Takes a token if there is one, and returns whether there was.
    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = now >= self.next_allowed();
        if allowed {
            self.record(now, self.spacing);
        }
        allowed
    }

    pub fn is_full(&self, now: Time) -> bool {
        now >= self.full_at
    }

    pub fn full_at(&self) -> Time {
        self.full_at
    }

    /// Returns when there will be a token.
    pub fn next_allowed(&self) -> Time {
        self.full_at + self.spacing - self.burst
    }

    /// Takes `cost` out of the bucket for an event that has happened, allowed or not. It never goes below
    /// empty, so the wait that follows is at most one `spacing`.
    pub fn record(&mut self, now: Time, cost: Duration) {
        self.full_at = (self.full_at.max(now) + cost).min(now + self.burst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_is_rounded_to_a_unit_that_loses_little() {
        let words =
            [1, 89, 360, 86_400, 30 * 86_400 - 2].map(|seconds| in_words(Duration::from_secs(seconds)));
        assert_eq!(words, ["1 second", "89 seconds", "6 minutes", "24 hours", "30 days"]);
    }

    #[test]
    fn a_cost_of_up_to_one_spacing_is_waited_for_in_full() {
        let mut budget = TokenBucket::new(Duration::from_millis(500), 3);
        let mut spend = || {
            let now = budget.next_allowed();
            budget.record(now, Duration::from_millis(200));
            now - Time::ZERO
        };
        let times: [_; 8] = std::array::from_fn(|_| spend().as_millis());
        assert_eq!(times, [0, 0, 0, 0, 0, 0, 200, 400]);
    }

    #[test]
    fn a_token_bucket_allows_its_burst_and_then_its_rate() {
        let mut limit = TokenBucket::new(Duration::from_millis(10), 5);
        let mut allowed_at =
            |ms| (0..100).filter(|_| limit.allow(Time::ZERO + Duration::from_millis(ms))).count();
        assert_eq!([allowed_at(0), allowed_at(20), allowed_at(10_000)], [5, 2, 5]);
    }
}
