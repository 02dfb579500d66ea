//! The share of a link's probes that are lost, there and back.

/// The loss is a moving average over about this many probes.
const MEMORY: u32 = 64;
/// On a new link, a probe still weighs no more than one in this many.
const LEAST_MEMORY: u32 = 8;
/// A smaller change never moves the settled loss.
const LEAST_STEP: f64 = 0.04;
/// A loss that has fallen below this is over, however small the fall.
const NEGLIGIBLE: f64 = 0.01;
/// A live link is called down less often than once in this many probes.
const FALSE_ALARM_ODDS: f64 = 1e10;
/// For that verdict the loss is taken to be within these, which makes it come after 15 to 81 probes.
const LEAST_ASSUMED: f64 = 0.2;
const MOST_ASSUMED: f64 = 0.75;

#[derive(Default)]
pub struct Loss {
    samples: u32,
    average: f64,
    /// The loss that the link's cost goes by.
    settled: f64,
}

impl Loss {
    pub fn samples(&self) -> u32 {
        self.samples
    }

    pub fn average(&self) -> f64 {
        self.average
    }

    pub fn settled(&self) -> f64 {
        self.settled
    }

    /// Counts `lost` probes that got no reply, and then one that did.
    pub fn record(&mut self, lost: usize) {
        for _ in 0..lost {
            self.add_sample(1.0);
        }
        self.add_sample(0.0);
    }

    /// Moves the settled loss to the average, if the two differ by more than three standard deviations.
    pub fn settle(&mut self) {
        let loss = self.average.max(self.settled);
        // A moving average over `MEMORY` samples varies as a simple mean of twice as many does.
        let deviation = (loss * (1.0 - loss) / f64::from(2 * MEMORY)).sqrt();
        let has_moved = (self.average - self.settled).abs() > (3.0 * deviation).max(LEAST_STEP);
        let is_over = self.average < NEGLIGIBLE && self.settled >= NEGLIGIBLE;
        if has_moved || is_over {
            self.settled = self.average;
        }
    }

    /// Returns the least `n` for which `n` losses in a row are as unlikely as [`FALSE_ALARM_ODDS`] demands.
    pub fn longest_chance_run(&self) -> u32 {
        let loss = self.average.clamp(LEAST_ASSUMED, MOST_ASSUMED);
        (FALSE_ALARM_ODDS.ln() / -loss.ln()).ceil() as u32
    }

    fn add_sample(&mut self, sample: f64) {
        self.samples = self.samples.saturating_add(1);
        self.average += (sample - self.average) / f64::from(self.samples.clamp(LEAST_MEMORY, MEMORY));
    }
}
