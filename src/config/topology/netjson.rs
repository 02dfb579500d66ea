//! Reads a NetJSON NetworkGraph, as loosely as other tools write it.
//!
//! A repeated node is one node. A link counts once, at its worst quality, in whichever directions it is
//! listed. A link from a node to itself is ignored.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value;

use super::limits;
use crate::config::{ConfigError, text};

const MAX_BYTES: usize = 32 << 20;
/// The ETX that olsrd reports for a link that delivers nothing.
const BROKEN_LINK_COST: f64 = 4096.0;
const MIN_COST: f64 = 0.001;
const MAX_COST: f64 = 1e6;

/// The nodes and links of a file.
#[derive(Debug, PartialEq)]
pub struct Graph {
    pub ids: Vec<String>,
    /// The links, by the positions of their ends in `ids`, with the lower first.
    pub links: BTreeMap<(usize, usize), Quality>,
}

/// How good a link is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quality {
    /// The expected number of transmissions (ETX), which is 1 for a perfect link.
    pub cost: f64,
    /// The share of packets that arrive from the link's first end, and from its second.
    pub delivery: [f64; 2],
}

pub fn read(path: &Path) -> Result<Graph, ConfigError> {
    let text = text::read(path, MAX_BYTES)?;
    parse(&text).map_err(|fault| ConfigError::new(format_args!("{}: {fault}", path.display())))
}

fn parse(text: &str) -> Result<Graph, String> {
    let document: Value = serde_json::from_str(text).map_err(|error| format!("this is not JSON: {error}"))?;
    let graph = find_graph(&document)?;
    let ids = parse_nodes(list_in(graph, "nodes")?)?;
    let links = parse_links(list_in(graph, "links")?, &ids)?;
    Ok(Graph { ids, links })
}

/// Returns the document itself or, if it is a NetworkCollection, its only graph.
fn find_graph(document: &Value) -> Result<&Value, String> {
    let Some(collection) = document["collection"].as_array() else { return Ok(document) };
    let graphs: Vec<&Value> = collection.iter().filter(|object| object["type"] == "NetworkGraph").collect();
    match graphs[..] {
        [graph] => Ok(graph),
        _ => Err(format!("the collection has {} NetworkGraphs; keep exactly one", graphs.len())),
    }
}

fn list_in<'a>(graph: &'a Value, key: &str) -> Result<&'a [Value], String> {
    match &graph[key] {
        Value::Array(items) => Ok(items),
        _ => Err(format!("there is no list of `{key}`; is this a NetJSON NetworkGraph?")),
    }
}

/// Returns the distinct ids, in the order in which they first appear.
fn parse_nodes(nodes: &[Value]) -> Result<Vec<String>, String> {
    let mut ids = Vec::new();
    let mut seen = BTreeSet::new();
    for (node, number) in nodes.iter().zip(1..) {
        let id = parse_id(node, "id").map_err(|fault| format!("node {number} {fault}"))?;
        if seen.insert(id.clone()) {
            ids.push(id);
        }
    }
    if !limits::allows(ids.len()) {
        return Err(format!("there are {} nodes; a topology has {}", ids.len(), limits::describe()));
    }
    Ok(ids)
}

fn parse_links(links: &[Value], ids: &[String]) -> Result<BTreeMap<(usize, usize), Quality>, String> {
    let positions: BTreeMap<&String, usize> = ids.iter().zip(0..).collect();
    let mut qualities = BTreeMap::new();
    for (link, number) in links.iter().zip(1..) {
        let position_of = |end| {
            let id = parse_id(link, end).map_err(|fault| format!("link {number} {fault}"))?;
            let position = positions.get(&id).copied();
            position
                .ok_or_else(|| format!("link {number} has the {end} {id:?}, which is not among the nodes"))
        };
        let source = position_of("source")?;
        let target = position_of("target")?;
        if source == target {
            continue;
        }
        let mut quality = parse_quality(link);
        if source > target {
            quality.delivery.reverse();
        }
        let worst = qualities.entry((source.min(target), source.max(target))).or_insert(quality);
        if quality.cost > worst.cost {
            *worst = quality;
        }
    }
    Ok(qualities)
}

/// Reads a link's quality, with its source as the first end.
///
/// A `cost` other than 1 is taken as ETX. Otherwise the delivery ratios give the cost. A ratio that is
/// missing or out of range follows from the cost, and counts as perfect if there is no usable cost either.
fn parse_quality(link: &Value) -> Quality {
    let stated_cost = parse_number(&link["cost"]).filter(|&cost| cost > 0.0 && cost != 1.0);
    // ETX is 1 / (forward ratio × reverse ratio), and the two ratios are taken to be equal.
    let implied_ratio = stated_cost.map_or(1.0, |cost| cost.max(1.0).sqrt().recip());
    let ratio = |key| {
        let stated = parse_number(&link["properties"][key]);
        stated.filter(|ratio| (0.0..=1.0).contains(ratio)).unwrap_or(implied_ratio)
    };
    let from_source = ratio("source_tq");
    let from_target = ratio("target_tq");
    let cost = stated_cost.unwrap_or((from_source * from_target).recip().min(BROKEN_LINK_COST));
    Quality { cost: cost.clamp(MIN_COST, MAX_COST), delivery: [from_source, from_target] }
}

/// Reads a number, which some tools write as text.
fn parse_number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

/// Reads the id at `key`. The numbers 7 and 7.0 and the text "7" are all one id.
fn parse_id(object: &Value, key: &str) -> Result<String, String> {
    match &object[key] {
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(format!("has a `{key}` that is not UTF-8; save the file as UTF-8"))
        }
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) if number.is_f64() => Ok(number.as_f64().unwrap_or_default().to_string()),
        Value::Number(number) => Ok(number.to_string()),
        _ => Err(format!("needs a text or a number as its `{key}`")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::topology::Topology;

    #[test]
    fn a_loosely_written_graph_loads() {
        let text = r#"{"nodes": [{"id": 1}, {"id": "ü: $x\n"}, {"id": "1"}, {"id": 3.0}, {"id": ""}],
            "links": [{"source": "1", "target": "ü: $x\n"}, {"source": "ü: $x\n", "target": 1, "cost": null}, {"source": 3, "target": 3}]}"#;
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, utf16).unwrap();

        let topology = Topology::from_graph(read(file.path()).unwrap());
        assert_eq!(topology.links, [(0, 1)]);
        assert_eq!(topology.reachable_counts(), [1, 1, 0, 0]);
        assert_eq!(topology.ids, ["1", "ü: $x\n", "3", ""]);

        let collection = text.replacen('{', r#"{"collection": [{"type": "NetworkGraph", "#, 1) + "]}";
        assert_eq!(parse(&collection).map(Topology::from_graph), Ok(topology));
    }

    #[test]
    fn a_link_has_its_worst_quality_as_seen_from_its_lower_end() {
        let text = r#"{"nodes": [{"id": 1}, {"id": 2}], "links": [
            {"source": 1, "target": 2, "cost": 2},
            {"source": 2, "target": 1, "properties": {"source_tq": 0.5, "target_tq": "0.25"}}]}"#;
        assert_eq!(parse(text).unwrap().links[&(0, 1)], Quality { cost: 8.0, delivery: [0.25, 0.5] });
    }

    #[test]
    fn a_graph_that_cannot_load_gets_its_cause() {
        for (text, cause) in [
            ("{\n\"nodes\": [,]}", "line 2"),
            ("[]", "no list of `nodes`"),
            (r#"{"nodes": [], "links": []}"#, "0 nodes"),
            (r#"{"nodes": [{"id": 1}, {"name": 2}]}"#, "node 2 needs"),
            (
                r#"{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}"#,
                "link 1 has the target \"2\"",
            ),
            (&"[".repeat(100_000), "recursion limit"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{cause}");
        }
    }

    #[test]
    #[ignore = "needs the reference data in ../shared"]
    fn the_community_meshes_load_whole() {
        for (name, nodes, links) in [
            ("freifunk-leipzig", 210, 413),
            ("freifunk-berlin", 761, 1123),
            ("freifunk-aachen", 1972, 5164),
            ("ninux-roma", 147, 191),
        ] {
            let text = crate::testing::shared_file(&format!("topologies/{name}.json"));
            let graph = parse(&text).unwrap();
            assert_eq!(graph.ids.len(), nodes, "{name}");
            assert_eq!(graph.links.len(), links, "{name}");
        }
    }
}
