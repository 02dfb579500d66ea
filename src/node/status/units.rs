//! Converts internal figures into the units and words that the user sees.

use std::time::Duration;

use crate::olsr::Metric;

const MICROSECONDS_PER_MILLISECOND: f64 = 1000.0;

/// Returns a time in milliseconds, to the microsecond.
pub fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / MICROSECONDS_PER_MILLISECOND
}

/// Returns a cost of the quality metric, which counts microseconds, in milliseconds.
pub fn cost_in_milliseconds(cost: u64) -> f64 {
    cost as f64 / MICROSECONDS_PER_MILLISECOND
}

/// Returns the cost of a path in the unit of `metric`: milliseconds or hops.
pub fn shown_cost(metric: Metric, cost: u64, hops: u16) -> f64 {
    match metric {
        Metric::Hops => hops.into(),
        Metric::Quality => cost_in_milliseconds(cost),
    }
}

pub fn round_to_thousandths(share: f64) -> f64 {
    (share * 1000.0).round() / 1000.0
}
