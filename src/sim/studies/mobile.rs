//! The two experiments of Clausen et al., "The Optimized Link State Routing Protocol: Evaluation through
//! Experiments and Simulation". They share the scenario of its section IV.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::figure::Axes;
use super::mprdv;
use super::setup::{ratio, rfc_routing, simulate};
use super::study::{Scale, Study, Trial};
use crate::olsr::{self, Flooding, Mode};
use crate::sim::report::Loss;
use crate::sim::{Flows, MediumKind, Movement, Radio, Scenario};

pub const JITTER: Study = Study {
    name: "jitter",
    published: "About twice the delivery with jitter as with synchronised timers",
    trials: jitter_trials,
};

pub const MOBILITY: Study = Study {
    name: "mobility",
    published: "OLSR's overhead is flat in speed and flows, and its delay lowest; on-demand overhead grows with both",
    trials: mobility_trials,
};

const MAX_JITTER: &str = "MAXJITTER, s";
const TOP_SPEED: &str = "Top speed, m/s";
const FLOWS: &str = "Flows";
const OVERHEAD: &str = "Control traffic, kB/s";
const DELIVERY: &str = "Share of packets delivered";
const DELAY: &str = "Mean delay, ms";

const DELIVERY_BY_JITTER: Axes = Axes { name: "delivery", x: MAX_JITTER, y: DELIVERY };
const NO_ROUTE_BY_JITTER: Axes =
    Axes { name: "no-route", x: MAX_JITTER, y: "Share of packets refused for lack of a route" };
const BY_SPEED: Sweep = Sweep {
    overhead: Axes { name: "overhead-by-speed", x: TOP_SPEED, y: OVERHEAD },
    delivery: Axes { name: "delivery-by-speed", x: TOP_SPEED, y: DELIVERY },
    delay: Axes { name: "delay-by-speed", x: TOP_SPEED, y: DELAY },
};
const BY_FLOWS: Sweep = Sweep {
    overhead: Axes { name: "overhead-by-flows", x: FLOWS, y: OVERHEAD },
    delivery: Axes { name: "delivery-by-flows", x: FLOWS, y: DELIVERY },
    delay: Axes { name: "delay-by-flows", x: FLOWS, y: DELAY },
};

/// The paper's speeds, in metres a second, where an experiment does not vary them.
const USUAL_SPEED: RangeInclusive<f64> = 1.0..=5.0;
/// The paper's number of flows, where an experiment does not vary it.
const USUAL_FLOWS: usize = 25;

/// The three figures that come from varying one parameter.
#[derive(Clone, Copy)]
struct Sweep {
    overhead: Axes,
    delivery: Axes,
    delay: Axes,
}

/// One of the protocols that are compared.
struct Protocol {
    name: &'static str,
    routing: olsr::Settings,
    link_layer_detection: bool,
}

/// Returns the paper's OLSR. Unlike an agent, it does not react to a unicast that fails.
fn papers_olsr() -> Protocol {
    Protocol { name: "OLSR", routing: rfc_routing(Mode::Olsr), link_layer_detection: false }
}

fn scenario(protocol: &Protocol, speed: RangeInclusive<f64>, flows: usize, scale: Scale) -> Scenario {
    Scenario {
        nodes: 50,
        medium: MediumKind::Radio(Radio {
            movement: Movement { speed, pause: Duration::ZERO..=Duration::from_secs(5) },
            link_layer_detection: protocol.link_layer_detection,
            ..Radio::default()
        }),
        routing: protocol.routing.clone(),
        flows: Flows {
            count: flows,
            interval: Duration::from_millis(100),
            size: 64,
            start: Duration::from_secs(10)..=Duration::from_secs(20),
            duration: Duration::from_secs(10),
            ..Flows::NONE
        },
        duration: match scale {
            Scale::Full => Duration::from_secs(250),
            Scale::Quick => Duration::from_secs(40),
        },
        warm_up: Duration::ZERO,
        start_within: Duration::ZERO,
    }
}

fn jitter_trials(scale: Scale) -> Vec<Trial> {
    let jitters: &[f64] = match scale {
        Scale::Full => &[0.0, 0.01, 0.1, 0.5],
        Scale::Quick => &[0.0, 0.5],
    };
    let starts = [("started together", Duration::ZERO), ("started apart", Duration::from_secs(2))];
    let mut trials = Vec::new();
    for &jitter in jitters {
        for (series, start_within) in starts {
            let mut scenario = scenario(&papers_olsr(), USUAL_SPEED, USUAL_FLOWS, scale);
            scenario.routing.max_jitter = Duration::from_secs_f64(jitter);
            scenario.start_within = start_within;
            trials.push(jitter_trial(series, jitter, scenario));
        }
    }
    trials
}

fn jitter_trial(series: &'static str, jitter: f64, scenario: Scenario) -> Trial {
    Box::new(move |seed| {
        let report = simulate(scenario.clone(), seed);
        let refused = report.lost.get(&Loss::NoRoute).copied().unwrap_or_default();
        vec![
            DELIVERY_BY_JITTER.sample(series, jitter, report.delivery.unwrap_or_default()),
            NO_ROUTE_BY_JITTER.sample(series, jitter, ratio(refused, report.sent)),
        ]
    })
}

fn mobility_trials(scale: Scale) -> Vec<Trial> {
    let top_speeds: &[f64] = match scale {
        Scale::Full => &[0.0, 5.0, 10.0, 15.0, 20.0],
        Scale::Quick => &[0.0, 20.0],
    };
    let flow_counts: &[usize] = match scale {
        Scale::Full => &[5, 15, 25, 35, 50],
        Scale::Quick => &[5, 25],
    };
    let protocols = [
        papers_olsr(),
        Protocol { name: "MPRDV", routing: mprdv::routing(Flooding::FirstCopy), link_layer_detection: true },
        Protocol {
            name: "MPRDV with classical flooding",
            routing: mprdv::routing(Flooding::Classical),
            link_layer_detection: true,
        },
        Protocol { name: "OLSR with link-layer detection", link_layer_detection: true, ..papers_olsr() },
    ];
    let mut trials = Vec::new();
    for &top_speed in top_speeds {
        for protocol in &protocols {
            let speed = top_speed.min(*USUAL_SPEED.start())..=top_speed;
            let scenario = scenario(protocol, speed, USUAL_FLOWS, scale);
            trials.push(mobility_trial(BY_SPEED, protocol.name, top_speed, scenario));
        }
    }
    for &flows in flow_counts {
        for protocol in &protocols {
            let scenario = scenario(protocol, USUAL_SPEED, flows, scale);
            trials.push(mobility_trial(BY_FLOWS, protocol.name, flows as f64, scenario));
        }
    }
    trials
}

fn mobility_trial(sweep: Sweep, series: &'static str, x: f64, scenario: Scenario) -> Trial {
    Box::new(move |seed| {
        let report = simulate(scenario.clone(), seed);
        let kilobytes_per_second = report.control_bytes as f64 / report.duration_s / 1000.0;
        vec![
            sweep.overhead.sample(series, x, kilobytes_per_second),
            sweep.delivery.sample(series, x, report.delivery.unwrap_or_default()),
            sweep.delay.sample(series, x, report.delay_ms.unwrap_or_default()),
        ]
    })
}
