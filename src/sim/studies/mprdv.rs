//! Allard, Jacquet and Viennot, "Ad hoc routing protocols with multipoint relaying", section 4.

use std::time::Duration;

use super::{Axes, Study, Trial, finished};
use crate::olsr::{self, Flooding, Mode, Period};
use crate::sim::{Flows, Movement, Radio, Scenario, Setting};

pub const STUDY: Study = Study {
    name: "mprdv",
    published: "Delivery above 0.95 for 10 to 30 sources, and about 0.75 without link-layer detection; 55,000 control \
                packets at 30 sources and no pause, against AODV's 160,000; 82% of packets on a shortest path",
    trials,
};

pub const BASELINE: &str = "MPRDV with classical flooding";

const PAUSE: &str = "Pause, s";
const DELIVERY: Axes = Axes { name: "delivery", x: PAUSE, y: "Share of packets delivered" };
const PACKETS: Axes = Axes { name: "overhead", x: PAUSE, y: "Control packets" };
const SHORTEST: Axes = Axes { name: "shortest", x: PAUSE, y: "Share of packets on a shortest path" };

/// The paper's figure 2.
pub fn routing(flooding: Flooding) -> olsr::Settings {
    let hello = Period { interval: Duration::from_secs(2), hold: Duration::from_secs(8) };
    olsr::Settings { hello, flooding, ..super::routing(Mode::Reactive) }
}

fn trials(is_quick: bool) -> Vec<Trial> {
    let (duration, pauses) =
        if is_quick { (60, &[0][..]) } else { (900, &[0, 30, 60, 120, 300, 600, 900][..]) };
    let variants = [
        ("10 sources", 10, Flooding::FirstCopy, true),
        ("20 sources", 20, Flooding::FirstCopy, true),
        ("30 sources", 30, Flooding::FirstCopy, true),
        ("10 sources, no link-layer detection", 10, Flooding::FirstCopy, false),
        ("30 sources, classical flooding", 30, Flooding::Classical, true),
    ];
    let trial =
        |pause: u64, (series, count, flooding, link_layer_detection): (&'static str, _, _, _)| -> Trial {
            let (duration, pause) = (Duration::from_secs(duration), Duration::from_secs(pause));
            let movement = Movement { speed: 0.0..=20.0, pause: pause..=pause };
            let scenario = Scenario {
                nodes: 50,
                setting: Setting::Radio(Radio {
                    area: [1500.0, 300.0],
                    movement,
                    link_layer_detection,
                    ..Radio::default()
                }),
                routing: routing(flooding),
                // The paper gives only their number.
                flows: Flows {
                    count,
                    interval: Duration::from_millis(250),
                    start: Duration::ZERO..=duration / 5,
                    ..Flows::NONE
                },
                duration,
                warm_up: Duration::ZERO,
                start_within: Duration::ZERO,
            };
            Box::new(move |seed| {
                let ((_, report), x) = (finished(scenario.clone(), seed), pause.as_secs_f64());
                vec![
                    DELIVERY.sample(series, x, report.delivery.unwrap_or_default()),
                    PACKETS.sample(series, x, report.control_packets as f64),
                    SHORTEST.sample(series, x, report.on_shortest_path.unwrap_or_default()),
                ]
            })
        };
    pauses.iter().flat_map(|&pause| variants.map(|variant| trial(pause, variant))).collect()
}
