//! The shape of a test mesh.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ConfigError;

const MAX_NODES: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub ids: Vec<String>,
    /// Positions in `ids`, the lower first; no pair twice.
    pub links: Vec<(usize, usize)>,
}

impl Topology {
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let fault = || {
            ConfigError::new(format_args!(
                "`{text}` is no topology; write chain:N, ring:N or grid:WxH, with 1 to {MAX_NODES} nodes"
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
                _ => return Err(fault()),
            };
        Ok(Self {
            ids: (1..=nodes).map(|number| format!("n{number}")).collect(),
            links: links.into_iter().collect(),
        })
    }
}
