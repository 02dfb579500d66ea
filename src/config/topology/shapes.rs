//! Generated topologies: chains, rings, grids and random graphs.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::limits;

/// The seed of `random:N`, which is fixed so that the text always means the same graph.
const RANDOM_SEED: u64 = 1;

/// Links as pairs of node numbers, with the lower number first.
type Links = BTreeSet<(usize, usize)>;

/// A graph whose nodes are numbered from 0.
pub struct Shape {
    pub nodes: usize,
    pub links: Links,
}

impl Shape {
    /// Builds the shape that `kind:size` stands for. Returns `None` for an unknown kind or a bad size.
    pub fn generate(kind: &str, size: &str) -> Option<Self> {
        if kind == "grid" {
            let (width, height) = size.split_once('x')?;
            return Self::grid(parse_count(width)?, parse_count(height)?);
        }
        let nodes = parse_count(size)?;
        let links = match kind {
            "chain" => chain(nodes),
            "ring" => ring(nodes),
            "random" => random_connected(&mut Rng::with_seed(RANDOM_SEED), nodes, nodes / 2),
            _ => return None,
        };
        Some(Self { nodes, links })
    }

    /// Builds a grid whose nodes are numbered row by row.
    fn grid(width: usize, height: usize) -> Option<Self> {
        let nodes = width * height;
        if !limits::allows(nodes) {
            return None;
        }
        let across = (1..nodes).filter(|node| node % width != 0).map(|node| (node - 1, node));
        let down = (width..nodes).map(|node| (node - width, node));
        Some(Self { nodes, links: across.chain(down).collect() })
    }
}

fn parse_count(text: &str) -> Option<usize> {
    text.parse().ok().filter(|&count| limits::allows(count))
}

fn chain(nodes: usize) -> Links {
    (1..nodes).map(|node| (node - 1, node)).collect()
}

fn ring(nodes: usize) -> Links {
    let mut links = chain(nodes);
    if nodes > 1 {
        links.insert((0, nodes - 1));
    }
    links
}

/// Returns a random tree over `0..nodes`, with up to `extra` more links.
pub fn random_connected(rng: &mut Rng, nodes: usize, extra: usize) -> Links {
    let mut links: Links = (1..nodes).map(|node| (rng.usize(..node), node)).collect();
    for _ in 0..extra {
        let a = rng.usize(..nodes);
        let b = rng.usize(..nodes);
        if a != b {
            links.insert((a.min(b), a.max(b)));
        }
    }
    links
}
