//! A link's loss and round trip, and the cost that routes go by.

use std::time::Duration;

use crate::time::Time;

/// In microseconds of round trip.
pub type Cost = u32;

/// What a hop costs in itself.
const HOP: Duration = Duration::from_millis(1);
/// A shorter round trip counts as this, so that on a LAN hops decide and noise does not.
const LEAST_RTT: Duration = Duration::from_millis(1);
/// Times the square of the loss: 5% of probes lost costs 2.5 ms, 20% 40 ms and half 250 ms.
const LOSS_PENALTY: Duration = Duration::from_secs(1);
/// The loss is an average over about this many probes.
const LOSS_MEMORY: u32 = 64;
/// The round trip is the least of one to two such periods. Our own traffic's queue must not raise it,
/// or routes would swing from one path to the other.
const RTT_PERIOD: Duration = Duration::from_secs(4);
const LASTING_RISE: Duration = Duration::from_secs(20);
const YOUNG_SAMPLES: u32 = 4;
const PATIENCE: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(3);
/// A live link is called down less often than once in this many probes.
const FALSE_ALARM_ODDS: f64 = 1e10;

#[derive(Default)]
pub struct Quality {
    samples: u32,
    /// Of probes, there and back.
    loss: f64,
    smoothed_rtt: Duration,
    rtt_deviation: Duration,
    last_rtt: Duration,
    /// Between one round trip and the next, so that a lasting change does not count as noise.
    jitter: Duration,
    /// Of the last period and of this one.
    least_rtt: [Duration; 2],
    period_end: Time,
    /// What the cost goes by. Each follows its measurement only by a step that noise cannot explain.
    settled_rtt: Duration,
    settled_loss: f64,
    risen_since: Time,
}

impl Quality {
    /// A reply after `rtt`, which shows that `lost` probes before it got none.
    pub fn record(&mut self, now: Time, rtt: Duration, lost: usize) {
        let is_first = self.samples == 0;
        for is_lost in std::iter::repeat_n(true, lost).chain([false]) {
            self.samples = self.samples.saturating_add(1);
            self.loss +=
                (f64::from(u8::from(is_lost)) - self.loss) / f64::from(self.samples.clamp(8, LOSS_MEMORY));
        }
        if is_first {
            (self.smoothed_rtt, self.last_rtt, self.least_rtt, self.risen_since) = (rtt, rtt, [rtt; 2], now);
        }
        self.jitter = (self.jitter * 3 + std::mem::replace(&mut self.last_rtt, rtt).abs_diff(rtt)) / 4;
        // As RFC 6298.
        self.rtt_deviation = (self.rtt_deviation * 3 + self.smoothed_rtt.abs_diff(rtt)) / 4;
        self.smoothed_rtt = (self.smoothed_rtt * 7 + rtt) / 8;
        if now >= self.period_end {
            (self.least_rtt, self.period_end) = ([self.least_rtt[1], rtt], now + RTT_PERIOD);
        }
        self.least_rtt[1] = self.least_rtt[1].min(rtt);
        if !self.is_young() {
            self.settle(now);
        }
    }

    fn settle(&mut self, now: Time) {
        let (least, settled) =
            (self.least_rtt[0].min(self.least_rtt[1]).max(LEAST_RTT), self.settled_rtt.max(LEAST_RTT));
        // Noise only ever adds delay, so a rise needs more proof than a fall: it must stand clear, or last.
        let step = (settled / 12).max(HOP * 2 / 3);
        let rise = if self.settled_rtt.is_zero() { step } else { step.max(HOP * 2) };
        if least <= settled + rise.max((self.jitter * 2).min(settled / 2)) {
            self.risen_since = now;
        }
        let is_proven = least + step.max(HOP) < settled
            || least > settled + rise.max(self.jitter * 4)
            || now > self.risen_since + LASTING_RISE;
        self.settled_rtt = if is_proven { least } else { settled };
        let loss = self.loss.max(self.settled_loss);
        let three_deviations = 3.0 * (loss * (1.0 - loss) / f64::from(2 * LOSS_MEMORY)).sqrt();
        let is_gone = self.loss < 0.01 && self.settled_loss >= 0.01;
        if (self.loss - self.settled_loss).abs() > three_deviations.max(0.04) || is_gone {
            self.settled_loss = self.loss;
        }
    }

    pub fn cost(&self) -> Cost {
        let cost = HOP + self.settled_rtt.max(LEAST_RTT) + LOSS_PENALTY.mul_f64(self.settled_loss.powi(2));
        cost.as_micros().try_into().unwrap_or(Cost::MAX)
    }

    pub fn is_young(&self) -> bool {
        self.samples < YOUNG_SAMPLES
    }

    pub fn rtt(&self) -> Duration {
        self.smoothed_rtt
    }

    pub fn loss(&self) -> f64 {
        self.loss
    }

    /// How long a reply may take before it is overdue.
    pub fn patience(&self) -> Duration {
        (self.smoothed_rtt * 5 / 4 + self.rtt_deviation * 4).clamp(*PATIENCE.start(), *PATIENCE.end())
    }

    pub fn losses_beyond_chance(&self) -> u32 {
        (FALSE_ALARM_ODDS.ln() / -self.loss.clamp(0.2, 0.75).ln()).ceil() as u32
    }
}
