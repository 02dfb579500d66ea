//! A model of C-OLSR's overhead, counted from its description in the paper on clustered OLSR. It routes nothing.
//!
//! Clustering and the TCs within clusters cost what they did in a run of our cluster mode. In place of
//! TC_Cluster, each cluster acts as one OLSR node at the RFC's intervals. Its C-Hello crosses itself and every
//! neighbouring cluster. Its C-TC, if it is a C-MPR, crosses itself and each cluster that relays as a C-MPR.
//! To cross a cluster takes the same share of its nodes as relayed each TC_Cluster.

use std::collections::{BTreeSet, VecDeque};

use crate::olsr::mpr::{self, Candidate};
use crate::sim::graph::Graph;
use crate::sim::station::{address, number};
use crate::sim::{Report, World};

/// The message header, and the fixed parts of a HELLO with two blocks and of a TC.
const C_HELLO: usize = 12 + 4 + 2 * 4;
const C_TC: usize = 12 + 4;
const ADDRESS: usize = 4;

pub fn topology_bytes(world: &mut World, report: &Report) -> f64 {
    let heads: Vec<_> =
        world.stations.iter().filter_map(|station| station.router.clusterhead()).map(number).collect();
    let across = world.medium.graph(world.now).edges().map(|ends| ends.map(|node| heads[node]));
    let edges: BTreeSet<_> = across.filter(|[a, b]| a != b).map(|[a, b]| [a.min(b), a.max(b)]).collect();
    let clusters = Graph::new(heads.len(), edges);
    let mut sizes = vec![0; heads.len()];
    heads.iter().for_each(|&head| sizes[head] += 1);
    let c_mprs: Vec<_> = (0..heads.len()).map(|cluster| c_mprs(&clusters, cluster)).collect();

    // In bytes times nodes crossed, for one message of every cluster.
    let (mut hellos, mut tcs) = (0, 0);
    for cluster in (0..heads.len()).filter(|&cluster| sizes[cluster] > 0) {
        let neighbors = &clusters.neighbors[cluster];
        let crossed: usize = neighbors.iter().chain([&cluster]).map(|&other| sizes[other]).sum();
        hellos += crossed * (C_HELLO + ADDRESS * neighbors.len());
        let selectors = neighbors.iter().filter(|&&other| c_mprs[other].contains(&cluster)).count();
        if selectors > 0 {
            let crossed: usize = relays(&c_mprs, cluster).into_iter().map(|relay| sizes[relay]).sum();
            tcs += crossed * (C_TC + ADDRESS * selectors);
        }
    }

    let (scenario, ours) = (&world.scenario, report.messages.get("TC_Cluster").copied().unwrap_or_default());
    let relaying = ours.transmissions as f64 / ours.originated.max(1) as f64 / heads.len() as f64;
    let rounds = |interval| {
        (scenario.duration - scenario.warm_up).div_duration_f64(interval - scenario.routing.max_jitter / 2)
    };
    let between = hellos as f64 * rounds(scenario.routing.hello.interval)
        + tcs as f64 * rounds(scenario.routing.tc.interval);
    (report.topology_bytes - ours.bytes) as f64 + relaying * between
}

fn c_mprs(clusters: &Graph, cluster: usize) -> Vec<usize> {
    let candidate = |&neighbor: &usize| {
        let beyond = clusters.neighbors[neighbor]
            .iter()
            .filter(|&&far| far != cluster && !clusters.has_edge(cluster, far));
        let reaches: Vec<_> = beyond.map(|&far| address(far)).collect();
        Candidate { address: address(neighbor), willingness: 3, degree: reaches.len(), reaches }
    };
    let candidates: Vec<_> = clusters.neighbors[cluster].iter().map(candidate).collect();
    mpr::select(&candidates, 1).into_iter().map(number).collect()
}

/// The clusters that a flood from `source` crosses: itself, and every C-MPR of one that it crosses.
fn relays(c_mprs: &[Vec<usize>], source: usize) -> BTreeSet<usize> {
    let (mut relays, mut frontier) = (BTreeSet::from([source]), VecDeque::from([source]));
    while let Some(cluster) = frontier.pop_front() {
        frontier.extend(c_mprs[cluster].iter().filter(|&&next| relays.insert(next)));
    }
    relays
}
