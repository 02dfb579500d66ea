//! A link's measured loss and delay, and the cost that routes go by.
//!
//! The cost does not follow each measurement, or routes would flap. It uses a settled loss and a settled
//! delay, each of which moves only by a step that noise cannot explain.

mod delay;
mod loss;

use std::time::Duration;

use self::delay::{LEAST_RTT, RoundTrip, SettledDelay};
use self::loss::Loss;
use crate::overlay::tuning::Probing;
use crate::time::Time;

/// A link's cost, in microseconds of round trip.
pub type Cost = u32;

/// What a hop costs in itself.
pub const HOP_COST: Duration = Duration::from_millis(1);
/// This is multiplied by the square of the loss: 5% of probes lost costs 2.5 ms, 20% 40 ms and half 250 ms.
const LOSS_PENALTY: Duration = Duration::from_secs(1);
/// A link is young, and its cost is not settled, until this many probes have been counted.
const YOUNG_SAMPLES: u32 = 4;
/// A busy host delays both reading and sending, but can measure only the wait to be read. The wait to be sent
/// is taken to be up to this many times as long.
const UNTIMED_PER_HELD: u32 = 2;

/// What one reply shows.
pub struct Sample {
    pub rtt: Duration,
    /// The part of the round trip that was spent waiting at the two hosts.
    pub held: Duration,
    /// The longest that the probe can have waited to leave this host, behind other work.
    pub unsent: Duration,
    /// How many probes before this one got no reply.
    pub lost: usize,
}

#[derive(Default)]
pub struct Quality {
    loss: Loss,
    round_trip: RoundTrip,
    delay: SettledDelay,
    least_cost: Option<Cost>,
}

impl Quality {
    pub fn record(&mut self, now: Time, Sample { rtt, held, unsent, lost }: Sample) {
        // A wait that is longer than the round trip comes from a wall clock that was set.
        let held = if held > rtt { Duration::ZERO } else { held };
        // The sample moves the delay only as far as it proves a change.
        let at_most = rtt - held;
        let at_least = at_most.saturating_sub(held * UNTIMED_PER_HELD + unsent);
        let on_path = self.delay.get().clamp(at_least, at_most);
        if self.loss.samples() == 0 {
            self.round_trip = RoundTrip::starting_at(rtt);
            self.delay = SettledDelay::starting_at(now, on_path);
        }
        self.loss.record(lost);
        self.round_trip.record(rtt);
        self.delay.record(now, on_path);
        if !self.is_young() {
            self.delay.settle(now);
            self.loss.settle();
            self.least_cost = Some(self.least_cost().min(self.cost()));
        }
    }

    pub fn cost(&self) -> Cost {
        let cost =
            HOP_COST + self.delay.get().max(LEAST_RTT) + LOSS_PENALTY.mul_f64(self.loss.settled().powi(2));
        cost.as_micros().try_into().unwrap_or(Cost::MAX)
    }

    /// Returns the lowest that the cost has been, which is with no queue.
    pub fn least_cost(&self) -> Cost {
        self.least_cost.unwrap_or_else(|| self.cost())
    }

    pub fn is_young(&self) -> bool {
        self.loss.samples() < YOUNG_SAMPLES
    }

    /// Returns the smoothed round trip.
    pub fn rtt(&self) -> Duration {
        self.round_trip.smoothed()
    }

    /// Returns the share of probes that are lost, there and back.
    pub fn loss(&self) -> f64 {
        self.loss.average()
    }

    /// Returns how long a reply may take before it is overdue.
    pub fn reply_timeout(&self, probing: Probing) -> Duration {
        self.round_trip.timeout().max(probing.min_timeout)
    }

    /// Returns how many probes in a row the link could lose by chance. One more shows that it is down.
    pub fn longest_chance_run_of_losses(&self) -> u32 {
        self.loss.longest_chance_run()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    /// Returns the cost, in milliseconds, after a minute of replies with each of these round trips and waits.
    fn cost_after(phases: &[(u64, u64)]) -> Cost {
        let mut quality = Quality::default();
        let samples = phases.iter().flat_map(|&phase| [phase; 60]);
        for (second, (rtt, held)) in (0..).zip(samples) {
            quality.record(
                seconds(second),
                Sample {
                    rtt: Duration::from_millis(rtt),
                    held: Duration::from_millis(held),
                    unsent: Duration::ZERO,
                    lost: 0,
                },
            );
        }
        quality.cost() / 1000
    }

    #[test]
    fn a_late_host_raises_the_cost_only_by_what_its_lateness_cannot_explain() {
        assert_eq!(cost_after(&[(10, 0), (300, 0)]), 301);
        assert_eq!(cost_after(&[(10, 0), (300, 200)]), 11);
        assert_eq!(cost_after(&[(10, 0), (300, 20)]), 241);
        assert_eq!(cost_after(&[(300, 0), (210, 200)]), 11);
    }
}
