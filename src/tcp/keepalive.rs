//! Keepalives (RFC 9293 section 3.8.4), and the user timeout: when a silent remote end is given up.

use std::time::Duration;

use crate::time::Time;

/// A remote end that has been silent this long is probed. One that has lost the connection then resets it.
pub const INTERVAL: Duration = Duration::from_secs(60);
/// The end that has accepted a connection waits this much longer. So between two nodes it is always the
/// opener that probes, and each end sees a sign of life in every interval.
const ACCEPTER_DELAY: Duration = Duration::from_secs(2);
/// A connection whose data makes no progress for this long is given up, as in Linux.
const USER_TIMEOUT: Duration = Duration::from_secs(925);

/// Tracks how long the remote end has been silent.
pub struct Keepalive {
    /// An idle connection ends after this much silence.
    timeout: Duration,
    is_opener: bool,
    last_heard: Time,
    probe_at: Time,
    /// Since when data has waited for an acknowledgment with no progress, if any waits.
    waiting_since: Option<Time>,
    unanswered: u32,
    has_answer: bool,
}

impl Keepalive {
    pub fn new(now: Time, timeout: Duration) -> Self {
        Self {
            timeout,
            is_opener: true,
            last_heard: now,
            probe_at: now + INTERVAL,
            waiting_since: None,
            unanswered: 0,
            has_answer: false,
        }
    }

    /// Marks this as the end that has accepted the connection.
    pub fn yield_to_opener(&mut self) {
        self.is_opener = false;
    }

    /// Records a segment from the remote end, and returns the length of the silence that it ends.
    pub fn handle_heard(&mut self, now: Time) -> Duration {
        self.probe_at = now + if self.is_opener { INTERVAL } else { INTERVAL + ACCEPTER_DELAY };
        self.has_answer |= self.is_opener && self.unanswered > 0;
        self.unanswered = 0;
        now - std::mem::replace(&mut self.last_heard, now)
    }

    /// Whether the opener's probe has been answered since the last call.
    pub fn take_answer(&mut self) -> bool {
        std::mem::take(&mut self.has_answer)
    }

    pub fn start_waiting(&mut self, now: Time) {
        self.waiting_since.get_or_insert(now);
    }

    /// Records that nothing waits, or that the wait starts anew.
    pub fn stop_waiting(&mut self) {
        self.waiting_since = None;
    }

    /// Makes the next probe due at once.
    pub fn probe_now(&mut self) {
        self.probe_at = Time::ZERO;
    }

    /// Returns whether a probe is due, and if so counts it as sent.
    pub fn poll_probe(&mut self, now: Time) -> bool {
        let is_due = now >= self.probe_at;
        if is_due {
            self.probe_at = now + INTERVAL;
            self.unanswered += 1;
        }
        is_due
    }

    /// How many probes have been sent since the remote end was last heard.
    pub fn unanswered(&self) -> u32 {
        self.unanswered
    }

    pub fn give_up_at(&self) -> Time {
        match self.waiting_since {
            Some(since) => since + USER_TIMEOUT,
            // The first probe always gets the time to be answered.
            None => self.last_heard + self.timeout.max(2 * INTERVAL),
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.probe_at.min(self.give_up_at())
    }
}
