//! MPR flooding against classical flooding (Jacquet et al., "Optimized Link State Routing Protocol").

use super::{Axes, Study, Trial, finished, routing, scattered};
use crate::olsr::{self, Flooding, Mode};

pub const STUDY: Study = Study {
    name: "flooding",
    published: "MPR flooding needs far fewer transmissions than classical flooding, more so when dense; routes stay shortest",
    trials,
};

const DENSITY: &str = "Neighbours within range";
const TRANSMISSIONS: Axes = Axes { name: "transmissions", x: DENSITY, y: "Transmissions of each TC" };
const SHORTEST: Axes = Axes { name: "shortest", x: DENSITY, y: "Share of pairs on a shortest route" };

fn trials(is_quick: bool) -> Vec<Trial> {
    let (nodes, densities) =
        if is_quick { (60, &[10.0, 30.0][..]) } else { (200, &[10.0, 20.0, 30.0, 45.0, 60.0][..]) };
    let trial = |density: f64, series: &'static str, flooding: Flooding| -> Trial {
        Box::new(move |seed| {
            let routing = olsr::Settings { flooding, ..routing(Mode::Olsr) };
            let (_, report) = finished(scattered(nodes, density, routing, [25, 25], seed), seed);
            let tcs = report.messages.get("TC").copied().unwrap_or_default();
            vec![
                TRANSMISSIONS.sample(
                    series,
                    density,
                    tcs.transmissions as f64 / tcs.originated.max(1) as f64,
                ),
                SHORTEST.sample(
                    series,
                    density,
                    report.shortest_pairs as f64 / report.connected_pairs.max(1) as f64,
                ),
            ]
        })
    };
    let rules = [
        ("MPR", Flooding::FirstCopy),
        ("MPR, as on an overlay", Flooding::AnySelector),
        ("classical", Flooding::Classical),
    ];
    densities
        .iter()
        .flat_map(|&density| rules.map(|(series, flooding)| trial(density, series, flooding)))
        .collect()
}
