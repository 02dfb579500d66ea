//! BBR's model of the path: its bandwidth, its least round trip, and how unevenly it acknowledges.

use std::time::Duration;

use crate::tcp::send::rate::Rate;
use crate::time::Time;

/// BtlBwFilterLen. The bandwidth is the highest rate of this many round trips.
const FILTER_ROUNDS: usize = 10;
/// RTpropFilterLen. A least round trip this old must be measured again.
const MIN_RTT_LIFETIME: Duration = Duration::from_secs(10);
/// No more than this much of the bandwidth is ever put down to ACKs that come in bunches.
const MAX_AGGREGATION: Duration = Duration::from_millis(100);

/// The highest value of the last few round trips.
#[derive(Default)]
struct MaxFilter {
    by_round: [f32; FILTER_ROUNDS],
    latest_round: u64,
}

impl MaxFilter {
    fn get(&self) -> f64 {
        self.by_round.into_iter().fold(0.0, f32::max).into()
    }

    /// Old values leave only when a new one comes, so that a pause makes the filter forget nothing.
    fn update(&mut self, round: u64, value: f64) {
        for passed in (self.latest_round + 1..=round).take(FILTER_ROUNDS) {
            self.by_round[passed as usize % FILTER_ROUNDS] = 0.0;
        }
        self.latest_round = round;
        let slot = &mut self.by_round[round as usize % FILTER_ROUNDS];
        *slot = slot.max(value as f32);
    }
}

/// What the ACKs have shown of the path.
pub struct Model {
    bandwidth: MaxFilter,
    min_rtt: Option<Duration>,
    min_rtt_measured: Time,
    /// The most bytes by which the ACKs have run ahead of the bandwidth.
    aggregation: MaxFilter,
    /// When the ACKs last started to run ahead.
    bunch_start: Time,
    acked_in_bunch: u64,
}

impl Model {
    pub fn new(now: Time, rtt: Option<Duration>) -> Self {
        Self {
            bandwidth: MaxFilter::default(),
            min_rtt: rtt,
            min_rtt_measured: now,
            aggregation: MaxFilter::default(),
            bunch_start: now,
            acked_in_bunch: 0,
        }
    }

    /// BtlBw.
    pub fn bandwidth(&self) -> Rate {
        self.bandwidth.get()
    }

    /// RTprop.
    pub fn min_rtt(&self) -> Option<Duration> {
        self.min_rtt
    }

    /// The bandwidth-delay product: the bytes that fill the path with no queue.
    pub fn path_capacity(&self) -> Option<u64> {
        self.min_rtt.map(|rtt| (self.bandwidth() * rtt.as_secs_f64()) as u64)
    }

    /// The bytes that must be in flight, beyond those that fill the path, to last until the next bunch of
    /// ACKs.
    pub fn aggregation(&self) -> u64 {
        self.aggregation.get().min(self.bandwidth() * MAX_AGGREGATION.as_secs_f64()) as u64
    }

    pub fn update_bandwidth(&mut self, round: u64, rate: Rate) {
        self.bandwidth.update(round, rate);
    }

    /// Takes an ACK of `acked` bytes, on a connection whose congestion window is `window`.
    pub fn update_aggregation(&mut self, now: Time, round: u64, acked: u64, window: u64) {
        let mut expected = (self.bandwidth() * (now - self.bunch_start).as_secs_f64()) as u64;
        if self.acked_in_bunch <= expected {
            self.restart_bunch(now);
            expected = 0;
        }
        self.acked_in_bunch += acked;
        self.aggregation.update(round, (self.acked_in_bunch - expected).min(window) as f64);
    }

    pub fn restart_bunch(&mut self, now: Time) {
        self.bunch_start = now;
        self.acked_in_bunch = 0;
    }

    pub fn is_min_rtt_stale(&self, now: Time) -> bool {
        now - self.min_rtt_measured > MIN_RTT_LIFETIME
    }

    pub fn update_min_rtt(&mut self, now: Time, sample: Duration) {
        if self.min_rtt.is_none_or(|least| sample < least) || self.is_min_rtt_stale(now) {
            self.min_rtt = Some(sample);
            self.renew_min_rtt(now);
        }
    }

    pub fn renew_min_rtt(&mut self, now: Time) {
        self.min_rtt_measured = now;
    }
}
