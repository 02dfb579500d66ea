//! Judges routes by following them from table to table, over links that exist.

use std::time::Duration;

use super::World;
use super::graph::Graph;
use super::station::Station;
use crate::olsr::Mode;
use crate::time::Time;

const INTERVAL: Duration = Duration::from_millis(100);

pub struct Audit {
    pub deadline: Time,
    pub converged: Option<Duration>,
    /// A pair that failed last time. While it still does, no other table need be calculated.
    witness: Option<[usize; 2]>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Arrives,
    Stops,
    Loops,
}

/// Of ordered pairs.
#[derive(Default)]
pub struct Pairs {
    pub connected: u64,
    pub reachable: u64,
    pub looping: u64,
    /// Reachable in the fewest hops.
    pub shortest: u64,
    first_failure: Option<[usize; 2]>,
}

impl Audit {
    pub fn new() -> Self {
        Self { deadline: Time::ZERO, converged: None, witness: None }
    }
}

fn step(stations: &mut [Station], graph: &Graph, node: usize, destination: usize) -> Option<usize> {
    stations[node].next_hop(destination).filter(|&next| graph.has_edge(node, next))
}

fn arrives(stations: &mut [Station], graph: &Graph, [source, destination]: [usize; 2]) -> bool {
    let longest = stations.len();
    let path = std::iter::successors(Some(source), |&node| step(stations, graph, node, destination));
    path.take(longest).any(|node| node == destination)
}

fn judge(stations: &mut [Station], graph: &Graph) -> Pairs {
    let (mut pairs, mut path) = (Pairs::default(), Vec::new());
    for destination in 0..stations.len() {
        let fewest = graph.hops_from(destination);
        let mut fates = vec![None; stations.len()];
        fates[destination] = Some((Fate::Arrives, 0));
        for source in (0..stations.len()).filter(|&source| source != destination && fewest[source].is_some())
        {
            let mut at = Some(source);
            // A node on the path so far counts as looping, until the path's end says otherwise.
            while let Some(node) = at.filter(|&node| fates[node].is_none()) {
                fates[node] = Some((Fate::Loops, 0));
                path.push(node);
                at = step(stations, graph, node, destination);
            }
            let (fate, mut hops) = at.and_then(|node| fates[node]).unwrap_or((Fate::Stops, 0u16));
            for node in path.drain(..).rev() {
                hops = hops.saturating_add(1);
                fates[node] = Some((fate, hops));
            }
            pairs.connected += 1;
            pairs.looping += u64::from(fate == Fate::Loops);
            pairs.reachable += u64::from(fate == Fate::Arrives);
            pairs.shortest += u64::from(fate == Fate::Arrives && Some(hops) == fewest[source]);
            pairs.first_failure =
                pairs.first_failure.or((fate != Fate::Arrives).then_some([source, destination]));
        }
    }
    pairs
}

impl World {
    /// A proactive mesh has converged when every connected pair is reachable, and a reactive one when every neighbour is.
    pub(super) fn watch_convergence(&mut self) {
        let (stations, graph) = (&mut self.stations, self.medium.graph(self.now));
        let components = graph.components();
        let is_connected = |[a, b]: [usize; 2]| a != b && components[a] == components[b];
        let witness = self.audit.witness;
        self.audit.witness = if self.scenario.routing.mode == Mode::Reactive {
            graph
                .edges()
                .flat_map(|[a, b]| [[a, b], [b, a]])
                .find(|&[a, b]| stations[a].next_hop(b) != Some(b))
        } else {
            let nodes = stations.len();
            let sources = (0..nodes).map(|offset| (witness.unwrap_or_default()[0] + offset) % nodes);
            let mut all = sources.flat_map(|source| (0..nodes).map(move |destination| [source, destination]));
            (witness.filter(|&pair| is_connected(pair) && !arrives(stations, graph, pair)))
                .or_else(|| all.find(|&[a, b]| is_connected([a, b]) && stations[a].next_hop(b).is_none()))
                .or_else(|| judge(stations, graph).first_failure)
        };
        self.audit.converged = self.audit.witness.is_none().then(|| self.now - Time::ZERO);
        self.audit.deadline = if self.audit.witness.is_none() { Time::NEVER } else { self.now + INTERVAL };
    }

    pub(super) fn pairs(&mut self) -> Pairs {
        judge(&mut self.stations, self.medium.graph(self.now))
    }

    /// Each destination that `node` has a route to, with its next hop.
    pub fn next_hops(&mut self, node: usize) -> impl Iterator<Item = (usize, usize)> {
        let (nodes, station) = (self.stations.len(), &mut self.stations[node]);
        (0..nodes).filter_map(move |destination| Some((destination, station.next_hop(destination)?)))
    }
}
