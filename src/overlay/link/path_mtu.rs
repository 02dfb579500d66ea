//! Path MTU discovery with padded probes, in the manner of RFC 8899. It needs no ICMP.
//!
//! A search tries a few sizes from the largest down, and ends at the first that is answered.

use std::time::Duration;

use crate::overlay::control::Probe;
use crate::time::Time;

/// The UDP payload that Ethernet leaves over IPv6. A full relayed frame fits it.
pub const FULL_MTU: usize = 1452;
/// The lengths of UDP payload that a link can have, largest first.
const SIZES: [usize; 5] = [
    FULL_MTU, 1416, // A full frame that is not relayed.
    1232, // What IPv6's minimum MTU leaves.
    768,  // Half a frame, as a piece.
    540,  // What fits IPv4's minimum of 576 bytes.
];
/// The position in [`SIZES`] of the size that is taken to work without a probe.
const SMALLEST: usize = SIZES.len() - 1;
/// A size has failed once this many probes of it are lost.
const MAX_ATTEMPTS: u32 = 3;
/// While the link carries data, the size in use is confirmed this often.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(1);
/// While the link carries data, larger sizes are tried again this often.
const RAISE_INTERVAL: Duration = Duration::from_secs(20);

/// One padded probe.
#[derive(Clone, Copy, Debug)]
pub struct SizeTrial {
    pub probe_number: u32,
    /// The length to pad the probe's datagram to.
    pub size: usize,
    /// This counts the probes of this size, from 1.
    pub attempt: u32,
    /// The probe only confirms the size in use, and none has been lost.
    pub is_routine: bool,
}

pub struct PathMtuDiscovery {
    /// The position in [`SIZES`] of the size in use.
    current: usize,
    /// The position of the size that is being tried, during a search.
    trying: Option<usize>,
    attempts: u32,
    next_attempt: Time,
    /// When a probe last went out or was answered.
    last_checked: Time,
    /// When a search last started from the largest size.
    last_raised: Time,
}

impl PathMtuDiscovery {
    /// Frames go in small pieces until a larger size is confirmed, which takes one round trip.
    pub fn new(now: Time) -> Self {
        Self {
            current: SMALLEST,
            trying: Some(0),
            attempts: 0,
            next_attempt: now,
            last_checked: now,
            last_raised: now,
        }
    }

    pub fn current(&self) -> usize {
        SIZES[self.current]
    }

    pub fn deadline(&self) -> Time {
        if self.trying.is_some() { self.next_attempt } else { Time::NEVER }
    }

    /// Starts a search if the last one is old, since the path may have changed. Only a busy link calls this.
    pub fn recheck_if_due(&mut self, now: Time) {
        if self.trying.is_some() || now < self.last_checked + CONFIRM_INTERVAL {
            return;
        }
        if now >= self.last_raised + RAISE_INTERVAL {
            self.last_raised = now;
            self.trying = Some(0);
        } else {
            self.trying = Some(self.current);
        }
        self.attempts = 0;
        self.next_attempt = now;
    }

    /// Has the next [`Self::recheck_if_due`] start a search, because the host's links or routes have changed.
    pub fn distrust(&mut self) {
        self.last_checked = Time::ZERO;
    }

    /// Returns a probe if one is due. The one before it counts as lost after `reply_timeout`.
    pub fn poll_trial(&mut self, now: Time, reply_timeout: Duration) -> Option<SizeTrial> {
        let mut position = self.trying.filter(|_| now >= self.next_attempt)?;
        if self.attempts == MAX_ATTEMPTS {
            position += 1;
            self.attempts = 0;
            if position > self.current {
                // The size in use has failed. That may have been chance, so larger ones are tried again soon.
                self.current = SMALLEST;
                self.last_raised = Time::ZERO;
            }
        }
        self.attempts += 1;
        self.next_attempt = now + reply_timeout;
        self.last_checked = now;
        if position >= SMALLEST {
            self.trying = None;
            return None;
        }
        self.trying = Some(position);
        Some(SizeTrial {
            probe_number: Probe::PATH_MTU_BIT | position as u32,
            size: SIZES[position],
            attempt: self.attempts,
            is_routine: position == self.current && self.attempts == 1,
        })
    }

    /// Ends the search if `number` is that of a probe at least as large as the size being tried.
    pub fn handle_reply(&mut self, now: Time, number: u32) {
        // For any other kind of probe, this is far beyond the end of `SIZES`.
        let position = (number ^ Probe::PATH_MTU_BIT) as usize;
        if self.trying.is_some_and(|trying| position <= trying) {
            self.current = position;
            self.trying = None;
            self.last_checked = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_steps_down_after_three_losses_and_ends_at_the_first_reply() {
        let mut discovery = PathMtuDiscovery::new(Time::ZERO);
        let mut tried = Vec::new();
        while discovery.deadline() != Time::NEVER {
            let now = discovery.deadline();
            let trial = discovery.poll_trial(now, Duration::from_millis(100)).unwrap();
            tried.push(trial.size);
            if trial.size <= 1300 {
                discovery.handle_reply(now, trial.probe_number);
            }
        }
        assert_eq!(tried, [1452, 1452, 1452, 1416, 1416, 1416, 1232]);
        assert_eq!(discovery.current(), 1232);
    }
}
