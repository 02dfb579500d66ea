//! The settings and scenarios that several studies share.

use std::f64::consts::PI;
use std::time::Duration;

use fastrand::Rng;

use crate::olsr::{self, Flooding, Metric, Mode, Timers};
use crate::sim::graph::Graph;
use crate::sim::movement::random_point;
use crate::sim::{Link, MediumKind, Report, Scenario, World};

/// Returns the routing that the studies start from: hop counts, the RFC's timers, and its rule for relaying.
pub fn rfc_routing(mode: Mode) -> olsr::Settings {
    olsr::Settings {
        mode,
        timers: Timers::Rfc,
        metric: Metric::Hops,
        flooding: Flooding::FirstCopy,
        ..olsr::Settings::default()
    }
}

/// Nodes at random places in a square, with a perfect link between every two that are in range.
#[derive(Clone, Copy)]
pub struct StaticMesh {
    pub nodes: usize,
    /// The mean number of neighbours of a node that is away from the edges. This decides the square's size.
    pub density: f64,
    pub warm_up: Duration,
    /// The time after the warm-up for which control traffic is counted.
    pub measured: Duration,
}

impl StaticMesh {
    /// Returns a scenario with no data traffic, in which `seed` has placed the nodes.
    pub fn scenario(self, routing: olsr::Settings, seed: u64) -> Scenario {
        // The range is the unit of length, so a node covers an area of pi.
        let side = (self.nodes as f64 * PI / self.density).sqrt();
        let mut rng = Rng::with_seed(seed);
        let points: Vec<_> = (0..self.nodes).map(|_| random_point(&mut rng, [side; 2])).collect();
        let links = Graph::within_range(&points, 1.0).edges().map(|[a, b]| Link::perfect(a, b)).collect();
        let duration = self.warm_up + self.measured;
        Scenario {
            warm_up: self.warm_up,
            ..Scenario::new(self.nodes, MediumKind::Links(links), routing, duration)
        }
    }
}

/// Runs a scenario to its end, and returns its report.
pub fn simulate(scenario: Scenario, seed: u64) -> Report {
    let mut world = World::new(scenario, seed);
    world.run(|_| {});
    world.report()
}

/// Divides one count by another, which is taken as 1 if it is 0.
pub fn ratio(numerator: u64, denominator: u64) -> f64 {
    numerator as f64 / denominator.max(1) as f64
}
