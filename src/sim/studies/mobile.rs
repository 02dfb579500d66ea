//! The two experiments of Clausen et al., "The Optimized Link State Routing Protocol: Evaluation through
//! Experiments and Simulation", which share the scenario of its section IV.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Axes, Study, Trial, finished, mprdv, routing};
use crate::olsr::{self, Flooding, Mode};
use crate::sim::{Flows, Movement, Radio, Scenario, Setting};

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

const SPEED: RangeInclusive<f64> = 1.0..=5.0;
const STREAMS: usize = 25;

fn scenario(
    routing: olsr::Settings,
    link_layer_detection: bool,
    speed: RangeInclusive<f64>,
    streams: usize,
    is_quick: bool,
) -> Scenario {
    let seconds = Duration::from_secs;
    Scenario {
        nodes: 50,
        setting: Setting::Radio(Radio {
            movement: Movement { speed, pause: Duration::ZERO..=seconds(5) },
            link_layer_detection,
            ..Radio::default()
        }),
        routing,
        flows: Flows {
            count: streams,
            interval: Duration::from_millis(100),
            size: 64,
            start: seconds(10)..=seconds(20),
            duration: seconds(10),
            ..Flows::NONE
        },
        duration: seconds(if is_quick { 40 } else { 250 }),
        warm_up: Duration::ZERO,
        start_within: Duration::ZERO,
    }
}

fn jitter_trials(is_quick: bool) -> Vec<Trial> {
    const X: &str = "MAXJITTER, s";
    const DELIVERY: Axes = Axes { name: "delivery", x: X, y: "Share of packets delivered" };
    const NO_ROUTE: Axes = Axes { name: "no-route", x: X, y: "Share of packets refused for lack of a route" };
    let trial = move |jitter: f64, series: &'static str, start_within: u64| -> Trial {
        Box::new(move |seed| {
            let routing =
                olsr::Settings { max_jitter: Duration::from_secs_f64(jitter), ..routing(Mode::Olsr) };
            let start_within = Duration::from_secs(start_within);
            let (_, report) = finished(
                Scenario { start_within, ..scenario(routing, false, SPEED, STREAMS, is_quick) },
                seed,
            );
            let refused = report.lost.get(&crate::sim::report::Loss::NoRoute).copied().unwrap_or_default();
            vec![
                DELIVERY.sample(series, jitter, report.delivery.unwrap_or_default()),
                NO_ROUTE.sample(series, jitter, refused as f64 / report.sent.max(1) as f64),
            ]
        })
    };
    let jitters = if is_quick { &[0.0, 0.5][..] } else { &[0.0, 0.01, 0.1, 0.5] };
    jitters
        .iter()
        .flat_map(|&jitter| [trial(jitter, "started together", 0), trial(jitter, "started apart", 2)])
        .collect()
}

fn mobility_trials(is_quick: bool) -> Vec<Trial> {
    const Y: [&str; 3] = ["Control traffic, kB/s", "Share of packets delivered", "Mean delay, ms"];
    let by_speed = (["overhead-by-speed", "delivery-by-speed", "delay-by-speed"], "Top speed, m/s");
    let by_flows = (["overhead-by-flows", "delivery-by-flows", "delay-by-flows"], "Flows");
    let (speeds, streams) = if is_quick {
        (&[0.0, 20.0][..], &[5, 25][..])
    } else {
        (&[0.0, 5.0, 10.0, 15.0, 20.0][..], &[5, 15, 25, 35, 50][..])
    };
    let cases = (speeds.iter().map(|&top: &f64| (by_speed, top, top.min(1.0)..=top, STREAMS)))
        .chain(streams.iter().map(|&streams| (by_flows, streams as f64, SPEED, streams)));
    // The paper's OLSR does not react to broken links. An agent does.
    let protocols = [
        ("OLSR", routing(Mode::Olsr), false),
        ("MPRDV", mprdv::routing(Flooding::FirstCopy), true),
        (mprdv::BASELINE, mprdv::routing(Flooding::Classical), true),
        ("OLSR with link-layer detection", routing(Mode::Olsr), true),
    ];
    let mut trials = Vec::<Trial>::new();
    for ((names, x_label), x, speed, streams) in cases {
        for (series, routing, detects) in protocols.clone() {
            let scenario = scenario(routing, detects, speed.clone(), streams, is_quick);
            trials.push(Box::new(move |seed| {
                let (_, report) = finished(scenario.clone(), seed);
                let overhead = report.control_bytes as f64 / report.duration_s / 1000.0;
                let values =
                    [overhead, report.delivery.unwrap_or_default(), report.delay_ms.unwrap_or_default()];
                (0..3)
                    .map(|index| {
                        Axes { name: names[index], x: x_label, y: Y[index] }.sample(series, x, values[index])
                    })
                    .collect()
            }));
        }
    }
    trials
}
