//! When a message is next sent: by its jittered interval (section 3.5), or early after a change.

use std::time::Duration;

use fastrand::Rng;

use crate::time::{Time, TokenBucket};

/// A source of the random delays that keep neighbours from sending at the same time (section 3.5).
pub struct Jitter {
    rng: Rng,
    /// MAXJITTER.
    max: Duration,
}

impl Jitter {
    pub fn new(rng: Rng, max: Duration) -> Self {
        Self { rng, max }
    }

    pub fn max(&self) -> Duration {
        self.max
    }

    /// Returns a random span from zero to MAXJITTER.
    pub fn draw(&mut self) -> Duration {
        self.draw_up_to(self.max)
    }

    /// Returns a random span from zero to `max`.
    pub fn draw_up_to(&mut self, max: Duration) -> Duration {
        max.mul_f64(self.rng.f64())
    }

    pub fn draw_for_several(&mut self) -> Draw {
        Draw { share: self.rng.f64(), max: self.max }
    }
}

/// One random choice, which several timers can share.
#[derive(Clone, Copy)]
pub struct Draw {
    share: f64,
    max: Duration,
}

impl Draw {
    /// Returns the choice as a span from zero to MAXJITTER.
    pub fn delay(self) -> Duration {
        self.share_of(self.max)
    }

    /// Returns the choice as a span from zero to `max`.
    pub fn share_of(self, max: Duration) -> Duration {
        max.mul_f64(self.share)
    }
}

/// How soon a change is sent: a short delay, and exponential backoff while changes keep coming.
#[derive(Clone, Copy)]
pub struct Pace {
    /// A change waits this long, so that those that come with it share a message.
    pub delay: Duration,
    /// The gap that follows a triggered message after a pause.
    pub gap_min: Duration,
    /// The gap doubles with each triggered message, up to this.
    pub gap_max: Duration,
}

/// The timer of one message, which is sent periodically and also when a change triggers it.
pub struct Schedule {
    pace: Pace,
    periodic_due: Time,
    triggered_due: Time,
    /// No triggered message goes out before this.
    quiet_until: Time,
    /// The present backoff between triggered messages.
    gap: Duration,
    /// The rate of triggered messages in the long run, if it has a limit.
    budget: Option<TokenBucket>,
}

impl Schedule {
    /// Returns a schedule whose first periodic message is due at `first`.
    pub fn starting(first: Time, pace: Pace) -> Self {
        Self {
            pace,
            periodic_due: first,
            triggered_due: Time::NEVER,
            quiet_until: Time::ZERO,
            gap: pace.gap_min,
            budget: None,
        }
    }

    /// Allows a burst of triggered messages, and then only one in each `interval`, as with the RFC's timers.
    ///
    /// That is for a shared medium, where each message takes time from all neighbours' data.
    pub fn limited_to(self, interval: Duration, burst: u32) -> Self {
        Self { budget: Some(TokenBucket::new(interval, burst)), ..self }
    }

    pub fn deadline(&self) -> Time {
        self.periodic_due.min(self.triggered_due)
    }

    /// Returns when the next message is due if nothing triggers one.
    pub fn periodic_due(&self) -> Time {
        self.periodic_due
    }

    pub fn set_periodic_due(&mut self, due: Time) {
        self.periodic_due = due;
    }

    /// Asks for a message as soon as the pace allows.
    pub fn trigger(&mut self, now: Time) {
        let affordable = self.budget.as_ref().map_or(Time::ZERO, TokenBucket::next_allowed);
        let earliest = self.quiet_until.max(affordable).max(now + self.pace.delay);
        self.triggered_due = self.triggered_due.min(earliest);
    }

    /// Takes a trigger back, because there is nothing new to send after all.
    pub fn cancel_trigger(&mut self) {
        self.triggered_due = Time::NEVER;
    }

    /// Records that a message was sent, and that the next periodic one is due after `wait`.
    pub fn sent(&mut self, now: Time, wait: Duration) {
        if self.triggered_due != Time::NEVER {
            let is_busy = now < self.quiet_until + self.gap;
            self.gap = if is_busy { (self.gap * 2).min(self.pace.gap_max) } else { self.pace.gap_min };
            self.quiet_until = now + self.gap;
            self.budget.as_mut().map(|budget| budget.allow(now));
        }
        self.periodic_due = now + wait;
        self.triggered_due = Time::NEVER;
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
