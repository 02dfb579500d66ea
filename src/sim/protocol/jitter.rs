//! Delays a baseline protocol's broadcasts a little, so that neighbours do not all relay one at
//! the same instant.

use std::time::Duration;

use fastrand::Rng;

use crate::time::Time;

/// BroadcastJitter (RFC 4728, section 9). RFC 3561 names none, and its simulators use the same.
const MAX_JITTER: Duration = Duration::from_millis(10);

pub struct JitterQueue<T> {
    rng: Rng,
    /// Each message with its time, the latest first.
    waiting: Vec<(Time, T)>,
}

impl<T> JitterQueue<T> {
    pub fn new(rng: Rng) -> Self {
        Self { rng, waiting: Vec::new() }
    }

    pub fn push(&mut self, now: Time, message: T) {
        let due = now + MAX_JITTER.mul_f64(self.rng.f64());
        self.waiting.insert(self.waiting.partition_point(|&(other, _)| other > due), (due, message));
    }

    pub fn deadline(&self) -> Time {
        self.waiting.last().map_or(Time::NEVER, |&(due, _)| due)
    }

    pub fn poll(&mut self, now: Time) -> Option<T> {
        self.waiting.pop_if(|(due, _)| *due <= now).map(|(_, message)| message)
    }
}
