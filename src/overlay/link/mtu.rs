//! Finds the longest datagram that a link carries, with padded probes (as RFC 8899 does).

use std::time::Duration;

use crate::time::Time;

/// Lengths of UDP payload: a full relayed frame, a full direct one, IPv6's minimum, half a frame, IPv4's minimum.
const SIZES: [usize; 5] = [FULL_MTU, 1416, 1232, 768, LEAST_MTU];
pub const FULL_MTU: usize = 1452;
const LEAST_MTU: usize = 540;
const TRIES: u32 = 3;
/// While the link carries data, its size is confirmed this often, and a larger one is sought at the second.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(1);
const RAISE_INTERVAL: Duration = Duration::from_secs(20);
/// Sets these probes' numbers apart from those that measure loss.
const SIZING: u32 = 1 << 31;

pub struct MtuSearch {
    /// Positions in `SIZES`.
    current: usize,
    trying: Option<usize>,
    tries: u32,
    due: Time,
    confirmed: Time,
    raised: Time,
}

impl MtuSearch {
    /// Frames are split small until a larger size is confirmed, which takes one round trip.
    pub fn new(now: Time) -> Self {
        Self { current: SIZES.len() - 1, trying: Some(0), tries: 0, due: now, confirmed: now, raised: now }
    }

    pub fn current(&self) -> usize {
        SIZES[self.current]
    }

    pub fn deadline(&self) -> Time {
        if self.trying.is_some() { self.due } else { Time::NEVER }
    }

    /// A probe's number and size, if one is due.
    pub fn poll_probe(&mut self, now: Time, patience: Duration, is_busy: bool) -> Option<(u32, usize)> {
        if self.trying.is_none() && is_busy && now >= self.confirmed + CONFIRM_INTERVAL {
            let raises = now >= self.raised + RAISE_INTERVAL;
            if raises {
                self.raised = now;
            }
            (self.trying, self.tries, self.due) = (Some(if raises { 0 } else { self.current }), 0, now);
        }
        let mut trying = self.trying.filter(|_| now >= self.due)?;
        if self.tries == TRIES {
            (trying, self.tries) = (trying + 1, 0);
            if trying > self.current {
                // The size in use has failed. That may have been chance, so the next raise comes soon.
                (self.current, self.raised) = (SIZES.len() - 1, Time::ZERO);
            }
        }
        self.trying = Some(trying).filter(|&trying| trying < SIZES.len() - 1);
        (self.tries, self.due, self.confirmed) = (self.tries + 1, now + patience, now);
        self.trying.map(|trying| (SIZING | trying as u32, SIZES[trying]))
    }

    pub fn on_reply(&mut self, now: Time, number: u32) {
        let size = (number ^ SIZING) as usize;
        if size < SIZES.len() && self.trying.is_some_and(|trying| size <= trying) {
            (self.current, self.trying, self.confirmed) = (size, None, now);
        }
    }
}
