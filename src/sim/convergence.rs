//! Finds the time at which a mesh first converges.
//!
//! A proactive mesh has converged when every connected pair is reachable. A reactive mesh has converged when
//! every node has a route to each of its neighbours. The baselines know no route before a packet needs it, so
//! they never converge.

use std::time::Duration;

use super::audit::Audit;
use super::graph::Pair;
use super::scenario::{Protocol, Scenario};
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
    pub fn new(scenario: &Scenario) -> Self {
        let next_check = if scenario.protocol == Protocol::Tunhop { Time::ZERO } else { Time::NEVER };
        Self { mode: scenario.routing.mode, next_check, converged_after: None, last_failure: None }
    }

    pub fn converged_after(&self) -> Option<Duration> {
        self.converged_after
    }

    pub fn poll_timeout(&self) -> Time {
        self.next_check
    }

    pub fn handle_timeout(&mut self, audit: &mut Audit) {
        let now = audit.now;
        self.last_failure = if self.mode.finds_routes_on_demand() {
            find_unrouted_neighbor(audit)
        } else {
            self.find_unreachable_pair(audit)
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
    fn find_unreachable_pair(&self, audit: &mut Audit) -> Option<Pair> {
        let components = audit.graph.components();
        let is_connected = |Pair { source, destination }| {
            source != destination && components[source] == components[destination]
        };
        if let Some(pair) = self.last_failure
            && is_connected(pair)
            && !audit.is_reachable(pair)
        {
            return Some(pair);
        }

        // The search for a missing route resumes at the source where it last stopped.
        let nodes = audit.stations.len();
        let first_source = self.last_failure.map_or(0, |pair| pair.source);
        for source in (first_source..nodes).chain(0..first_source) {
            for destination in 0..nodes {
                let pair = Pair { source, destination };
                if is_connected(pair) && audit.next_hop(pair).is_none() {
                    return Some(pair);
                }
            }
        }

        audit.count_pairs().first_failure
    }
}

/// Looks for a node that has no direct route to one of its neighbours.
fn find_unrouted_neighbor(audit: &mut Audit) -> Option<Pair> {
    let both_ways =
        |[a, b]: [usize; 2]| [Pair { source: a, destination: b }, Pair { source: b, destination: a }];
    let mut pairs = audit.graph.edges().flat_map(both_ways);
    pairs.find(|&pair| audit.next_hop(pair) != Some(pair.destination))
}
