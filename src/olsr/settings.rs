//! The constants of section 18, with the RFC's values as defaults.

use std::time::Duration;

use super::tuning::{HELLO_HOLD_FACTOR, HELLO_STRETCH_MAX};

pub const WILL_NEVER: u8 = 0;
const WILL_DEFAULT: u8 = 3;
pub const WILL_ALWAYS: u8 = 7;

/// How routes beyond the neighbourhood are found. The numbers are those of a node's node info.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Olsr = 0,
    Fisheye = 1,
    Cluster = 2,
    Reactive = 3,
}

impl Mode {
    pub const ALL: [(&str, Self); 4] = [
        ("olsr", Self::Olsr),
        ("fisheye", Self::Fisheye),
        ("cluster", Self::Cluster),
        ("reactive", Self::Reactive),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    /// Fisheye changes only when TCs are sent, so it mixes with plain OLSR.
    pub fn works_with(self, other: Self) -> bool {
        self == other || [self, other].iter().all(|mode| matches!(mode, Self::Olsr | Self::Fisheye))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timers {
    /// Changes go out at once, and intervals stretch while nothing changes.
    Adaptive,
    /// Every message waits for its interval.
    Rfc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// The costs that the link layer measures.
    Quality = 0,
    Hops = 1,
}

impl Timers {
    pub const ALL: [(&str, Self); 2] = [("adaptive", Self::Adaptive), ("rfc", Self::Rfc)];
}

impl Metric {
    pub const ALL: [(&str, Self); 2] = [("quality", Self::Quality), ("hops", Self::Hops)];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

/// Who is on the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Only members, which know our private message types.
    Overlay,
    /// Other routers, which speak the RFC.
    Rfc,
    /// Other routers, which speak olsrd's link-quality messages.
    Lq,
}

/// When a node relays a flood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flooding {
    /// If its first copy came from an MPR selector (section 3.4.1). That reaches every node only where
    /// all neighbours hear a broadcast at once.
    FirstCopy,
    /// If any copy did. On an overlay, a copy can overtake the one that a node was chosen to relay.
    AnySelector,
    /// Always. It is the baseline that MPRs are measured against.
    Classical,
}

/// Which links a TC advertises (section 15.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcRedundancy {
    Selectors = 0,
    SelectorsAndMprs = 1,
    AllNeighbors = 2,
}

/// How often a message is sent, and how long its receivers believe it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub interval: Duration,
    pub hold: Duration,
}

impl Period {
    /// Section 18.3: a holding time is three intervals.
    pub fn every(interval: Duration) -> Self {
        Self { interval, hold: interval * 3 }
    }
}

/// Section 18.7.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HysteresisSettings {
    pub high: f64,
    pub low: f64,
    pub scaling: f64,
}

impl Default for HysteresisSettings {
    fn default() -> Self {
        Self { high: 0.8, low: 0.3, scaling: 0.5 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub dialect: Dialect,
    pub mode: Mode,
    pub timers: Timers,
    pub metric: Metric,
    /// The link layer reports every link that comes or goes, so HELLOs need not find out.
    pub has_link_layer: bool,
    pub hello: Period,
    pub tc: Period,
    pub mid: Period,
    pub hna: Period,
    pub dup_hold_time: Duration,
    pub max_jitter: Duration,
    pub willingness: u8,
    pub tc_redundancy: TcRedundancy,
    pub mpr_coverage: usize,
    pub hysteresis: Option<HysteresisSettings>,
    /// Max-Min's d: how many hops a member may be from its clusterhead.
    pub cluster_radius: u8,
    /// How long a route found on demand outlives its last packet.
    pub route_hold_time: Duration,
    pub flooding: Flooding,
    /// Longer messages are split. The default, once sealed, fits IPv6's minimum MTU.
    pub max_packet: usize,
}

impl Settings {
    /// Of TC_Cluster. Its paper asks only that it be slower than the TC.
    pub fn tc_cluster(&self) -> Period {
        Period { interval: self.tc.interval * 2, hold: self.tc.hold * 2 }
    }

    /// The HELLO period after `repeats` unchanged ones.
    pub fn hello_after(&self, repeats: u32) -> Period {
        if !self.has_link_layer || self.timers == Timers::Rfc {
            return self.hello;
        }
        let stretch = 2u32.saturating_pow(repeats).min(HELLO_STRETCH_MAX);
        Period {
            interval: self.hello.interval * stretch,
            hold: self.hello.hold * stretch * HELLO_HOLD_FACTOR,
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        let hello = Period::every(Duration::from_secs(2));
        let tc = Period::every(Duration::from_secs(5));
        Self {
            dialect: Dialect::Overlay,
            mode: Mode::Olsr,
            timers: Timers::Adaptive,
            metric: Metric::Quality,
            has_link_layer: false,
            hello,
            tc,
            mid: tc,
            hna: tc,
            dup_hold_time: Duration::from_secs(30),
            max_jitter: hello.interval / 4,
            willingness: WILL_DEFAULT,
            tc_redundancy: TcRedundancy::Selectors,
            mpr_coverage: 1,
            hysteresis: None,
            cluster_radius: 3,
            route_hold_time: Duration::from_secs(3),
            flooding: Flooding::AnySelector,
            max_packet: 1200,
        }
    }
}
