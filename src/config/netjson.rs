//! Reads a NetJSON NetworkGraph, as loosely as other tools write it.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::topology::{MAX_NODES, Quality, Topology};
use super::{ConfigError, text};

const MAX_BYTES: usize = 32 << 20;
/// The ETX that olsrd reports for a link that delivers nothing.
const BROKEN: f64 = 4096.0;
const COSTS: std::ops::RangeInclusive<f64> = 0.001..=1e6;

pub fn read(path: &Path) -> Result<Topology, ConfigError> {
    parse(&text::read(path, MAX_BYTES)?)
        .map_err(|fault| ConfigError::new(format_args!("{}: {fault}", path.display())))
}

/// A repeated node is one node, a link counts once, at its worst, whichever ways it is listed, and a self-link not at all.
fn parse(text: &str) -> Result<Topology, String> {
    let document: Value = serde_json::from_str(text).map_err(|error| format!("this is not JSON: {error}"))?;
    let graphs: Option<Vec<&Value>> = document["collection"]
        .as_array()
        .map(|all| all.iter().filter(|one| one["type"] == "NetworkGraph").collect());
    let graph = match graphs.as_deref() {
        None => &document,
        Some([graph]) => graph,
        Some(graphs) => {
            return Err(format!("the collection has {} NetworkGraphs; keep exactly one", graphs.len()));
        }
    };
    let list = |key: &str| {
        graph[key].as_array().ok_or(format!("there is no list of `{key}`; is this a NetJSON NetworkGraph?"))
    };

    let (mut ids, mut positions) = (Vec::new(), BTreeMap::new());
    for (node, number) in list("nodes")?.iter().zip(1..) {
        let id = id(node, "id").map_err(|fault| format!("node {number} {fault}"))?;
        positions.entry(id).or_insert_with_key(|id| {
            ids.push(id.clone());
            ids.len() - 1
        });
    }
    if !(1..=MAX_NODES).contains(&ids.len()) {
        return Err(format!("there are {} nodes; a topology has 1 to {MAX_NODES}", ids.len()));
    }
    let mut qualities = BTreeMap::<_, Quality>::new();
    for (link, number) in list("links")?.iter().zip(1..) {
        let end = |key| {
            let id = id(link, key).map_err(|fault| format!("link {number} {fault}"))?;
            positions
                .get(&id)
                .copied()
                .ok_or_else(|| format!("link {number} has the {key} {id:?}, which is not among the nodes"))
        };
        let (a, b) = (end("source")?, end("target")?);
        let new = quality(link, a > b);
        if a != b {
            let known = qualities.entry((a.min(b), a.max(b))).or_insert(new);
            *known = if new.cost > known.cost { new } else { *known };
        }
    }
    Ok(Topology { ids, links: qualities.keys().copied().collect(), qualities })
}

/// A `cost` other than 1 is taken as ETX. Otherwise the delivery ratios give one. What is no such number counts as perfect.
fn quality(link: &Value, is_reversed: bool) -> Quality {
    let number = |value: &Value| value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    let stated = number(&link["cost"]).filter(|&cost| cost > 0.0 && cost != 1.0);
    let ratio = |key| number(&link["properties"][key]).filter(|ratio| (0.0..=1.0).contains(ratio));
    let implied = stated.map_or(1.0, |cost| cost.max(1.0).sqrt().recip());
    let ends = if is_reversed { ["target_tq", "source_tq"] } else { ["source_tq", "target_tq"] };
    let delivery = ends.map(|key| ratio(key).unwrap_or(implied));
    let cost = stated.unwrap_or((delivery[0] * delivery[1]).recip().min(BROKEN));
    Quality { cost: cost.clamp(*COSTS.start(), *COSTS.end()), delivery }
}

/// The number 7 and the text "7" are one id.
fn id(object: &Value, key: &str) -> Result<String, String> {
    match &object[key] {
        Value::String(text) if text.contains('\u{fffd}') => {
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

    #[test]
    fn a_loosely_written_graph_loads() {
        let text = r#"{"nodes": [{"id": 1}, {"id": "ü: $x\n"}, {"id": "1"}, {"id": 3.0}, {"id": ""}],
            "links": [{"source": "1", "target": "ü: $x\n"}, {"source": "ü: $x\n", "target": 1, "cost": null}, {"source": 3, "target": 3}]}"#;
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        )
        .unwrap();
        let topology = read(file.path()).unwrap();
        assert_eq!((&topology.links[..], topology.reachable_counts()), (&[(0, 1)][..], vec![1, 1, 0, 0]));
        assert_eq!(topology.ids, ["1", "ü: $x\n", "3", ""]);
        assert_eq!(
            parse(
                &text
                    .replacen('{', r#"{"collection": [{"type": "NetworkGraph", "#, 1)
                    .replace("3}]}", "3}]}]}")
            ),
            Ok(topology)
        );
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
            assert_eq!(
                parse(&text).map(|topology| (topology.ids.len(), topology.links.len())),
                Ok((nodes, links))
            );
        }
    }
}
