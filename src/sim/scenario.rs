//! All that decides a run, but for its seed.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::olsr;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub nodes: usize,
    pub setting: Setting,
    pub routing: olsr::Settings,
    pub flows: Flows,
    pub duration: Duration,
    /// Control traffic before this is left out of the totals.
    pub warm_up: Duration,
    /// Each node's timers start at a random time within this.
    pub start_within: Duration,
}

#[derive(Clone, Debug)]
pub enum Setting {
    Links(Vec<Link>),
    Radio(Radio),
}

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub ends: [usize; 2],
    /// 1 for a perfect link, like ETX.
    pub cost: f64,
    /// The share of each end's packets that arrive.
    pub delivery: [f64; 2],
}

/// Lengths are in metres.
#[derive(Clone, Debug)]
pub struct Radio {
    pub area: [f64; 2],
    pub range: f64,
    pub carrier_sense_range: f64,
    pub bit_rate: u64,
    pub retries: u32,
    /// A unicast that exhausts its retries is reported to the router as a lost link.
    pub link_layer_detection: bool,
    pub movement: Movement,
}

/// Random waypoint.
#[derive(Clone, Debug)]
pub struct Movement {
    /// In metres a second.
    pub speed: RangeInclusive<f64>,
    pub pause: RangeInclusive<Duration>,
}

/// Streams of a constant rate, between random pairs.
#[derive(Clone, Debug)]
pub struct Flows {
    pub count: usize,
    pub interval: Duration,
    /// Of the UDP payload.
    pub size: usize,
    pub start: RangeInclusive<Duration>,
    /// After this long a stream gives way to one between another pair.
    pub duration: Duration,
    /// How long a packet waits for a route that is sought on demand.
    pub patience: Duration,
}

impl Link {
    pub fn perfect(a: usize, b: usize) -> Self {
        Self { ends: [a, b], cost: 1.0, delivery: [1.0; 2] }
    }
}

impl Default for Radio {
    /// The 802.11 of the papers' simulations.
    fn default() -> Self {
        Self {
            area: [1000.0; 2],
            range: 250.0,
            carrier_sense_range: 550.0,
            bit_rate: 2_000_000,
            retries: 7,
            link_layer_detection: true,
            movement: Movement { speed: 0.0..=0.0, pause: Duration::ZERO..=Duration::ZERO },
        }
    }
}

impl Flows {
    pub const NONE: Self = Self {
        count: 0,
        interval: Duration::from_secs(1),
        size: 64,
        start: Duration::ZERO..=Duration::ZERO,
        duration: Duration::MAX,
        patience: crate::forward::PATIENCE,
    };
}

pub fn pick(rng: &mut fastrand::Rng, span: &RangeInclusive<Duration>) -> Duration {
    *span.start() + span.end().saturating_sub(*span.start()).mul_f64(rng.f64())
}
