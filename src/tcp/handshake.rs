//! What the two SYNs agree on, and when ours is sent again (RFC 9293 sections 3.5 and 3.7.1).

use std::time::Duration;

use super::budget::MAX_BUFFER_SIZE;
use super::options::{Options, TIMESTAMPS_SIZE, Timestamps};
use super::segment::Ends;
use crate::time::Time;

/// The window scale that we offer is the least that can express the largest buffer.
const WINDOW_SHIFT: u8 = (MAX_BUFFER_SIZE.ilog2() - u16::BITS) as u8;
/// A larger window scale counts as this (RFC 7323 section 2.3).
const MAX_WINDOW_SHIFT: u8 = 14;
/// The segment sizes for a remote end that names none.
const DEFAULT_SEGMENT_SIZE_V4: u16 = 536;
const DEFAULT_SEGMENT_SIZE_V6: u16 = 1220;
/// Smaller segments would let a remote end make much work of little data.
const MIN_SEGMENT_SIZE: usize = 88;

/// The first wait for an answer (RFC 6298 section 2.1). Each later one is twice as long as the one before.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// A SYN is sent this many times. The connection is given up 63 s after the first.
const MAX_ATTEMPTS: u32 = 6;

/// The options that are in force for a connection.
#[derive(Clone, Copy)]
pub struct Terms {
    /// The most data and options in a segment that we send.
    pub max_segment_size: usize,
    /// The shifts of both ends' windows, if they are scaled.
    pub window_shifts: Option<WindowShifts>,
    pub has_sack: bool,
    pub has_timestamps: bool,
}

#[derive(Clone, Copy, Default)]
pub struct WindowShifts {
    pub local: u8,
    pub remote: u8,
}

impl Terms {
    /// All that this end can do, over a link of `mtu` bytes.
    pub fn offer(ends: Ends, mtu: usize) -> Self {
        Self {
            max_segment_size: ends.max_segment_size(mtu),
            window_shifts: Some(WindowShifts { local: WINDOW_SHIFT, remote: 0 }),
            has_sack: true,
            has_timestamps: true,
        }
    }

    /// What both ends can do, where the remote end's SYN has the options `theirs`.
    pub fn agree(ends: Ends, mtu: usize, theirs: &Options) -> Self {
        let default = if ends.local.is_ipv4() { DEFAULT_SEGMENT_SIZE_V4 } else { DEFAULT_SEGMENT_SIZE_V6 };
        let shifts = |shift: u8| WindowShifts { local: WINDOW_SHIFT, remote: shift.min(MAX_WINDOW_SHIFT) };
        Self {
            max_segment_size: ends
                .max_segment_size(mtu)
                .min(theirs.max_segment_size.unwrap_or(default).into()),
            window_shifts: theirs.window_shift.map(shifts),
            has_sack: theirs.permits_sack,
            has_timestamps: theirs.timestamps.is_some(),
        }
    }

    /// The data in a full segment. SACK blocks take no room from it, because only bare ACKs carry them.
    pub fn payload_size(self) -> usize {
        self.max_segment_size.max(MIN_SEGMENT_SIZE) - if self.has_timestamps { TIMESTAMPS_SIZE } else { 0 }
    }

    /// The options of our SYN, which says that we can receive segments of `receivable` bytes.
    pub fn syn_options(self, receivable: usize, timestamps: Option<Timestamps>) -> Options {
        Options {
            max_segment_size: Some(receivable as u16),
            window_shift: self.window_shifts.map(|shifts| shifts.local),
            permits_sack: self.has_sack,
            timestamps,
            ..Options::default()
        }
    }
}

/// The schedule of our SYN or SYN-ACK.
#[derive(Default)]
pub struct SynTimer {
    timeouts: u32,
    next_at: Time,
    /// Whether the SYN is to be sent once out of turn.
    is_requested: bool,
    transmissions: u32,
    first_sent: Time,
}

impl SynTimer {
    /// Returns whether the SYN is due, and if so counts it as sent.
    pub fn poll_send(&mut self, now: Time) -> bool {
        let is_on_schedule = now >= self.next_at && self.timeouts < MAX_ATTEMPTS;
        if !std::mem::take(&mut self.is_requested) && !is_on_schedule {
            return false;
        }
        if is_on_schedule {
            self.next_at = now + FIRST_TIMEOUT * (1 << self.timeouts);
            self.timeouts += 1;
        }
        if self.transmissions == 0 {
            self.first_sent = now;
        }
        self.transmissions = self.transmissions.saturating_add(1);
        true
    }

    /// Has the SYN sent again, because the remote end has repeated its own.
    pub fn request(&mut self) {
        self.is_requested = true;
    }

    pub fn has_given_up(&self, now: Time) -> bool {
        self.timeouts == MAX_ATTEMPTS && now >= self.next_at
    }

    /// The round trip of a SYN that is answered now, unless it was sent more than once (RFC 6298 section 3).
    pub fn round_trip(&self, now: Time) -> Option<Duration> {
        (self.transmissions == 1).then(|| now - self.first_sent)
    }

    pub fn poll_timeout(&self) -> Time {
        self.next_at
    }
}
