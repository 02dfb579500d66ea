use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::Question;
use crate::node::status::{Topology, TopologyLink, TopologyNode};

#[derive(Args)]
pub struct Options {
    /// Print Graphviz's DOT
    #[arg(long, conflicts_with = "json")]
    dot: bool,
    #[command(flatten)]
    query: Query,
}

pub fn run(Options { dot, query }: &Options) -> Result<()> {
    query.show(Question::Topology, if *dot { to_dot } else { to_table })
}

/// Gateways are boxes, and MPRs are bold.
fn to_dot(topology: Topology) -> String {
    let node = |TopologyNode { id, label, properties, .. }: &TopologyNode| {
        let label = label.replace('\\', "\\\\").replace('"', "\\\"");
        let (shape, style) = (
            if properties.gateway { "box" } else { "ellipse" },
            if properties.mpr { "bold" } else { "solid" },
        );
        format!("  \"{id}\" [label=\"{label}\\n{id}\", shape={shape}, style={style}];\n")
    };
    let link = |TopologyLink { source, target, cost }: &TopologyLink| {
        format!("  \"{source}\" -- \"{target}\" [label=\"{cost:.1}\"];\n")
    };
    format!(
        "graph mesh {{\n{}}}",
        topology.nodes.iter().map(node).chain(topology.links.iter().map(link)).collect::<String>()
    )
}

fn to_table(topology: Topology) -> String {
    let names: BTreeMap<_, _> = topology.nodes.iter().map(|node| (node.id, &node.label)).collect();
    let row = |node: &TopologyNode| {
        let both_ways =
            topology.links.iter().flat_map(|link| [(link.source, link.target), (link.target, link.source)]);
        let linked = both_ways
            .filter(|&(from, _)| from == node.id)
            .filter_map(|(_, to)| Some(format!("{} ({to})", names.get(&to)?)));
        [node.label.clone(), node.id.to_string(), list(linked)]
    };
    table(&["NODE", "ADDRESS", "LINKED TO"], topology.nodes.iter().map(row))
}
