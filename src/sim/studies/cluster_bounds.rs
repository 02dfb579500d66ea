//! The upper bounds on topology traffic in section 4.1 of the paper on clustered OLSR, in bytes a second.
//!
//! They use our sizes of messages and our intervals. N is the number of nodes, M the density, and MR the most
//! MPRs that a node selects on average.

use std::f64::consts::PI;

use super::setup::StaticMesh;
use crate::olsr::{Settings, TC_CLUSTER_SLOWDOWN};

/// The size of a TC or a TC_Cluster without its addresses.
const BASE_SIZE: f64 = 16.0;
const ADDRESS_SIZE: f64 = 4.0;

pub struct Bounds {
    nodes: f64,
    density: f64,
    /// MR, by section 4.1.1.
    mprs_per_node: f64,
    radius: f64,
    tc_interval: f64,
}

impl Bounds {
    pub fn new(mesh: StaticMesh, routing: &Settings) -> Self {
        Self {
            nodes: mesh.nodes as f64,
            density: mesh.density,
            mprs_per_node: (9.0 * PI * PI * mesh.density).cbrt(),
            radius: routing.cluster_radius.into(),
            tc_interval: routing.tc.interval.as_secs_f64(),
        }
    }

    /// Returns formula 2. The nodes K hops away hear a TC once in F(K) intervals, with F(K) = 4K / (3 + K).
    pub fn fisheye(&self) -> f64 {
        let mesh_radius = (self.nodes / self.density).sqrt().ceil() as u32;
        let of_ring = |ttl: f64| {
            let relays = ((ttl - 1.0).powi(2) - (ttl - 2.0).powi(2)) * self.mprs_per_node + 1.0;
            relays * (3.0 + ttl) / (4.0 * ttl)
        };
        let transmissions: f64 = (2..=mesh_radius.max(2)).map(f64::from).map(of_ring).sum();
        transmissions * self.tc_rate() * self.mprs()
    }

    /// Returns formula 5. As printed it multiplies each message by the other's originators,
    /// which we take for a slip.
    pub fn cluster(&self) -> f64 {
        let of_tcs = (1.0 + self.radius.powi(2) * self.mprs_per_node) * self.tc_rate() * self.mprs();
        let all_tc_clusters = BASE_SIZE * self.clusters() + ADDRESS_SIZE * self.nodes;
        let tc_cluster_interval = self.tc_interval * f64::from(TC_CLUSTER_SLOWDOWN);
        of_tcs + (1.0 + self.mprs()) * all_tc_clusters / tc_cluster_interval
    }

    /// Returns the bound on the mean number of clusters, which is that for a radius of one hop.
    fn clusters(&self) -> f64 {
        // The terms are those of a Poisson distribution, so they vanish well before three times its mean.
        let mut probability = (-self.density).exp();
        let mut share = probability;
        for neighbors in (1..=20 + 3 * self.density as u32).map(f64::from) {
            probability *= self.density / neighbors;
            share += probability / neighbors;
        }
        self.nodes * share
    }

    /// Returns how many nodes are somebody's MPR.
    fn mprs(&self) -> f64 {
        self.nodes * self.mprs_per_node / self.density
    }

    /// Returns the bytes a second of one MPR's own TCs.
    fn tc_rate(&self) -> f64 {
        (BASE_SIZE + ADDRESS_SIZE * self.mprs_per_node) / self.tc_interval
    }
}
