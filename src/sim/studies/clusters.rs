//! The overhead of clusters, C-OLSR and fisheye, after section 4.2 of the paper on clustered OLSR.

use super::{Axes, Study, Trial, c_olsr, finished, routing, scattered};
use crate::olsr::Mode;

pub const STUDY: Study = Study {
    name: "clusters",
    published: "Topology overhead against size and against density: cluster below C-OLSR below fisheye",
    trials,
};

const OVERHEAD: &str = "Topology traffic of all nodes, kbit/s";
const BY_SIZE: Axes = Axes { name: "size", x: "Nodes", y: OVERHEAD };
const BY_DENSITY: Axes = Axes { name: "density", x: "Neighbours within range", y: OVERHEAD };
/// The paper does not give the density at which it varies the size.
const DENSITY: f64 = 10.0;
/// The second is one cycle of the fisheye: eight intervals, less their mean jitter.
const SECONDS: [u64; 2] = [40, 38];

fn trials(is_quick: bool) -> Vec<Trial> {
    let (sizes, densities, dense_size) = match is_quick {
        true => (&[100, 200][..], &[10.0, 20.0][..], 100),
        false => (&[100, 200, 400, 600, 800, 1000][..], &[10.0, 15.0, 20.0, 30.0, 40.0][..], 500),
    };
    let trial = |axes: Axes, x: f64, nodes: usize, density: f64| -> Trial {
        Box::new(move |seed| {
            let run = |mode| finished(scattered(nodes, density, routing(mode), SECONDS, seed), seed);
            let sample =
                |series, bytes: f64| axes.sample(series, x, bytes * 8.0 / 1000.0 / SECONDS[1] as f64);
            let fisheye = run(Mode::Fisheye).1.topology_bytes;
            let (mut world, report) = run(Mode::Cluster);
            vec![
                sample("cluster", report.topology_bytes as f64),
                sample("C-OLSR (a model)", c_olsr::topology_bytes(&mut world, &report)),
                sample("fisheye", fisheye as f64),
            ]
        })
    };
    let by_size = sizes.iter().map(|&nodes| trial(BY_SIZE, nodes as f64, nodes, DENSITY));
    by_size.chain(densities.iter().map(|&density| trial(BY_DENSITY, density, dense_size, density))).collect()
}
