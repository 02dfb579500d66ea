//! The scenario of Clausen et al., "The Optimized Link State Routing Protocol: Evaluation through Experiments
//! and Simulation", section IV, and the protocols that it compares. The `jitter`, `mobility` and `tcp`
//! studies share it.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::mprdv;
use super::setup::rfc_routing;
use super::study::Scale;
use crate::olsr::{self, Flooding, Mode};
use crate::sim::{Flows, MediumKind, Movement, Protocol, Radio, Report, Scenario};

/// The paper's speeds, in metres a second, where an experiment does not vary them.
pub const USUAL_SPEED: RangeInclusive<f64> = 1.0..=5.0;
/// The paper's number of flows, where an experiment does not vary it.
pub const USUAL_FLOWS: usize = 25;

pub const FLOWS: &str = "Flows";
pub const OVERHEAD: &str = "Control traffic, kB/s";
pub const DELIVERY: &str = "Share of packets delivered";

/// One of the protocols that are compared.
pub struct Contender {
    pub name: &'static str,
    protocol: Protocol,
    routing: olsr::Settings,
    link_layer_detection: bool,
}

impl Contender {
    /// Returns the paper's OLSR. Unlike an agent, it does not react to a unicast that fails.
    pub fn papers_olsr() -> Self {
        Self {
            name: "OLSR",
            protocol: Protocol::Tunhop,
            routing: rfc_routing(Mode::Olsr),
            link_layer_detection: false,
        }
    }

    /// Returns the paper's three protocols, and OLSR with the link-layer detection that the other two have.
    pub fn of_paper() -> [Self; 4] {
        let detecting =
            |name, protocol| Self { name, protocol, link_layer_detection: true, ..Self::papers_olsr() };
        [
            Self::papers_olsr(),
            detecting("OLSR with link-layer detection", Protocol::Tunhop),
            detecting("AODV", Protocol::Aodv),
            detecting("DSR", Protocol::Dsr),
        ]
    }

    pub fn mprdv(name: &'static str, flooding: Flooding) -> Self {
        Self {
            name,
            protocol: Protocol::Tunhop,
            routing: mprdv::routing(flooding),
            link_layer_detection: true,
        }
    }

    pub fn scenario(&self, speed: RangeInclusive<f64>, flows: usize, scale: Scale) -> Scenario {
        let radio = Radio {
            movement: Movement { speed, pause: Duration::ZERO..=Duration::from_secs(5) },
            link_layer_detection: self.link_layer_detection,
            ..Radio::default()
        };
        let flows = Flows {
            count: flows,
            interval: Duration::from_millis(100),
            size: 64,
            start: Duration::from_secs(10)..=Duration::from_secs(20),
            duration: Duration::from_secs(10),
            patience: mprdv::PATIENCE,
            ..Flows::NONE
        };
        let duration = match scale {
            Scale::Full => Duration::from_secs(250),
            Scale::Quick => Duration::from_secs(40),
        };
        let base = Scenario::new(50, MediumKind::Radio(radio), self.routing.clone(), duration);
        Scenario { protocol: self.protocol, flows, ..base }
    }
}

/// Returns the numbers of flows that an experiment goes through.
pub fn flow_counts(scale: Scale) -> &'static [usize] {
    match scale {
        Scale::Full => &[5, 15, 25, 35, 50],
        Scale::Quick => &[5, 25],
    }
}

pub fn kilobytes_per_second(bytes: u64, report: &Report) -> f64 {
    bytes as f64 / report.duration_s / 1000.0
}
