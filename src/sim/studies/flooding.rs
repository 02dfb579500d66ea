//! Compares MPR flooding with classical flooding, after Jacquet et al., "Optimized Link State Routing
//! Protocol".

use std::time::Duration;

use super::figure::Axes;
use super::setup::{StaticMesh, ratio, rfc_routing, simulate};
use super::study::{Scale, Study, Trial};
use crate::olsr::{self, Flooding, Mode};

pub const STUDY: Study = Study {
    name: "flooding",
    published: "MPR flooding needs far fewer transmissions than classical flooding, more so when dense; routes stay shortest",
    trials,
};

const DENSITY: &str = "Neighbours within range";
const TRANSMISSIONS: Axes = Axes { name: "transmissions", x: DENSITY, y: "Transmissions of each TC" };
const SHORTEST: Axes = Axes { name: "shortest", x: DENSITY, y: "Share of pairs on a shortest route" };
const WARM_UP: Duration = Duration::from_secs(25);
const MEASURED: Duration = Duration::from_secs(25);

fn trials(scale: Scale) -> Vec<Trial> {
    let nodes = match scale {
        Scale::Full => 200,
        Scale::Quick => 60,
    };
    let densities: &[f64] = match scale {
        Scale::Full => &[10.0, 20.0, 30.0, 45.0, 60.0],
        Scale::Quick => &[10.0, 30.0],
    };
    let mut trials = Vec::new();
    for &density in densities {
        let mesh = StaticMesh { nodes, density, warm_up: WARM_UP, measured: MEASURED };
        trials.push(trial("MPR", Flooding::FirstCopy, mesh));
        trials.push(trial("MPR, as on an overlay", Flooding::AnySelector, mesh));
        trials.push(trial("classical", Flooding::Classical, mesh));
    }
    trials
}

fn trial(series: &'static str, flooding: Flooding, mesh: StaticMesh) -> Trial {
    Box::new(move |seed| {
        let routing = olsr::Settings { flooding, ..rfc_routing(Mode::Olsr) };
        let report = simulate(mesh.scenario(routing, seed), seed);
        let tcs = report.messages.get("TC").copied().unwrap_or_default();
        vec![
            TRANSMISSIONS.sample(series, mesh.density, ratio(tcs.transmissions, tcs.originated)),
            SHORTEST.sample(series, mesh.density, ratio(report.shortest_pairs, report.connected_pairs)),
        ]
    })
}
