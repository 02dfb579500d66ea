//! The types of the values that a router's settings hold.

use std::time::Duration;

/// The willingness of a node that never relays (section 18.8).
pub const WILL_NEVER: u8 = 0;
/// The willingness of a node that was given none.
pub const WILL_DEFAULT: u8 = 3;
/// The willingness of a node that every neighbour selects as an MPR.
pub const WILL_ALWAYS: u8 = 7;

/// When a node sends its messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timers {
    /// Changes go out at once, and intervals stretch while nothing changes.
    Adaptive,
    /// Every message waits for its interval.
    Rfc,
}

impl Timers {
    /// Every choice, with its name in the configuration.
    pub const ALL: [(&str, Self); 2] = [("adaptive", Self::Adaptive), ("rfc", Self::Rfc)];
}

/// What routes minimise. The numbers are those that a node info carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// The sum of the costs that the link layer measures.
    Quality = 0,
    /// The number of links, as in the RFC.
    Hops = 1,
}

impl Metric {
    /// Every metric in the order of its number, with its name in the configuration.
    pub const ALL: [(&str, Self); 2] = [("quality", Self::Quality), ("hops", Self::Hops)];

    pub fn name(self) -> &'static str {
        let (name, _) = Self::ALL[self as usize];
        name
    }
}

/// Which message types the other nodes on the network understand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// The nodes are all members, which know our private message types.
    Overlay,
    /// The nodes are other routers, which speak the RFC.
    Rfc,
    /// The nodes are other routers, which speak olsrd's link-quality messages.
    Lq,
}

/// When a node relays a flooded message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flooding {
    /// It relays if the first copy came from an MPR selector (section 3.4.1). That reaches every node only
    /// where all neighbours hear a broadcast at once.
    FirstCopy,
    /// It relays if any copy came from an MPR selector. On an overlay, another copy can overtake the one
    /// that the node was selected to relay.
    AnySelector,
    /// It always relays. This is the baseline that MPRs are measured against.
    Classical,
}

/// Which links a TC advertises: TC_REDUNDANCY of section 15.1.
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
    /// Returns the period whose holding time is three intervals (section 18.3).
    pub fn every(interval: Duration) -> Self {
        Self { interval, hold: interval * 3 }
    }
}

/// The constants of link hysteresis (sections 14.3 and 18.7).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HysteresisSettings {
    /// HYST_THRESHOLD_HIGH: a link is accepted above this quality.
    pub high: f64,
    /// HYST_THRESHOLD_LOW: a link is dropped below this quality.
    pub low: f64,
    /// HYST_SCALING: the weight of the latest packet in the quality.
    pub scaling: f64,
}

impl Default for HysteresisSettings {
    fn default() -> Self {
        Self { high: 0.8, low: 0.3, scaling: 0.5 }
    }
}
