//! RACK (RFC 8985 section 6): a segment is lost if one that was sent after it has arrived, and it is overdue.

use std::time::Duration;

use super::rtt::RoundTrip;
use super::scoreboard::{Scoreboard, Sent};
use crate::tcp::sequence::Position;
use crate::time::Time;

/// DupThresh. On a path that has never reordered, this many segments beyond a hole prove a loss.
pub const DUPLICATE_THRESHOLD: usize = 3;
/// A reordering window that D-SACKs have widened stays so for this many recoveries.
const WIDE_RECOVERIES: u32 = 16;

/// Whether lost segments are being repaired.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Open,
    Recovery,
}

/// The state of section 5.3.
pub struct Rack {
    /// The number of the latest transmission that has arrived, which stands for RACK.xmit_ts and
    /// RACK.end_seq.
    latest_arrived: u64,
    /// RACK.rtt, the round trip of that transmission.
    latest_rtt: Duration,
    /// RACK.fack, the highest position that has arrived.
    highest_arrived: Position,
    has_seen_reordering: bool,
    /// RACK.reo_wnd_mult, the reordering window in quarters of the least round trip.
    window_quarters: u32,
    /// RACK.reo_wnd_persist.
    wide_recoveries_left: u32,
    /// RACK.dsack_round. Until this is acknowledged, further D-SACKs do not widen the window.
    dsack_round_end: Position,
    /// When the next segment will be overdue.
    timeout: Time,
}

impl Rack {
    pub fn new() -> Self {
        Self {
            latest_arrived: 0,
            latest_rtt: Duration::ZERO,
            highest_arrived: 0,
            has_seen_reordering: false,
            window_quarters: 1,
            wide_recoveries_left: 0,
            dsack_round_end: 0,
            timeout: Time::NEVER,
        }
    }

    /// Takes a segment whose last transmission has arrived, in ascending order within an ACK (steps 2 and 3).
    pub fn handle_arrived(&mut self, now: Time, sent: &Sent) {
        if sent.last.number > self.latest_arrived {
            self.latest_arrived = sent.last.number;
            self.latest_rtt = now - sent.last.at;
        }
        self.has_seen_reordering |= sent.range.end < self.highest_arrived && !sent.last.is_repeat;
        self.highest_arrived = self.highest_arrived.max(sent.range.end);
    }

    /// Widens the window, once in a round trip, because a segment was sent again for nothing (step 4).
    pub fn handle_dsack(&mut self, unacknowledged: Position, next: Position) {
        // The original must have been overtaken, though its ACK could not be told from the repeat's.
        self.has_seen_reordering = true;
        if unacknowledged >= self.dsack_round_end {
            self.dsack_round_end = next;
            self.window_quarters = self.window_quarters.saturating_add(1);
            self.wide_recoveries_left = WIDE_RECOVERIES;
        }
    }

    pub fn handle_recovery_end(&mut self) {
        self.wide_recoveries_left = self.wide_recoveries_left.saturating_sub(1);
        if self.wide_recoveries_left == 0 {
            self.window_quarters = 1;
        }
    }

    /// Marks the overdue segments as lost, and returns their bytes (step 5).
    pub fn detect_loss(&mut self, now: Time, board: &mut Scoreboard, rtt: &RoundTrip, phase: Phase) -> u64 {
        let is_certain = phase == Phase::Recovery || board.sacked_count() >= DUPLICATE_THRESHOLD;
        let reordering_window = if is_certain && !self.has_seen_reordering {
            Duration::ZERO
        } else {
            (rtt.min() / 4).saturating_mul(self.window_quarters).min(rtt.smoothed().unwrap_or_default())
        };
        self.timeout = Time::NEVER;
        board.mark_lost_while(|transmission| {
            if transmission.number >= self.latest_arrived {
                return false;
            }
            let overdue_at = transmission.at + self.latest_rtt + reordering_window;
            if now < overdue_at {
                self.timeout = overdue_at;
            }
            now >= overdue_at
        })
    }

    pub fn poll_timeout(&self) -> Time {
        self.timeout
    }
}
