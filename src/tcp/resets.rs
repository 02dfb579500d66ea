//! The schedule of the RSTs that a connection sends.
//!
//! Unlike RFC 9293, this repeats the RST of an abort, because an end that only reads would never learn of its
//! loss.

use std::time::Duration;

use crate::time::Time;

/// The RST of an abort is sent once, and then again after each of these waits.
const REPEAT_INTERVALS: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(200), Duration::from_millis(400)];

/// The RSTs that are yet to be sent.
#[derive(Default)]
pub struct Resets {
    sequence: u32,
    /// Whether `sequence` is a number that the remote end has acknowledged.
    is_confirmed: bool,
    is_answer_due: bool,
    /// When the RST of an abort is next sent, if it is.
    next_at: Option<Time>,
    repeats: usize,
}

impl Resets {
    /// Starts the RSTs of an abort.
    pub fn start(&mut self, now: Time, sequence: u32) {
        *self = Self { sequence, next_at: Some(now), ..Self::default() };
    }

    /// Takes the number that the remote end expects. During an abort, an ACK that was overtaken is ignored.
    pub fn handle_ack(&mut self, acknowledgment: u32) {
        let is_older = acknowledgment.wrapping_sub(self.sequence).cast_signed() < 0;
        if !(self.next_at.is_some() && self.is_confirmed && is_older) {
            self.sequence = acknowledgment;
        }
        self.is_confirmed = true;
    }

    /// Has one RST sent at once, besides any repeats.
    pub fn answer(&mut self) {
        self.is_answer_due = true;
    }

    /// Returns the sequence number of a RST that is due, and counts that as sent.
    pub fn poll_send(&mut self, now: Time) -> Option<u32> {
        let is_on_schedule = now >= self.poll_timeout();
        if is_on_schedule {
            self.next_at = REPEAT_INTERVALS.get(self.repeats).map(|&interval| now + interval);
            self.repeats += 1;
        }
        (std::mem::take(&mut self.is_answer_due) || is_on_schedule).then_some(self.sequence)
    }

    pub fn poll_timeout(&self) -> Time {
        self.next_at.unwrap_or(Time::NEVER)
    }
}
