//! The timestamp clock, and protection against wrapped sequences (PAWS; RFC 7323 sections 4 and 5).

use std::time::Duration;

use super::options::Timestamps;
use crate::time::Time;

/// A remembered timestamp this old may have wrapped, and proves nothing (section 5.5).
const MAX_AGE: Duration = Duration::from_secs(24 * 24 * 3600);

/// A clock of milliseconds. Its offset keeps it from telling the host's uptime (section 7.1).
#[derive(Clone, Copy)]
pub struct Clock {
    pub offset: u32,
}

impl Clock {
    pub fn read(self, now: Time) -> u32 {
        ((now - Time::ZERO).as_millis() as u32).wrapping_add(self.offset)
    }

    /// The time since the clock read `echo`, rounded up. There is none for a reading that is yet to come.
    pub fn since(self, now: Time, echo: u32) -> Option<Duration> {
        let reading = self.read(now);
        (!is_before(reading, echo)).then(|| Duration::from_millis(u64::from(reading.wrapping_sub(echo)) + 1))
    }
}

/// Whether timestamp `left` is older than `right`.
pub fn is_before(left: u32, right: u32) -> bool {
    left.wrapping_sub(right).cast_signed() < 0
}

/// TS.Recent, the remote end's timestamp that is to be echoed.
pub struct Recent {
    value: u32,
    updated: Time,
}

impl Recent {
    pub fn new(now: Time, timestamps: Timestamps) -> Self {
        Self { value: timestamps.value, updated: now }
    }

    pub fn value(&self) -> u32 {
        self.value
    }

    /// Whether a segment with these timestamps is an old duplicate (section 5.3, R1).
    pub fn rejects(&self, now: Time, timestamps: Timestamps) -> bool {
        is_before(timestamps.value, self.value) && now - self.updated < MAX_AGE
    }
}
