//! A model of C-OLSR's overhead, counted from its description in the paper on clustered OLSR. It routes
//! nothing.
//!
//! Clustering and the TCs within clusters cost what they did in a run of our cluster mode. In place of
//! TC_Cluster, each cluster acts as one OLSR node at the RFC's intervals. Its C-Hello crosses itself and
//! every neighbouring cluster. Its C-TC, if it is a C-MPR, crosses itself and each cluster that relays as a
//! C-MPR. To cross a cluster takes the same share of its nodes as relayed each TC_Cluster.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::setup::ratio;
use crate::olsr::mpr::{self, Candidate};
use crate::sim::addressing::{address_of, node_at};
use crate::sim::graph::Graph;
use crate::sim::{Report, World};

const MESSAGE_HEADER_SIZE: usize = 12;
/// The size of a HELLO with two link blocks, without its addresses.
const C_HELLO_BASE_SIZE: usize = MESSAGE_HEADER_SIZE + 4 + 2 * 4;
/// The size of a TC without its addresses.
const C_TC_BASE_SIZE: usize = MESSAGE_HEADER_SIZE + 4;
const ADDRESS_SIZE: usize = 4;
/// The default willingness of RFC 3626, section 18.8.
const WILL_DEFAULT: u8 = 3;
const MPR_COVERAGE: usize = 1;

/// Estimates C-OLSR's topology traffic, from a finished run in the cluster mode and its report.
pub fn topology_bytes(world: &mut World, report: &Report) -> f64 {
    let heads: Vec<_> = world.routers().filter_map(|router| router.clusterhead()).map(node_at).collect();
    let clusters = Clusters::new(&heads, world.graph());
    let hello_load: usize = clusters.all().map(|cluster| clusters.c_hello_load(cluster)).sum();
    let tc_load: usize = clusters.all().map(|cluster| clusters.c_tc_load(cluster)).sum();

    let scenario = world.scenario();
    let routing = &scenario.routing;
    let rounds =
        |interval: Duration| scenario.counted_duration().div_duration_f64(interval - routing.max_jitter / 2);
    let load =
        hello_load as f64 * rounds(routing.hello.interval) + tc_load as f64 * rounds(routing.tc.interval);

    let tc_cluster = report.messages.get("TC_Cluster").copied().unwrap_or_default();
    let relaying_share = ratio(tc_cluster.transmissions, tc_cluster.originated) / heads.len() as f64;
    (report.topology_bytes - tc_cluster.bytes) as f64 + relaying_share * load
}

/// The mesh with each cluster as one node, which has the number of its clusterhead.
///
/// The load of a message is its size times the number of nodes in the clusters that it crosses.
struct Clusters {
    graph: Graph,
    /// The number of nodes in each cluster. It is 0 for a node that is no clusterhead.
    sizes: Vec<usize>,
    /// The C-MPRs that each cluster selects.
    c_mprs: Vec<Vec<usize>>,
}

impl Clusters {
    /// Builds the clusters from each node's clusterhead, and from the links between nodes.
    fn new(heads: &[usize], links: &Graph) -> Self {
        let mut edges = BTreeSet::new();
        for ends in links.edges() {
            let [a, b] = ends.map(|node| heads[node]);
            if a != b {
                edges.insert([a.min(b), a.max(b)]);
            }
        }
        let graph = Graph::new(heads.len(), edges);
        let mut sizes = vec![0; heads.len()];
        for &head in heads {
            sizes[head] += 1;
        }
        let c_mprs = (0..heads.len()).map(|cluster| select_c_mprs(&graph, cluster)).collect();
        Self { graph, sizes, c_mprs }
    }

    fn all(&self) -> impl Iterator<Item = usize> {
        (0..self.sizes.len()).filter(|&cluster| self.sizes[cluster] > 0)
    }

    fn c_hello_load(&self, cluster: usize) -> usize {
        let neighbors = self.graph.neighbors(cluster);
        let crossed = self.sizes[cluster] + self.nodes_in(neighbors);
        crossed * (C_HELLO_BASE_SIZE + ADDRESS_SIZE * neighbors.len())
    }

    fn c_tc_load(&self, cluster: usize) -> usize {
        let neighbors = self.graph.neighbors(cluster);
        let selectors =
            neighbors.iter().filter(|&&neighbor| self.c_mprs[neighbor].contains(&cluster)).count();
        if selectors == 0 {
            return 0;
        }
        self.nodes_in(&self.relays(cluster)) * (C_TC_BASE_SIZE + ADDRESS_SIZE * selectors)
    }

    fn nodes_in<'a>(&self, clusters: impl IntoIterator<Item = &'a usize>) -> usize {
        clusters.into_iter().map(|&cluster| self.sizes[cluster]).sum()
    }

    /// Returns the clusters that a flood from `source` crosses: itself, and every C-MPR of one that it
    /// crosses.
    fn relays(&self, source: usize) -> BTreeSet<usize> {
        let mut relays = BTreeSet::from([source]);
        let mut frontier = VecDeque::from([source]);
        while let Some(cluster) = frontier.pop_front() {
            for &c_mpr in &self.c_mprs[cluster] {
                if relays.insert(c_mpr) {
                    frontier.push_back(c_mpr);
                }
            }
        }
        relays
    }
}

/// Runs OLSR's own MPR selection on the graph of clusters.
fn select_c_mprs(graph: &Graph, cluster: usize) -> Vec<usize> {
    let is_two_hops_away = |&other: &usize| other != cluster && !graph.has_edge(cluster, other);
    let candidate = |&neighbor: &usize| {
        let reaches: Vec<_> =
            graph.neighbors(neighbor).iter().copied().filter(is_two_hops_away).map(address_of).collect();
        Candidate { address: address_of(neighbor), willingness: WILL_DEFAULT, degree: reaches.len(), reaches }
    };
    let candidates: Vec<_> = graph.neighbors(cluster).iter().map(candidate).collect();
    mpr::select(&candidates, MPR_COVERAGE).into_iter().map(node_at).collect()
}
