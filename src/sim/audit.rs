//! Checks routes by following next hops from table to table, over the links that really exist.

use super::graph::{Graph, Pair};
use super::protocol::Station;
use crate::time::Time;

/// Counts of ordered pairs of nodes, by what their routes do.
#[derive(Default)]
pub struct PairCounts {
    /// The pairs that have a path in the graph. The other counts are parts of this one.
    pub connected: u64,
    pub reachable: u64,
    pub looping: u64,
    /// The pairs that are reachable in the fewest hops.
    pub shortest: u64,
    /// The first connected pair that was found not to be reachable.
    pub first_failure: Option<Pair>,
}

/// Where the next hops from a node towards a destination lead.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Arrives {
        hops: u16,
    },
    /// A node on the way has no route, or has one over a link that is gone.
    DeadEnd,
    Loops,
}

impl Outcome {
    /// Returns the outcome for a node whose next hop has this one.
    fn one_hop_earlier(self) -> Self {
        match self {
            Self::Arrives { hops } => Self::Arrives { hops: hops.saturating_add(1) },
            failure => failure,
        }
    }
}

/// The stations' routes, beside the links that exist at one time.
pub struct Audit<'a> {
    pub now: Time,
    pub stations: &'a mut [Box<dyn Station>],
    pub graph: &'a Graph,
}

impl Audit<'_> {
    pub fn next_hop(&mut self, Pair { source, destination }: Pair) -> Option<usize> {
        self.stations[source].next_hop(self.now, destination)
    }

    /// Returns whether the next hops lead from the pair's source to its destination.
    pub fn is_reachable(&mut self, Pair { source, destination }: Pair) -> bool {
        let longest_path = self.stations.len();
        let path = std::iter::successors(Some(source), |&node| self.working_next_hop(node, destination));
        path.take(longest_path).any(|node| node == destination)
    }

    /// Follows the route of every connected pair.
    pub fn count_pairs(&mut self) -> PairCounts {
        let mut counts = PairCounts::default();
        for destination in 0..self.stations.len() {
            let mut tracer = Tracer::new(self.stations.len(), destination);
            for (source, fewest_hops) in self.graph.hops_from(destination).into_iter().enumerate() {
                if let Some(fewest_hops) = fewest_hops
                    && source != destination
                {
                    counts.add(Pair { source, destination }, tracer.trace(self, source), fewest_hops);
                }
            }
        }
        counts
    }

    /// Returns the next hop of `node` towards `destination`, if the link to it exists.
    fn working_next_hop(&mut self, node: usize, destination: usize) -> Option<usize> {
        let next_hop = self.next_hop(Pair { source: node, destination });
        next_hop.filter(|&next_hop| self.graph.has_edge(node, next_hop))
    }
}

impl PairCounts {
    fn add(&mut self, pair: Pair, outcome: Outcome, fewest_hops: u16) {
        self.connected += 1;
        match outcome {
            Outcome::Arrives { hops } => {
                self.reachable += 1;
                if hops == fewest_hops {
                    self.shortest += 1;
                }
            }
            Outcome::DeadEnd => {
                self.first_failure.get_or_insert(pair);
            }
            Outcome::Loops => {
                self.looping += 1;
                self.first_failure.get_or_insert(pair);
            }
        }
    }
}

/// Follows routes to one destination. It remembers each node's outcome, so that it visits no node twice.
struct Tracer {
    destination: usize,
    outcomes: Vec<Option<Outcome>>,
    /// The nodes that the current trace has passed.
    path: Vec<usize>,
}

impl Tracer {
    fn new(nodes: usize, destination: usize) -> Self {
        let mut outcomes = vec![None; nodes];
        outcomes[destination] = Some(Outcome::Arrives { hops: 0 });
        Self { destination, outcomes, path: Vec::new() }
    }

    fn trace(&mut self, audit: &mut Audit, source: usize) -> Outcome {
        let mut node = source;
        let mut outcome = loop {
            if let Some(known) = self.outcomes[node] {
                break known;
            }
            // A trace that comes back to this node has looped. Any other end overwrites the mark below.
            self.outcomes[node] = Some(Outcome::Loops);
            self.path.push(node);
            match audit.working_next_hop(node, self.destination) {
                Some(next_hop) => node = next_hop,
                None => break Outcome::DeadEnd,
            }
        };
        while let Some(node) = self.path.pop() {
            outcome = outcome.one_hop_earlier();
            self.outcomes[node] = Some(outcome);
        }
        outcome
    }
}
