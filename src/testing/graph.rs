//! A naive breadth-first search, which tests use as the model for routes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Returns the hop count from `source` to each node that it reaches.
///
/// Edges work in both directions. A path passes only through nodes for which `relays` is true.
pub fn distances(
    edges: &BTreeSet<(usize, usize)>,
    source: usize,
    relays: impl Fn(usize) -> bool,
) -> BTreeMap<usize, u16> {
    let mut distances = BTreeMap::from([(source, 0)]);
    let mut frontier = VecDeque::from([(source, 0)]);
    while let Some((node, distance)) = frontier.pop_front() {
        for neighbor in neighbors(edges, node) {
            if distances.contains_key(&neighbor) {
                continue;
            }
            distances.insert(neighbor, distance + 1);
            if relays(neighbor) {
                frontier.push_back((neighbor, distance + 1));
            }
        }
    }
    distances
}

fn neighbors(edges: &BTreeSet<(usize, usize)>, node: usize) -> Vec<usize> {
    let mut neighbors = Vec::new();
    for &(a, b) in edges {
        if a == node {
            neighbors.push(b);
        } else if b == node {
            neighbors.push(a);
        }
    }
    neighbors
}
