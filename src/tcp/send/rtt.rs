//! The round-trip time, and the retransmission timeout that follows from it (RFC 6298).

use std::time::Duration;

/// The timeout before any round trip has been measured (section 2.1).
const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);
/// The timeout exceeds the round trip by at least this much, which covers a delayed ACK.
/// Like Linux, this departs from the RFC's least timeout of a second.
pub const MIN_MARGIN: Duration = Duration::from_millis(200);
/// The longest timeout (section 2.5).
const MAX_TIMEOUT: Duration = Duration::from_secs(60);

/// The estimates that the samples so far give.
#[derive(Default)]
pub struct RoundTrip {
    /// SRTT, once there has been a sample.
    smoothed: Option<Duration>,
    /// RTTVAR.
    variation: Duration,
    min: Duration,
}

impl RoundTrip {
    /// Takes a sample, with the weights of sections 2.2 and 2.3.
    pub fn update(&mut self, sample: Duration) {
        let Some(smoothed) = self.smoothed else {
            *self = Self { smoothed: Some(sample), variation: sample / 2, min: sample };
            return;
        };
        self.variation = (3 * self.variation + smoothed.abs_diff(sample)) / 4;
        self.smoothed = Some((7 * smoothed + sample) / 8);
        self.min = self.min.min(sample);
    }

    pub fn smoothed(&self) -> Option<Duration> {
        self.smoothed
    }

    /// The least sample, which is zero before the first.
    pub fn min(&self) -> Duration {
        self.min
    }

    /// The RTO, doubled for each of `backoffs` (section 5.5).
    pub fn timeout(&self, backoffs: u32) -> Duration {
        let first = self.smoothed.map_or(INITIAL_TIMEOUT, |rtt| rtt + MIN_MARGIN.max(4 * self.variation));
        first.saturating_mul(2u32.saturating_pow(backoffs)).min(MAX_TIMEOUT)
    }
}
