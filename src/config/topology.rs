//! The shape of a test mesh.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::{ConfigError, netjson};

pub const MAX_NODES: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub ids: Vec<String>,
    /// Positions in `ids`, the lower first; no pair twice.
    pub links: Vec<(usize, usize)>,
    /// Of the links that a file describes. Only the simulator uses them.
    #[serde(skip)]
    pub qualities: BTreeMap<(usize, usize), Quality>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quality {
    /// 1 for a perfect link, like ETX.
    pub cost: f64,
    /// The share of packets that arrive from the lower end, and from the higher.
    pub delivery: [f64; 2],
}

impl Topology {
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let is_generated =
            text.split_once(':').is_some_and(|(kind, _)| kind.chars().all(|c| c.is_ascii_alphabetic()));
        if !is_generated || std::path::Path::new(text).is_file() {
            return netjson::read(text.as_ref());
        }
        let fault = || {
            ConfigError::new(format_args!(
                "`{text}` is no topology; write chain:N, ring:N, grid:WxH or random:N with 1 to {MAX_NODES} nodes (fewer in a lab), or name a NetJSON file"
            ))
        };
        let count =
            |text: &str| text.parse().ok().filter(|count| (1..=MAX_NODES).contains(count)).ok_or_else(fault);
        let (nodes, links): (usize, BTreeSet<(usize, usize)>) =
            match text.split_once(':').ok_or_else(fault)? {
                ("chain", size) => (count(size)?, (1..count(size)?).map(|node| (node - 1, node)).collect()),
                ("ring", size) => {
                    let nodes = count(size)?;
                    (nodes, (1..nodes).flat_map(|node| [(node - 1, node), (0, nodes - 1)]).collect())
                }
                ("grid", size) => {
                    let (width, height) = size.split_once('x').ok_or_else(fault)?;
                    let (width, nodes) =
                        (count(width)?, count(&(count(width)? * count(height)?).to_string())?);
                    let across = (1..nodes).filter(|node| node % width != 0).map(|node| (node - 1, node));
                    (nodes, across.chain((width..nodes).map(|node| (node - width, node))).collect())
                }
                ("random", size) => {
                    (count(size)?, random_connected(&mut Rng::with_seed(1), count(size)?, count(size)? / 2))
                }
                _ => return Err(fault()),
            };
        Ok(Self {
            ids: (1..=nodes).map(|number| format!("n{number}")).collect(),
            links: links.into_iter().collect(),
            qualities: BTreeMap::new(),
        })
    }

    /// For each node, how many others its links lead to.
    pub fn reachable_counts(&self) -> Vec<usize> {
        let mut components: Vec<usize> = (0..self.ids.len()).collect();
        for &(a, b) in &self.links {
            let (kept, merged) = (components[a], components[b]);
            components
                .iter_mut()
                .filter(|component| **component == merged)
                .for_each(|component| *component = kept);
        }
        components.iter().map(|own| components.iter().filter(|other| *other == own).count() - 1).collect()
    }
}

/// A random tree over `0..nodes`, plus up to `extra` more edges. Each edge has its lower end first.
pub fn random_connected(rng: &mut Rng, nodes: usize, extra: usize) -> BTreeSet<(usize, usize)> {
    let mut edges: BTreeSet<_> = (1..nodes).map(|node| (rng.usize(..node), node)).collect();
    let pairs = std::iter::repeat_with(|| (rng.usize(..nodes), rng.usize(..nodes))).take(extra);
    edges.extend(pairs.filter(|(a, b)| a != b).map(|(a, b)| (a.min(b), a.max(b))));
    edges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generated_topologies_have_their_shapes() {
        let links = |text| Topology::parse(text).unwrap().links;
        assert_eq!(links("chain:3"), [(0, 1), (1, 2)]);
        assert_eq!(links("ring:3"), [(0, 1), (0, 2), (1, 2)]);
        assert_eq!((links("ring:1"), links("ring:2")), (vec![], vec![(0, 1)]));
        assert_eq!(links("grid:3x2"), [(0, 1), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (4, 5)]);
        assert_eq!(Topology::parse("random:40").unwrap().reachable_counts(), [39; 40]);
        for text in ["ring:0", "ring:-1", "grid:3", "grid:9999x9999", "star:3"] {
            assert!(Topology::parse(text).unwrap_err().to_string().contains("write chain:N"));
        }
    }
}
