//! When a message is next sent: by its jittered interval (section 3.5), or early after a change.

use std::time::Duration;

use fastrand::Rng;

use super::tuning::{TRIGGER_DELAY, TRIGGER_GAP_MAX, TRIGGER_GAP_MIN};
use crate::time::Time;

/// A random span from zero to `max`.
pub fn jitter(rng: &mut Rng, max: Duration) -> Duration {
    max.mul_f64(rng.f64())
}

pub struct Schedule {
    pub periodic: Time,
    triggered: Time,
    /// No triggered message goes out before this.
    quiet_until: Time,
    gap: Duration,
}

impl Schedule {
    pub fn starting(first: Time) -> Self {
        Self { periodic: first, triggered: Time::NEVER, quiet_until: Time::ZERO, gap: TRIGGER_GAP_MIN }
    }

    pub fn deadline(&self) -> Time {
        self.periodic.min(self.triggered)
    }

    /// Asks for a message as soon as the rate limit allows.
    pub fn trigger(&mut self, now: Time) {
        self.triggered = self.triggered.min(self.quiet_until.max(now + TRIGGER_DELAY));
    }

    /// The change that was triggered has turned out to be none.
    pub fn cancel_trigger(&mut self) {
        self.triggered = Time::NEVER;
    }

    /// Records a message, and that the next is due after `wait`.
    pub fn sent(&mut self, now: Time, wait: Duration) {
        if self.triggered != Time::NEVER {
            let is_busy = now < self.quiet_until + self.gap;
            self.gap = if is_busy { (self.gap * 2).min(TRIGGER_GAP_MAX) } else { TRIGGER_GAP_MIN };
            self.quiet_until = now + self.gap;
        }
        (self.periodic, self.triggered) = (now + wait, Time::NEVER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    #[test]
    fn endless_changes_slow_down_and_one_after_a_pause_is_quick_again() {
        let mut schedule = Schedule::starting(Time::NEVER);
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
        assert_eq!(wait_for_change_at(now), TRIGGER_GAP_MAX);
        assert_eq!(wait_for_change_at(seconds(60)), TRIGGER_DELAY);
    }
}
