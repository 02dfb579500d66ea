//! A router's settings. The constants of section 18 have the RFC's values as defaults.

use std::net::IpAddr;
use std::time::Duration;

use super::modes::{Mode, ModeSettings};
use super::parameters::{
    Dialect, Flooding, HysteresisSettings, Metric, Period, TcRedundancy, Timers, WILL_DEFAULT,
};
use super::tuning::{HELLO_HOLD_FACTOR, HELLO_STRETCH_MAX};
use super::wire::Framing;

/// Everything that configures one router. It is fixed for the router's life.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub dialect: Dialect,
    pub mode: Mode,
    pub timers: Timers,
    pub metric: Metric,
    /// Whether a link layer reports every link that comes or goes, so that HELLOs need not find out.
    pub has_link_layer: bool,
    /// HELLO_INTERVAL and NEIGHB_HOLD_TIME.
    pub hello: Period,
    /// TC_INTERVAL and TOP_HOLD_TIME.
    pub tc: Period,
    /// MID_INTERVAL and MID_HOLD_TIME.
    pub mid: Period,
    /// HNA_INTERVAL and HNA_HOLD_TIME.
    pub hna: Period,
    /// DUP_HOLD_TIME: how long a message is remembered as already seen.
    pub dup_hold_time: Duration,
    /// MAXJITTER: the longest random delay of a message (section 3.5).
    pub max_jitter: Duration,
    /// How willing this node is to relay, from WILL_NEVER to WILL_ALWAYS.
    pub willingness: u8,
    pub tc_redundancy: TcRedundancy,
    /// MPR_COVERAGE: how many MPRs should reach each two-hop neighbour (section 16.1).
    pub mpr_coverage: usize,
    /// The constants of link hysteresis, or `None` to leave it off.
    pub hysteresis: Option<HysteresisSettings>,
    /// Max-Min's d: how many hops a member may be from its clusterhead.
    pub cluster_radius: u8,
    /// How long a route found on demand outlives its last packet.
    pub route_hold_time: Duration,
    pub flooding: Flooding,
    /// With the RFC's timers, whether every change of the advertised set hastens a TC, as section 9.3 allows.
    /// Otherwise only a lost link does.
    pub triggers_tcs: bool,
    /// The size of the longest packet. Longer messages are split. The default, once sealed, fits IPv6's
    /// minimum MTU.
    pub max_packet: usize,
}

impl Settings {
    /// Returns the HELLO period after `repeats` unchanged HELLOs. It stretches only with adaptive timers
    /// above a link layer.
    pub(super) fn hello_after(&self, repeats: u32) -> Period {
        if !self.has_link_layer || self.timers == Timers::Rfc {
            return self.hello;
        }
        let stretch = 2u32.saturating_pow(repeats).min(HELLO_STRETCH_MAX);
        Period {
            interval: self.hello.interval * stretch,
            hold: self.hello.hold * stretch * HELLO_HOLD_FACTOR,
        }
    }

    /// Whether the nodes are members, and each transmission occupies a channel that they share.
    pub(super) fn is_on_shared_medium(&self) -> bool {
        self.dialect == Dialect::Overlay && !self.has_link_layer
    }

    /// Returns NEIGHB_HOLD_TIME at its most stretched.
    pub(super) fn longest_hello_hold(&self) -> Duration {
        self.hello_after(u32::MAX).hold
    }

    /// Returns MPR_COVERAGE. Among members, in a mode that cannot confirm all two-hop links, it is at least
    /// two, so that one neighbour cannot end our floods by claiming to reach everyone.
    pub(super) fn mpr_coverage_when(&self, is_signed: bool) -> usize {
        let is_unconfirmed = is_signed && !self.mode.knows_whole_topology();
        if is_unconfirmed { self.mpr_coverage.max(2) } else { self.mpr_coverage }
    }

    /// Returns the part of the settings that a routing mode is built from.
    pub(super) fn for_mode(&self, main_address: IpAddr, framing: Framing, is_signed: bool) -> ModeSettings {
        ModeSettings {
            main_address,
            framing,
            is_signed,
            timers: self.timers,
            hello: self.hello,
            tc: self.tc,
            hna: self.hna,
            cluster_radius: self.cluster_radius,
            route_hold_time: self.route_hold_time,
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        let hello = Period::every(Duration::from_secs(2));
        let tc = Period::every(Duration::from_secs(5));
        Self {
            dialect: Dialect::Overlay,
            mode: Mode::default(),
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
            triggers_tcs: false,
            max_packet: 1200,
        }
    }
}
