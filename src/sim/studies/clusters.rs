//! Compares the overhead of clusters, C-OLSR and fisheye, after section 4.2 of the paper on clustered OLSR.

use std::time::Duration;

use super::c_olsr;
use super::cluster_bounds::Bounds;
use super::figure::Axes;
use super::setup::{StaticMesh, rfc_routing, simulate};
use super::study::{Scale, Study, Trial};
use crate::olsr::Mode;
use crate::sim::World;

pub const STUDY: Study = Study {
    name: "clusters",
    published: "Topology overhead against size and against density: cluster below C-OLSR below fisheye",
    trials,
};

const OVERHEAD: &str = "Topology traffic of all nodes, kbit/s";
const BY_SIZE: Axes = Axes { name: "size", x: "Nodes", y: OVERHEAD };
const BY_DENSITY: Axes = Axes { name: "density", x: "Neighbours within range", y: OVERHEAD };
/// The density at which the size is varied. The paper does not give it.
const FIXED_DENSITY: f64 = 10.0;
const WARM_UP: Duration = Duration::from_secs(40);
/// Traffic is counted for one cycle of the fisheye: eight intervals, less their mean jitter.
const MEASURED: Duration = Duration::from_secs(38);

fn trials(scale: Scale) -> Vec<Trial> {
    let sizes: &[usize] = match scale {
        Scale::Full => &[100, 200, 400, 600, 800, 1000],
        Scale::Quick => &[100, 200],
    };
    let densities: &[f64] = match scale {
        Scale::Full => &[10.0, 15.0, 20.0, 30.0, 40.0],
        Scale::Quick => &[10.0, 20.0],
    };
    let fixed_size = match scale {
        Scale::Full => 500,
        Scale::Quick => 100,
    };
    let mesh = |nodes, density| StaticMesh { nodes, density, warm_up: WARM_UP, measured: MEASURED };
    let by_size = sizes.iter().map(|&nodes| trial(BY_SIZE, nodes as f64, mesh(nodes, FIXED_DENSITY)));
    let by_density = densities.iter().map(|&density| trial(BY_DENSITY, density, mesh(fixed_size, density)));
    by_size.chain(by_density).collect()
}

/// Returns a trial that measures all three protocols on one mesh, for the point `x` of a figure.
fn trial(axes: Axes, x: f64, mesh: StaticMesh) -> Trial {
    Box::new(move |seed| {
        let fisheye = simulate(mesh.scenario(rfc_routing(Mode::Fisheye), seed), seed);
        let mut world = World::new(mesh.scenario(rfc_routing(Mode::Cluster), seed), seed);
        world.run(|_| {});
        let cluster = world.report();
        let c_olsr_bytes = c_olsr::topology_bytes(&mut world, &cluster);
        let bounds = Bounds::new(mesh, &world.scenario().routing);
        let bound = |bytes_per_second: f64| kilobits_per_second(bytes_per_second * MEASURED.as_secs_f64());
        vec![
            axes.sample("cluster", x, kilobits_per_second(cluster.topology_bytes as f64)),
            axes.sample("C-OLSR (a model)", x, kilobits_per_second(c_olsr_bytes)),
            axes.sample("fisheye", x, kilobits_per_second(fisheye.topology_bytes as f64)),
            axes.sample("cluster, the paper's bound", x, bound(bounds.cluster())),
            axes.sample("fisheye, the paper's bound", x, bound(bounds.fisheye())),
        ]
    })
}

fn kilobits_per_second(bytes: f64) -> f64 {
    bytes * 8.0 / 1000.0 / MEASURED.as_secs_f64()
}
