//! When a message is next sent: by its jittered interval (section 3.5), or early after a change.

use std::time::Duration;

use fastrand::Rng;

use crate::time::Time;

/// A random span from zero to `max`.
pub fn jitter(rng: &mut Rng, max: Duration) -> Duration {
    max.mul_f64(rng.f64())
}

/// How soon a change is sent.
#[derive(Clone, Copy)]
pub struct Pace {
    /// It waits this long, so that those that come with it share a message.
    pub delay: Duration,
    /// The gap between such messages doubles from the one to the other while changes keep coming.
    pub gap_min: Duration,
    pub gap_max: Duration,
}

pub struct Schedule {
    pub periodic: Time,
    pace: Pace,
    triggered: Time,
    /// No triggered message goes out before this.
    quiet_until: Time,
    gap: Duration,
}

impl Schedule {
    pub fn starting(first: Time, pace: Pace) -> Self {
        Self { periodic: first, pace, triggered: Time::NEVER, quiet_until: Time::ZERO, gap: pace.gap_min }
    }

    pub fn deadline(&self) -> Time {
        self.periodic.min(self.triggered)
    }

    /// Asks for a message as soon as the rate limit allows.
    pub fn trigger(&mut self, now: Time) {
        self.triggered = self.triggered.min(self.quiet_until.max(now + self.pace.delay));
    }

    /// The change that was triggered has turned out to be none.
    pub fn cancel_trigger(&mut self) {
        self.triggered = Time::NEVER;
    }

    /// Records a message, and that the next is due after `wait`.
    pub fn sent(&mut self, now: Time, wait: Duration) {
        if self.triggered != Time::NEVER {
            let is_busy = now < self.quiet_until + self.gap;
            self.gap = if is_busy { (self.gap * 2).min(self.pace.gap_max) } else { self.pace.gap_min };
            self.quiet_until = now + self.gap;
        }
        (self.periodic, self.triggered) = (now + wait, Time::NEVER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::tuning::AT_ONCE;
    use crate::testing::seconds;

    #[test]
    fn endless_changes_slow_down_and_one_after_a_pause_is_quick_again() {
        let mut schedule = Schedule::starting(Time::NEVER, AT_ONCE);
        let mut wait_for_change_at = |now: Time| {
            schedule.trigger(now);
            let sent = schedule.deadline();
            schedule.sent(sent, Duration::MAX);
            sent - now
        };
        let mut now = seconds(1);
        for _ in 0..10 {
            now = now + wait_for_change_at(now);
        }
        assert_eq!(wait_for_change_at(now), AT_ONCE.gap_max);
        assert_eq!(wait_for_change_at(seconds(60)), AT_ONCE.delay);
    }
}
