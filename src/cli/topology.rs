use std::collections::BTreeMap;

use anyhow::Result;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::Question;
use crate::node::report::{Topology, TopologyNode};

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Topology, |topology: Topology| {
        let names: BTreeMap<_, _> = topology.nodes.iter().map(|node| (node.id, &node.label)).collect();
        let row = |node: &TopologyNode| {
            let both_ways = topology
                .links
                .iter()
                .flat_map(|link| [(link.source, link.target), (link.target, link.source)]);
            let linked = both_ways
                .filter(|&(from, _)| from == node.id)
                .filter_map(|(_, to)| Some(format!("{} ({to})", names.get(&to)?)));
            [node.label.clone(), node.id.to_string(), list(linked)]
        };
        table(&["NODE", "ADDRESS", "LINKED TO"], topology.nodes.iter().map(row))
    })
}
