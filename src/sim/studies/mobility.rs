//! The evaluation's comparison of OLSR, AODV and DSR under flows of a constant rate (sections V.A to V.C).

use super::evaluation::{self, Contender, DELIVERY, FLOWS, OVERHEAD, USUAL_FLOWS, USUAL_SPEED};
use super::figure::Axes;
use super::setup::simulate;
use super::study::{Scale, Study, Trial};
use crate::olsr::Flooding;
use crate::sim::Scenario;

pub const STUDY: Study = Study {
    name: "mobility",
    published: "OLSR's overhead is flat in speed and flows, its delay lowest and its routes shortest; the overhead of \
                AODV and DSR grows with both, and they deliver more at high speed but less from about 35 flows",
    trials,
};

const TOP_SPEED: &str = "Top speed, m/s";
const DELAY: &str = "Mean delay, ms";
const MEDIAN_DELAY: &str = "Delay of half the packets, ms";
const TAIL_DELAY: &str = "Delay of 99% of the packets, ms";
const HOPS: &str = "Mean route length, hops";

/// The figures that come from varying one parameter.
#[derive(Clone, Copy)]
struct Sweep {
    overhead: Axes,
    delivery: Axes,
    delay: Axes,
    median_delay: Axes,
    tail_delay: Axes,
    hops: Axes,
}

const BY_SPEED: Sweep = Sweep {
    overhead: Axes { name: "overhead-by-speed", x: TOP_SPEED, y: OVERHEAD },
    delivery: Axes { name: "delivery-by-speed", x: TOP_SPEED, y: DELIVERY },
    delay: Axes { name: "delay-by-speed", x: TOP_SPEED, y: DELAY },
    median_delay: Axes { name: "median-delay-by-speed", x: TOP_SPEED, y: MEDIAN_DELAY },
    tail_delay: Axes { name: "tail-delay-by-speed", x: TOP_SPEED, y: TAIL_DELAY },
    hops: Axes { name: "hops-by-speed", x: TOP_SPEED, y: HOPS },
};
const BY_FLOWS: Sweep = Sweep {
    overhead: Axes { name: "overhead-by-flows", x: FLOWS, y: OVERHEAD },
    delivery: Axes { name: "delivery-by-flows", x: FLOWS, y: DELIVERY },
    delay: Axes { name: "delay-by-flows", x: FLOWS, y: DELAY },
    median_delay: Axes { name: "median-delay-by-flows", x: FLOWS, y: MEDIAN_DELAY },
    tail_delay: Axes { name: "tail-delay-by-flows", x: FLOWS, y: TAIL_DELAY },
    hops: Axes { name: "hops-by-flows", x: FLOWS, y: HOPS },
};

fn trials(scale: Scale) -> Vec<Trial> {
    let top_speeds: &[f64] = match scale {
        Scale::Full => &[0.0, 5.0, 10.0, 15.0, 20.0],
        Scale::Quick => &[0.0, 20.0],
    };
    let mut contenders = Vec::from(Contender::of_paper());
    contenders.push(Contender::mprdv("MPRDV", Flooding::FirstCopy));
    contenders.push(Contender::mprdv("MPRDV with classical flooding", Flooding::Classical));
    let mut trials = Vec::new();
    for &top_speed in top_speeds {
        for contender in &contenders {
            let speed = top_speed.min(*USUAL_SPEED.start())..=top_speed;
            trials.push(trial(
                BY_SPEED,
                contender.name,
                top_speed,
                contender.scenario(speed, USUAL_FLOWS, scale),
            ));
        }
    }
    for &flows in evaluation::flow_counts(scale) {
        for contender in &contenders {
            trials.push(trial(
                BY_FLOWS,
                contender.name,
                flows as f64,
                contender.scenario(USUAL_SPEED, flows, scale),
            ));
        }
    }
    trials
}

fn trial(sweep: Sweep, series: &'static str, x: f64, scenario: Scenario) -> Trial {
    Box::new(move |seed| {
        let report = simulate(scenario.clone(), seed);
        let spread = report.delay_spread_ms;
        vec![
            sweep.overhead.sample(series, x, evaluation::kilobytes_per_second(report.control_bytes, &report)),
            sweep.delivery.sample(series, x, report.delivery.unwrap_or_default()),
            sweep.delay.sample(series, x, report.delay_ms.unwrap_or_default()),
            sweep.median_delay.sample(series, x, spread.map_or(0.0, |spread| spread.p50)),
            sweep.tail_delay.sample(series, x, spread.map_or(0.0, |spread| spread.p99)),
            sweep.hops.sample(series, x, report.hops.unwrap_or_default()),
        ]
    })
}
