//! CoDel (RFC 8289): decides when a flow whose packets have waited too long is to be told to slow down.

use std::time::Duration;

use crate::time::Time;

/// The delay that a queue may keep for good, and the time for which it may exceed that (sections 4.2, 4.3).
pub const TARGET: Duration = Duration::from_millis(5);
const INTERVAL: Duration = Duration::from_millis(100);
/// Signals resume at their last rate if they ended less than this many intervals ago (section 5.5).
const RESUME_WITHIN_INTERVALS: u32 = 16;

/// The state of one flow.
#[derive(Default)]
pub struct Codel {
    /// While the delay is above the target, this is when it will have been so for an interval.
    too_long_at: Option<Time>,
    /// This is the RFC's dropping state.
    is_signalling: bool,
    next_signal: Time,
    /// The number of signals, which sets their rate.
    count: u32,
    /// What `count` was when the signals last began.
    first_count: u32,
}

impl Codel {
    /// Takes the time that a packet has waited, and returns whether to drop or mark it.
    /// `target` is at least [`TARGET`], and the interval grows with it.
    pub fn should_signal(&mut self, now: Time, delay: Duration, target: Duration) -> bool {
        if delay < target {
            self.handle_short_queue();
            return false;
        }
        let interval = INTERVAL + (target - TARGET);
        if now < *self.too_long_at.get_or_insert(now + interval) {
            return false;
        }
        if !self.is_signalling {
            self.begin_signalling(now, interval);
        } else if now >= self.next_signal {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        // This is the control law of section 5.6.
        self.next_signal = self.next_signal + interval.div_f64(f64::from(self.count).sqrt());
        true
    }

    /// Ends the signals, because the flow has no backlog to speak of.
    pub fn handle_short_queue(&mut self) {
        self.too_long_at = None;
        self.is_signalling = false;
    }

    fn begin_signalling(&mut self, now: Time, interval: Duration) {
        let is_recent = now - self.next_signal < interval * RESUME_WITHIN_INTERVALS;
        self.count = if is_recent { (self.count - self.first_count).max(1) } else { 1 };
        self.first_count = self.count;
        self.next_signal = now;
        self.is_signalling = true;
    }
}
