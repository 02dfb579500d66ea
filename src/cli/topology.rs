//! `tunhop topology`: shows the mesh as the running node knows it, as a table, DOT or NetJSON.

use std::collections::BTreeMap;
use std::net::IpAddr;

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

/// Renders the mesh for Graphviz. Gateways are boxes, and MPRs are bold.
fn to_dot(topology: Topology) -> String {
    let mut dot = String::from("graph mesh {\n");
    dot.extend(topology.nodes.iter().map(dot_node));
    dot.extend(topology.links.iter().map(dot_edge));
    dot.push('}');
    dot
}

fn dot_node(TopologyNode { id, label, properties, .. }: &TopologyNode) -> String {
    let label = label.replace('\\', "\\\\").replace('"', "\\\"");
    let shape = if properties.gateway { "box" } else { "ellipse" };
    let style = if properties.mpr { "bold" } else { "solid" };
    format!("  \"{id}\" [label=\"{label}\\n{id}\", shape={shape}, style={style}];\n")
}

fn dot_edge(TopologyLink { source, target, cost }: &TopologyLink) -> String {
    format!("  \"{source}\" -- \"{target}\" [label=\"{cost:.1}\"];\n")
}

/// Renders one row for each node, with the nodes that it has links to.
fn to_table(topology: Topology) -> String {
    let names: BTreeMap<IpAddr, &String> = topology.nodes.iter().map(|node| (node.id, &node.label)).collect();
    let row = |node: &TopologyNode| {
        let linked = neighbors_of(node.id, &topology.links)
            .filter_map(|neighbor| Some(format!("{} ({neighbor})", names.get(&neighbor)?)));
        [node.label.clone(), node.id.to_string(), list(linked)]
    };
    table(&["NODE", "ADDRESS", "LINKED TO"], topology.nodes.iter().map(row))
}

/// Returns the other end of each link that has `node` at either end.
fn neighbors_of(node: IpAddr, links: &[TopologyLink]) -> impl Iterator<Item = IpAddr> {
    let both_ways = links.iter().flat_map(|link| [(link.source, link.target), (link.target, link.source)]);
    both_ways.filter(move |&(from, _)| from == node).map(|(_, to)| to)
}
