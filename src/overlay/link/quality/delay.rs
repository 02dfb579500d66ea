//! Two views of a link's round trip, each with its own measure of noise.
//!
//! [`RoundTrip`] decides how long to wait for a reply, so it must allow for queues and for any change.
//! [`SettledDelay`] decides the link's cost, so it must ignore queues, and tell a lasting change from noise.

use std::time::Duration;

use crate::time::Time;

/// A shorter round trip counts as this, so that on a LAN hops decide and noise does not.
pub const LEAST_RTT: Duration = Duration::from_millis(1);

const MAX_TIMEOUT: Duration = Duration::from_secs(3);

/// The delay is the least round trip of one to two such periods. Our own traffic's queue must not raise it,
/// or routes would swing from one path to the other.
const MINIMUM_PERIOD: Duration = Duration::from_secs(4);
/// The settled delay ignores a change of less than this part of itself.
const STEP_DIVISOR: u32 = 12;
/// It also ignores a fall, a rise, and a first measurement's excess over [`LEAST_RTT`], of less than these.
const LEAST_FALL: Duration = Duration::from_millis(1);
const LEAST_RISE: Duration = Duration::from_millis(2);
const LEAST_FIRST_RISE: Duration = Duration::from_nanos(666_666);
/// A rise that jitter could explain is believed once it has lasted this long.
const LASTING_RISE: Duration = Duration::from_secs(20);

/// The smoothed round trip and its deviation, with the weights of RFC 6298 section 2.
#[derive(Default)]
pub struct RoundTrip {
    smoothed: Duration,
    deviation: Duration,
}

impl RoundTrip {
    pub fn starting_at(rtt: Duration) -> Self {
        Self { smoothed: rtt, deviation: Duration::ZERO }
    }

    pub fn record(&mut self, rtt: Duration) {
        self.deviation = (self.deviation * 3 + self.smoothed.abs_diff(rtt)) / 4;
        self.smoothed = (self.smoothed * 7 + rtt) / 8;
    }

    pub fn smoothed(&self) -> Duration {
        self.smoothed
    }

    /// Returns the RFC's timeout, with a quarter of a round trip to spare for a link that shows no deviation.
    pub fn timeout(&self) -> Duration {
        (self.smoothed * 5 / 4 + self.deviation * 4).min(MAX_TIMEOUT)
    }
}

/// The round trip without queues, which moves only when a change is proven.
#[derive(Default)]
pub struct SettledDelay {
    /// This is zero until [`Self::settle`] is first called.
    settled: Duration,
    last_rtt: Duration,
    /// The average difference between one round trip and the next. Unlike a deviation from the mean, it is
    /// hardly raised by a lasting change.
    jitter: Duration,
    least_of_last_period: Duration,
    least_of_this_period: Duration,
    period_end: Time,
    /// The last time at which the least round trip was not clearly above `settled`.
    last_unraised: Time,
}

impl SettledDelay {
    pub fn starting_at(now: Time, rtt: Duration) -> Self {
        Self {
            last_rtt: rtt,
            least_of_last_period: rtt,
            least_of_this_period: rtt,
            last_unraised: now,
            ..Self::default()
        }
    }

    pub fn get(&self) -> Duration {
        self.settled
    }

    pub fn record(&mut self, now: Time, rtt: Duration) {
        self.jitter = (self.jitter * 3 + self.last_rtt.abs_diff(rtt)) / 4;
        self.last_rtt = rtt;
        if now >= self.period_end {
            self.least_of_last_period = self.least_of_this_period;
            self.least_of_this_period = rtt;
            self.period_end = now + MINIMUM_PERIOD;
        }
        self.least_of_this_period = self.least_of_this_period.min(rtt);
    }

    /// Moves the settled delay to the least round trip, if noise cannot explain their difference.
    ///
    /// Noise only ever adds delay. So a rise needs more proof than a fall: it must stand clear of the jitter,
    /// or last.
    pub fn settle(&mut self, now: Time) {
        let least = self.least_of_last_period.min(self.least_of_this_period).max(LEAST_RTT);
        let settled = self.settled.max(LEAST_RTT);
        let step = settled / STEP_DIVISOR;
        let rise = step.max(if self.settled.is_zero() { LEAST_FIRST_RISE } else { LEAST_RISE });

        let usual_noise = (self.jitter * 2).min(settled / 2);
        if least <= settled + rise.max(usual_noise) {
            self.last_unraised = now;
        }
        let has_fallen = least + step.max(LEAST_FALL) < settled;
        let has_risen_clearly = least > settled + rise.max(self.jitter * 4);
        let has_stayed_raised = now > self.last_unraised + LASTING_RISE;
        self.settled = if has_fallen || has_risen_clearly || has_stayed_raised { least } else { settled };
    }
}
