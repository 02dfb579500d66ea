//! The evaluation's comparison of OLSR, AODV and DSR under flows of a constant rate (sections V.A to V.C).

use super::evaluation::{self, Contender, DELIVERY, FLOWS, OVERHEAD, USUAL_FLOWS, USUAL_SPEED};
use super::figure::{Axes, Sample};
use super::setup::simulate;
use super::study::{Scale, Study, Trial};
use crate::olsr::Flooding;
use crate::sim::Report;

pub const STUDY: Study = Study {
    name: "mobility",
    published: "OLSR's overhead is flat in speed and flows, its delay lowest and its routes shortest; the overhead of \
                AODV and DSR grows with both, and they deliver more at high speed but less from about 35 flows",
    trials,
};

const TOP_SPEED: &str = "Top speed, m/s";
const DELAY: &str = "Mean delay, ms";

/// The figures that come from varying one parameter.
struct Sweep {
    overhead: Axes,
    delivery: Axes,
    delay: Axes,
}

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
const MEDIAN_DELAY: Axes =
    Axes { name: "median-delay-by-flows", x: FLOWS, y: "Delay of half the packets, ms" };
const TAIL_DELAY: Axes = Axes { name: "tail-delay-by-flows", x: FLOWS, y: "Delay of 99% of the packets, ms" };
const HOPS: Axes = Axes { name: "hops-by-flows", x: FLOWS, y: "Mean route length, hops" };

impl Sweep {
    fn samples(&self, series: &'static str, x: f64, report: &Report) -> Vec<Sample> {
        vec![
            self.overhead.sample(series, x, evaluation::kilobytes_per_second(report.control_bytes, report)),
            self.delivery.sample(series, x, report.delivery.unwrap_or_default()),
            self.delay.sample(series, x, report.delay_ms.unwrap_or_default()),
        ]
    }
}

fn trials(scale: Scale) -> Vec<Trial> {
    let top_speeds: &[f64] = match scale {
        Scale::Full => &[0.0, 5.0, 10.0, 15.0, 20.0],
        Scale::Quick => &[0.0, 20.0],
    };
    let [olsr, detecting_olsr, aodv, dsr] = Contender::of_paper();
    let mprdv = Contender::mprdv("MPRDV", Flooding::FirstCopy);
    let classical = Contender::mprdv("MPRDV with classical flooding", Flooding::Classical);
    let contenders = [olsr, mprdv, classical, detecting_olsr, aodv, dsr];
    let mut trials = Vec::new();
    for &top_speed in top_speeds {
        trials.extend(contenders.iter().map(|contender| by_speed(contender, top_speed, scale)));
    }
    for &flows in evaluation::flow_counts(scale) {
        trials.extend(contenders.iter().map(|contender| by_flows(contender, flows, scale)));
    }
    trials
}

fn by_speed(contender: &Contender, top_speed: f64, scale: Scale) -> Trial {
    let series = contender.name;
    let scenario = contender.scenario(top_speed.min(*USUAL_SPEED.start())..=top_speed, USUAL_FLOWS, scale);
    Box::new(move |seed| BY_SPEED.samples(series, top_speed, &simulate(scenario.clone(), seed)))
}

fn by_flows(contender: &Contender, flows: usize, scale: Scale) -> Trial {
    let series = contender.name;
    let scenario = contender.scenario(USUAL_SPEED, flows, scale);
    let x = flows as f64;
    Box::new(move |seed| {
        let report = simulate(scenario.clone(), seed);
        let spread = report.delay_spread_ms;
        let mut samples = BY_FLOWS.samples(series, x, &report);
        samples.extend([
            MEDIAN_DELAY.sample(series, x, spread.map_or(0.0, |spread| spread.p50)),
            TAIL_DELAY.sample(series, x, spread.map_or(0.0, |spread| spread.p99)),
            HOPS.sample(series, x, report.hops.unwrap_or_default()),
        ]);
        samples
    })
}
