//! Plain breadth-first search to judge routes by.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Hops from `source` to each node that it reaches, passing only through nodes that `relays`.
pub fn distances(
    edges: &BTreeSet<(usize, usize)>,
    source: usize,
    relays: impl Fn(usize) -> bool,
) -> BTreeMap<usize, u16> {
    let mut distances = BTreeMap::from([(source, 0)]);
    let mut frontier = VecDeque::from([(source, 0)]);
    while let Some((node, distance)) = frontier.pop_front() {
        for (_, next) in edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).filter(|&(from, _)| from == node) {
            distances.entry(next).or_insert_with(|| {
                frontier.extend(relays(next).then_some((next, distance + 1)));
                distance + 1
            });
        }
    }
    distances
}
