//! Spreads packets over time, at the rate that congestion control asks for.

use std::time::Duration;

use super::rate::Rate;
use crate::time::Time;

/// The granularity of the caller's timer. A packet may leave this much early, and one that leaves this much
/// late does not delay the next.
pub const TICK: Duration = Duration::from_millis(1);
/// However low the estimate of the rate has fallen, the next packet follows within this time.
const MAX_GAP: Duration = Duration::from_secs(1);

/// The schedule of a connection's data.
#[derive(Default)]
pub struct Pacer {
    /// When the next packet would leave if the timer were exact.
    next_at: Time,
}

impl Pacer {
    /// The earliest time for the next packet.
    pub fn release_at(&self) -> Time {
        self.next_at - TICK
    }

    pub fn handle_sent(&mut self, now: Time, bytes: u64, rate: Rate) {
        let gap = Duration::from_secs_f64((bytes as f64 / rate).min(MAX_GAP.as_secs_f64()));
        self.next_at = self.next_at.max(now - TICK) + gap;
    }
}
