//! The experiment of Allard, Jacquet and Viennot, "Ad hoc routing protocols with multipoint relaying",
//! section 4.
//!
//! Its protocol, MPRDV (multipoint relay distance vector), is our reactive mode.

use std::time::Duration;

use super::figure::Axes;
use super::setup::{rfc_routing, simulate};
use super::study::{Scale, Study, Trial};
use crate::olsr::{self, Flooding, Mode, Period};
use crate::sim::{Flows, MediumKind, Movement, Protocol, Radio, Scenario};

pub const STUDY: Study = Study {
    name: "mprdv",
    published: "Delivery above 0.95 for 10 to 30 sources, and about 0.75 without link-layer detection; 55,000 control \
                packets at 30 sources and no pause, against AODV's 160,000; 82% of packets on a shortest path",
    trials,
};

const PAUSE: &str = "Pause, s";
const DELIVERY: Axes = Axes { name: "delivery", x: PAUSE, y: "Share of packets delivered" };
const PACKETS: Axes = Axes { name: "overhead", x: PAUSE, y: "Control packets" };
const SHORTEST: Axes = Axes { name: "shortest", x: PAUSE, y: "Share of packets on a shortest path" };

/// The paper has packets wait until there is a route. This is the limit in ns-2, which it used.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// The settings of one series.
#[derive(Clone, Copy)]
struct Variant {
    name: &'static str,
    sources: usize,
    protocol: Protocol,
    flooding: Flooding,
    link_layer_detection: bool,
}

const BASE: Variant = Variant {
    name: "10 sources",
    sources: 10,
    protocol: Protocol::Tunhop,
    flooding: Flooding::FirstCopy,
    link_layer_detection: true,
};
const VARIANTS: [Variant; 7] = [
    BASE,
    Variant { name: "20 sources", sources: 20, ..BASE },
    Variant { name: "30 sources", sources: 30, ..BASE },
    Variant { name: "10 sources, no link-layer detection", link_layer_detection: false, ..BASE },
    Variant { name: "30 sources, classical flooding", sources: 30, flooding: Flooding::Classical, ..BASE },
    Variant { name: "40 sources", sources: 40, ..BASE },
    Variant { name: "30 sources, AODV", sources: 30, protocol: Protocol::Aodv, ..BASE },
];

/// Returns MPRDV with the timers of the paper's figure 2.
pub fn routing(flooding: Flooding) -> olsr::Settings {
    let hello = Period { interval: Duration::from_secs(2), hold: Duration::from_secs(8) };
    olsr::Settings { hello, flooding, ..rfc_routing(Mode::Reactive) }
}

fn trials(scale: Scale) -> Vec<Trial> {
    let duration = match scale {
        Scale::Full => Duration::from_secs(900),
        Scale::Quick => Duration::from_secs(60),
    };
    let pauses_in_seconds: &[u64] = match scale {
        Scale::Full => &[0, 30, 60, 120, 300, 600, 900],
        Scale::Quick => &[0],
    };
    let mut trials = Vec::new();
    for &pause in pauses_in_seconds {
        for variant in VARIANTS {
            trials.push(trial(variant, Duration::from_secs(pause), duration));
        }
    }
    trials
}

fn trial(variant: Variant, pause: Duration, duration: Duration) -> Trial {
    Box::new(move |seed| {
        let report = simulate(scenario(variant, pause, duration), seed);
        let x = pause.as_secs_f64();
        vec![
            DELIVERY.sample(variant.name, x, report.delivery.unwrap_or_default()),
            PACKETS.sample(variant.name, x, report.control_packets as f64),
            SHORTEST.sample(variant.name, x, report.on_shortest_path.unwrap_or_default()),
        ]
    })
}

fn scenario(variant: Variant, pause: Duration, duration: Duration) -> Scenario {
    let radio = Radio {
        area: [1500.0, 300.0],
        movement: Movement { speed: 0.0..=20.0, pause: pause..=pause },
        link_layer_detection: variant.link_layer_detection,
        ..Radio::default()
    };
    // The paper takes its flows from Broch et al., who send four packets a second from within
    // the first fifth.
    let flows = Flows {
        count: variant.sources,
        interval: Duration::from_millis(250),
        start: Duration::ZERO..=duration / 5,
        patience: PATIENCE,
        ..Flows::NONE
    };
    let base = Scenario::new(50, MediumKind::Radio(radio), routing(variant.flooding), duration);
    Scenario { protocol: variant.protocol, flows, ..base }
}
