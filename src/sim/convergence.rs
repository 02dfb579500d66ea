//! Finds the time at which a mesh first converges.
//!
//! A proactive mesh has converged when every connected pair is reachable. A reactive mesh has converged when
//! every node has a route to each of its neighbours.

use std::time::Duration;

use super::audit;
use super::graph::{Graph, Pair};
use super::station::Station;
use crate::olsr::Mode;
use crate::time::Time;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Checks the routes at intervals until they have converged.
pub struct Convergence {
    mode: Mode,
    next_check: Time,
    converged_after: Option<Duration>,
    /// A pair that failed the last check. While it still fails, no other routing table need be calculated.
    last_failure: Option<Pair>,
}

impl Convergence {
    pub fn new(mode: Mode) -> Self {
        Self { mode, next_check: Time::ZERO, converged_after: None, last_failure: None }
    }

    pub fn converged_after(&self) -> Option<Duration> {
        self.converged_after
    }

    pub fn poll_timeout(&self) -> Time {
        self.next_check
    }

    pub fn handle_timeout(&mut self, now: Time, stations: &mut [Station], graph: &Graph) {
        self.last_failure = if self.mode.finds_routes_on_demand() {
            find_unrouted_neighbor(stations, graph)
        } else {
            self.find_unreachable_pair(stations, graph)
        };
        if self.last_failure.is_some() {
            self.next_check = now + CHECK_INTERVAL;
        } else {
            self.converged_after = Some(now - Time::ZERO);
            self.next_check = Time::NEVER;
        }
    }

    /// Looks for a connected pair that is not reachable, in three ways that each cost more than the one
    /// before.
    fn find_unreachable_pair(&self, stations: &mut [Station], graph: &Graph) -> Option<Pair> {
        let components = graph.components();
        let is_connected = |Pair { source, destination }| {
            source != destination && components[source] == components[destination]
        };
        if let Some(pair) = self.last_failure
            && is_connected(pair)
            && !audit::is_reachable(stations, graph, pair)
        {
            return Some(pair);
        }

        // The search for a missing route resumes at the source where it last stopped.
        let nodes = stations.len();
        let first_source = self.last_failure.map_or(0, |pair| pair.source);
        for source in (first_source..nodes).chain(0..first_source) {
            for destination in 0..nodes {
                let pair = Pair { source, destination };
                if is_connected(pair) && stations[source].next_hop(destination).is_none() {
                    return Some(pair);
                }
            }
        }

        audit::count_pairs(stations, graph).first_failure
    }
}

/// Looks for a node that has no direct route to one of its neighbours.
fn find_unrouted_neighbor(stations: &mut [Station], graph: &Graph) -> Option<Pair> {
    let both_ways =
        |[a, b]: [usize; 2]| [Pair { source: a, destination: b }, Pair { source: b, destination: a }];
    let mut pairs = graph.edges().flat_map(both_ways);
    pairs.find(|pair| stations[pair.source].next_hop(pair.destination) != Some(pair.destination))
}
