//! The description of a run: everything that decides its outcome, except the seed.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::olsr;

/// The nodes of a run, what joins them, and what they send.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub nodes: usize,
    pub medium: MediumKind,
    pub protocol: Protocol,
    /// The settings of tunhop's routers.
    pub routing: olsr::Settings,
    /// Whether those sign what they flood, as agents do.
    pub signing: bool,
    pub flows: Flows,
    pub duration: Duration,
    /// Control traffic before this time is left out of the totals.
    pub warm_up: Duration,
    /// Each node's timers start at a random time within this span.
    pub start_within: Duration,
}

/// What routes the packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tunhop,
    Aodv,
    Dsr,
}

impl Protocol {
    /// Every protocol, with its name in a scenario.
    pub const ALL: [(&str, Self); 3] = [("tunhop", Self::Tunhop), ("aodv", Self::Aodv), ("dsr", Self::Dsr)];

    pub fn name(self) -> &'static str {
        let (name, _) = Self::ALL[self as usize];
        name
    }
}

/// What a flow sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// It sends packets at a constant rate.
    Udp,
    /// It sends as much as one connection of our own TCP takes.
    Tcp,
}

/// The medium that joins the nodes.
#[derive(Clone, Debug)]
pub enum MediumKind {
    Links(Vec<Link>),
    Radio(Radio),
}

/// A fixed link between two nodes.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub ends: [usize; 2],
    /// The routing cost. Like ETX, it is 1 for a perfect link.
    pub cost: f64,
    /// The share of each end's packets that arrive.
    pub delivery: [f64; 2],
}

/// A shared radio channel, and the area in which its nodes move. Lengths are in metres.
#[derive(Clone, Debug)]
pub struct Radio {
    /// The width and the height.
    pub area: [f64; 2],
    /// The distance up to which a frame can be received.
    pub range: f64,
    /// The distance up to which a frame makes the channel busy, and can cause a collision.
    pub carrier_sense_range: f64,
    /// The bits sent in a second.
    pub bit_rate: u64,
    /// The number of times that a failed unicast is sent again.
    pub retries: u32,
    /// Whether a unicast that exhausts its retries is reported to the router as a lost link.
    pub link_layer_detection: bool,
    pub movement: Movement,
}

/// The parameters of the random waypoint model.
#[derive(Clone, Debug)]
pub struct Movement {
    /// The speed of a walk, in metres a second.
    pub speed: RangeInclusive<f64>,
    /// The wait at each waypoint.
    pub pause: RangeInclusive<Duration>,
}

/// The data traffic: flows between random pairs of nodes.
#[derive(Clone, Debug)]
pub struct Flows {
    pub count: usize,
    pub transport: Transport,
    /// The time between two packets of a UDP flow.
    pub interval: Duration,
    /// The size of the data in a packet, in bytes.
    pub size: usize,
    /// Each flow starts at a random time in this range.
    pub start: RangeInclusive<Duration>,
    /// After this long, a flow is replaced by one between another pair.
    pub duration: Duration,
    /// The longest that a packet waits for a route which is sought on demand.
    pub patience: Duration,
}

impl Scenario {
    /// Returns a run of tunhop's routers without signatures or data, in which all start at once.
    pub fn new(nodes: usize, medium: MediumKind, routing: olsr::Settings, duration: Duration) -> Self {
        Self {
            nodes,
            medium,
            protocol: Protocol::Tunhop,
            routing,
            signing: false,
            flows: Flows::NONE,
            duration,
            warm_up: Duration::ZERO,
            start_within: Duration::ZERO,
        }
    }

    /// Returns the routing mode, or the name of the baseline protocol.
    pub fn mode_name(&self) -> &'static str {
        if self.protocol == Protocol::Tunhop { self.routing.mode.name() } else { self.protocol.name() }
    }

    /// Returns the duration in seconds, rounded up.
    pub fn whole_seconds(&self) -> u64 {
        self.duration.as_secs_f64().ceil() as u64
    }

    /// Returns the part of the run after the warm-up, in which control traffic is counted.
    pub fn counted_duration(&self) -> Duration {
        self.duration - self.warm_up
    }
}

impl Link {
    /// Returns a link that loses nothing and has the lowest cost.
    pub fn perfect(a: usize, b: usize) -> Self {
        Self { ends: [a, b], cost: 1.0, delivery: [1.0; 2] }
    }
}

impl Default for Radio {
    /// Returns the 802.11 radio of the papers' simulations, with nodes that stand still.
    fn default() -> Self {
        Self {
            area: [1000.0; 2],
            range: 250.0,
            carrier_sense_range: 550.0,
            bit_rate: 2_000_000,
            // dot11ShortRetryLimit is 7, and counts the first attempt too.
            retries: 6,
            link_layer_detection: true,
            movement: Movement { speed: 0.0..=0.0, pause: Duration::ZERO..=Duration::ZERO },
        }
    }
}

impl Flows {
    /// No traffic. The fields other than `count` are the defaults for scenarios that have some.
    pub const NONE: Self = Self {
        count: 0,
        transport: Transport::Udp,
        interval: Duration::from_secs(1),
        size: 64,
        start: Duration::ZERO..=Duration::ZERO,
        duration: Duration::MAX,
        patience: crate::forward::HOLD_TIMEOUT,
    };
}

/// Returns a uniformly random duration in `range`.
pub fn random_duration(rng: &mut fastrand::Rng, range: &RangeInclusive<Duration>) -> Duration {
    *range.start() + range.end().saturating_sub(*range.start()).mul_f64(rng.f64())
}
