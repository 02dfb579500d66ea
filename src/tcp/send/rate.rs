//! Measures the rate at which data is delivered (draft-cheng-iccrg-delivery-rate-estimation).

use std::time::Duration;

use crate::time::Time;

/// A rate in bytes a second.
pub type Rate = f64;

/// The state of the delivery at the moment that a segment was sent.
#[derive(Clone, Copy, Default)]
pub struct Snapshot {
    /// The bytes that had been delivered.
    pub delivered: u64,
    /// When the last of those was acknowledged.
    delivered_at: Time,
    /// When the last of those had been sent.
    delivered_sent_at: Time,
    /// Whether the application, rather than the network, was holding the rate down.
    pub is_app_limited: bool,
}

/// Counts delivered bytes, and makes a sample of the rate from each ACK.
#[derive(Default)]
pub struct Sampler {
    current: Snapshot,
    /// Samples say nothing of the network until more than this many bytes have been delivered.
    app_limited_until: Option<u64>,
}

impl Sampler {
    /// The bytes that have been acknowledged, selectively or not.
    pub fn delivered(&self) -> u64 {
        self.current.delivered
    }

    pub fn is_app_limited(&self) -> bool {
        self.app_limited_until.is_some()
    }

    /// Marks all that is sent until the bytes `in_flight` have been delivered.
    pub fn mark_app_limited(&mut self, in_flight: u64) {
        self.app_limited_until = Some(self.current.delivered + in_flight);
    }

    /// Starts the clocks anew, so that the time in which nothing was outstanding counts in no sample.
    pub fn restart(&mut self, now: Time) {
        self.current.delivered_at = now;
        self.current.delivered_sent_at = now;
    }

    /// What a segment that is sent now must remember.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot { is_app_limited: self.is_app_limited(), ..self.current }
    }

    /// Counts the `bytes` that an ACK has delivered, of which the last was sent at `sent_at` with `snapshot`.
    /// Returns the rate, unless it was measured over less than `min_rtt`, which would overstate it.
    pub fn sample(
        &mut self,
        now: Time,
        bytes: u64,
        sent_at: Time,
        snapshot: Snapshot,
        min_rtt: Duration,
    ) -> Option<Rate> {
        self.current.delivered += bytes;
        self.current.delivered_at = now;
        self.current.delivered_sent_at = sent_at;
        self.app_limited_until.take_if(|until| self.current.delivered > *until);

        // ACKs can come in a bunch, but data is never delivered faster than it was sent.
        let interval = (now - snapshot.delivered_at).max(sent_at - snapshot.delivered_sent_at);
        let is_long_enough = interval >= min_rtt && !interval.is_zero();
        is_long_enough.then(|| (self.current.delivered - snapshot.delivered) as f64 / interval.as_secs_f64())
    }
}
