//! The true topology, which says who can hear whom. Routes are checked against it.

use std::collections::VecDeque;

/// A position, as x and y.
pub type Point = [f64; 2];

/// An ordered pair of nodes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pair {
    pub source: usize,
    pub destination: usize,
}

impl Pair {
    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source }
    }
}

/// An undirected graph of node numbers.
#[derive(Clone, Default)]
pub struct Graph {
    /// The neighbours of each node, sorted.
    neighbors: Vec<Vec<usize>>,
}

pub fn squared_distance([ax, ay]: Point, [bx, by]: Point) -> f64 {
    (ax - bx) * (ax - bx) + (ay - by) * (ay - by)
}

impl Graph {
    pub fn new(nodes: usize, edges: impl IntoIterator<Item = [usize; 2]>) -> Self {
        let mut neighbors = vec![Vec::new(); nodes];
        for [a, b] in edges {
            neighbors[a].push(b);
            neighbors[b].push(a);
        }
        for list in &mut neighbors {
            list.sort_unstable();
        }
        Self { neighbors }
    }

    /// Returns the unit disk graph, which joins every two points that are at most `range` apart.
    pub fn within_range(points: &[Point], range: f64) -> Self {
        let neighbors_of = |a: usize| {
            let is_near = |&b: &usize| b != a && squared_distance(points[a], points[b]) <= range * range;
            (0..points.len()).filter(is_near).collect()
        };
        Self { neighbors: (0..points.len()).map(neighbors_of).collect() }
    }

    pub fn neighbors(&self, node: usize) -> &[usize] {
        &self.neighbors[node]
    }

    /// Returns each edge once, with its lower node first.
    pub fn edges(&self) -> impl Iterator<Item = [usize; 2]> {
        let lists = self.neighbors.iter().enumerate();
        lists.flat_map(|(a, list)| list.iter().filter(move |&&b| a < b).map(move |&b| [a, b]))
    }

    pub fn has_edge(&self, a: usize, b: usize) -> bool {
        self.neighbors[a].binary_search(&b).is_ok()
    }

    /// Returns the fewest hops from `source` to each node, or `None` for a node that has no path.
    pub fn hops_from(&self, source: usize) -> Vec<Option<u16>> {
        let mut hops = vec![None; self.neighbors.len()];
        hops[source] = Some(0);
        let mut frontier = VecDeque::from([(source, 0)]);
        while let Some((node, distance)) = frontier.pop_front() {
            for &next in &self.neighbors[node] {
                if hops[next].is_none() {
                    hops[next] = Some(distance + 1);
                    frontier.push_back((next, distance + 1));
                }
            }
        }
        hops
    }

    /// Labels each node with the lowest node of its connected component.
    pub fn components(&self) -> Vec<usize> {
        const UNLABELLED: usize = usize::MAX;
        let mut components = vec![UNLABELLED; self.neighbors.len()];
        for root in 0..components.len() {
            let mut frontier = vec![root];
            while let Some(node) = frontier.pop() {
                if components[node] == UNLABELLED {
                    components[node] = root;
                    frontier.extend(&self.neighbors[node]);
                }
            }
        }
        components
    }
}
