//! Who can hear whom: the truth that routes are judged by.

use std::collections::VecDeque;

pub type Point = [f64; 2];

#[derive(Clone, Default)]
pub struct Graph {
    /// Each list is sorted.
    pub neighbors: Vec<Vec<usize>>,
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
        neighbors.iter_mut().for_each(|list| list.sort_unstable());
        Self { neighbors }
    }

    pub fn within_range(points: &[Point], range: f64) -> Self {
        let near = |a: usize| {
            let is_near = |&b: &usize| b != a && squared_distance(points[a], points[b]) <= range * range;
            (0..points.len()).filter(is_near).collect()
        };
        Self { neighbors: (0..points.len()).map(near).collect() }
    }

    pub fn edges(&self) -> impl Iterator<Item = [usize; 2]> {
        let lists = self.neighbors.iter().enumerate();
        lists.flat_map(|(a, list)| list.iter().filter(move |&&b| a < b).map(move |&b| [a, b]))
    }

    pub fn has_edge(&self, a: usize, b: usize) -> bool {
        self.neighbors[a].binary_search(&b).is_ok()
    }

    pub fn hops_from(&self, source: usize) -> Vec<Option<u16>> {
        let mut hops = vec![None; self.neighbors.len()];
        hops[source] = Some(0);
        let mut frontier = VecDeque::from([(source, 0)]);
        while let Some((node, distance)) = frontier.pop_front() {
            for &next in &self.neighbors[node] {
                hops[next].get_or_insert_with(|| {
                    frontier.push_back((next, distance + 1));
                    distance + 1
                });
            }
        }
        hops
    }

    /// For each node, the lowest node that it is connected to.
    pub fn components(&self) -> Vec<usize> {
        let mut components = vec![usize::MAX; self.neighbors.len()];
        for root in 0..components.len() {
            let mut frontier = vec![root];
            while let Some(node) = frontier.pop() {
                if components[node] == usize::MAX {
                    components[node] = root;
                    frontier.extend(&self.neighbors[node]);
                }
            }
        }
        components
    }
}
