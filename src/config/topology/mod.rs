//! The nodes and links of a test mesh, for labs and the simulator.

mod limits;
mod netjson;
mod shapes;

pub use limits::MAX_LAB_NODES;

use std::collections::BTreeMap;
use std::path::Path;

pub use netjson::Quality;
use serde::{Deserialize, Serialize};
#[cfg(test)]
pub use shapes::random_connected;

use self::netjson::Graph;
use self::shapes::Shape;
use super::ConfigError;

/// An undirected graph.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    /// The id of each node.
    pub ids: Vec<String>,
    /// The links, as pairs of positions in `ids` with the lower first. No pair occurs twice.
    pub links: Vec<(usize, usize)>,
    /// The quality of each link, if the topology comes from a file. Only the simulator uses it.
    #[serde(skip)]
    pub qualities: BTreeMap<(usize, usize), Quality>,
}

impl Topology {
    /// Generates a shape such as `ring:5`, or reads the NetJSON file that `text` names.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let path = Path::new(text);
        match text.split_once(':') {
            Some((kind, size)) if kind.chars().all(|c| c.is_ascii_alphabetic()) && !path.is_file() => {
                Shape::generate(kind, size).map(Self::from_shape).ok_or_else(|| no_such_shape(text))
            }
            _ if !path.exists() && path.extension().is_none() && !text.contains('/') => {
                Err(no_such_shape(text))
            }
            _ => netjson::read(path).map(Self::from_graph),
        }
    }

    fn from_shape(Shape { nodes, links }: Shape) -> Self {
        Self { ids: numbered_ids(nodes), links: links.into_iter().collect(), qualities: BTreeMap::new() }
    }

    fn from_graph(Graph { ids, links }: Graph) -> Self {
        Self { ids, links: links.keys().copied().collect(), qualities: links }
    }

    /// Returns, for each node, how many others it can reach.
    pub fn reachable_counts(&self) -> Vec<usize> {
        // Each node is labelled with its connected component, and each link merges two components.
        let mut components: Vec<usize> = (0..self.ids.len()).collect();
        for &(a, b) in &self.links {
            let kept = components[a];
            let merged = components[b];
            for component in &mut components {
                if *component == merged {
                    *component = kept;
                }
            }
        }
        let size_of = |own: &usize| components.iter().filter(|&other| other == own).count();
        components.iter().map(|own| size_of(own) - 1).collect()
    }
}

/// Returns the ids `n1`, `n2` and so on.
pub(super) fn numbered_ids(nodes: usize) -> Vec<String> {
    (1..=nodes).map(|number| format!("n{number}")).collect()
}

fn no_such_shape(text: &str) -> ConfigError {
    let example = match text {
        "chain" | "ring" | "random" => format!("did you mean {text}:5? Otherwise "),
        "grid" => "did you mean grid:3x3? Otherwise ".into(),
        _ => String::new(),
    };
    ConfigError::new(format_args!(
        "`{text}` is no topology; {example}write chain:N, ring:N, grid:WxH or random:N with {}, or name a \
         NetJSON file",
        limits::describe()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generated_topologies_have_their_shapes() {
        let links = |text| Topology::parse(text).unwrap().links;
        assert_eq!(links("chain:3"), [(0, 1), (1, 2)]);
        assert_eq!(links("ring:3"), [(0, 1), (0, 2), (1, 2)]);
        assert_eq!(links("ring:1"), []);
        assert_eq!(links("ring:2"), [(0, 1)]);
        assert_eq!(links("grid:3x2"), [(0, 1), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (4, 5)]);
        assert_eq!(Topology::parse("random:40").unwrap().reachable_counts(), [39; 40]);
    }

    #[test]
    fn a_bad_shape_gets_the_choices_and_both_limits() {
        for text in ["ring:0", "ring:-1", "grid:3", "grid:9999x9999", "star:3"] {
            let message = Topology::parse(text).unwrap_err().to_string();
            assert!(message.contains("write chain:N"), "{message}");
            assert!(message.contains("1 to 10000 nodes (at most 1000 in a lab)"), "{message}");
        }
    }
}
