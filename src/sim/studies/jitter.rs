//! The evaluation's experiment on jitter (section II.B.2).
//!
//! The paper's OLSR sends a TC whenever its selectors change. One HELLO can so trigger TCs at several
//! neighbours at once, and without jitter those stay in step and collide at every interval.

use std::time::Duration;

use super::evaluation::{Contender, DELIVERY, USUAL_FLOWS, USUAL_SPEED};
use super::figure::Axes;
use super::setup::{ratio, simulate};
use super::study::{Scale, Study, Trial};
use crate::sim::Scenario;
use crate::sim::report::Loss;

pub const STUDY: Study = Study {
    name: "jitter",
    published: "About twice the delivery with jitter as without, where nearly all losses are for lack of a route",
    trials,
};

const MAX_JITTER: &str = "MAXJITTER, s";
const DELIVERY_BY_JITTER: Axes = Axes { name: "delivery", x: MAX_JITTER, y: DELIVERY };
const NO_ROUTE_BY_JITTER: Axes =
    Axes { name: "no-route", x: MAX_JITTER, y: "Share of packets refused for lack of a route" };

/// The settings of one series.
struct Variant {
    name: &'static str,
    start_within: Duration,
    triggers_tcs: bool,
}

const ONE_HELLO_INTERVAL: Duration = Duration::from_secs(2);
const VARIANTS: [Variant; 3] = [
    Variant { name: "started together", start_within: Duration::ZERO, triggers_tcs: false },
    Variant { name: "started apart", start_within: ONE_HELLO_INTERVAL, triggers_tcs: false },
    Variant { name: "triggered TCs", start_within: ONE_HELLO_INTERVAL, triggers_tcs: true },
];

fn trials(scale: Scale) -> Vec<Trial> {
    let jitters: &[f64] = match scale {
        Scale::Full => &[0.0, 0.01, 0.1, 0.5],
        Scale::Quick => &[0.0, 0.5],
    };
    let mut trials = Vec::new();
    for &jitter in jitters {
        for variant in VARIANTS {
            let mut scenario = Contender::papers_olsr().scenario(USUAL_SPEED, USUAL_FLOWS, scale);
            scenario.routing.max_jitter = Duration::from_secs_f64(jitter);
            scenario.routing.triggers_tcs = variant.triggers_tcs;
            scenario.start_within = variant.start_within;
            trials.push(trial(variant.name, jitter, scenario));
        }
    }
    trials
}

fn trial(series: &'static str, jitter: f64, scenario: Scenario) -> Trial {
    Box::new(move |seed| {
        let report = simulate(scenario.clone(), seed);
        let refused = report.lost.get(&Loss::NoRoute).copied().unwrap_or_default();
        vec![
            DELIVERY_BY_JITTER.sample(series, jitter, report.delivery.unwrap_or_default()),
            NO_ROUTE_BY_JITTER.sample(series, jitter, ratio(refused, report.sent)),
        ]
    })
}
