use std::net::Ipv4Addr;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::agent::control::{Client, Question, Status};
use crate::cli::output::{self, list, table};
use crate::config::harmless;
use crate::lab::Lab;

#[derive(Serialize)]
struct Node<'a> {
    name: &'a str,
    id: &'a str,
    address: Ipv4Addr,
    running: bool,
    neighbors: usize,
    reachable: usize,
}

#[derive(Serialize)]
struct Link<'a> {
    source: &'a str,
    target: &'a str,
    cut: bool,
    loss: f64,
    delay_ms: f64,
}

/// `None` if the node does not answer.
pub fn ask(lab: &Lab, node: usize) -> Option<Status> {
    put(lab, node, Question::Status)
}

/// For a question that is also a command.
pub fn put<T: DeserializeOwned>(lab: &Lab, node: usize, question: Question) -> Option<T> {
    if let Some(socket) = lab.backend().socket(lab, node) {
        return Client::ask(&socket, question).ok();
    }
    let command = serde_json::to_value(question).ok()?;
    let words = ["tunhop", command.as_str()?, "--json"].map(Into::into);
    serde_json::from_slice(&lab.backend().command(lab, node, &words, false).ok()?.output().ok()?.stdout).ok()
}

pub fn run(lab: &Lab, json: bool) -> Result<()> {
    let (plan, conditions) = (&lab.plan, lab.conditions());
    let node = |node| {
        let status = ask(lab, node);
        let (neighbors, reachable) =
            status.as_ref().map_or((0, 0), |status| (status.neighbors, status.reachable));
        Node {
            name: plan.name(node),
            id: &plan.topology.ids[node],
            address: plan.address(node),
            running: status.is_some(),
            neighbors,
            reachable,
        }
    };
    let link = |link| {
        let ((a, b), condition) =
            (plan.topology.links[link], conditions.get(&link).copied().unwrap_or_default());
        Link {
            source: plan.name(a),
            target: plan.name(b),
            cut: condition.is_cut,
            loss: condition.loss,
            delay_ms: condition.delay.as_micros() as f64 / 1000.0,
        }
    };
    let (nodes, links): (Vec<Node>, Vec<Link>) =
        (plan.nodes().map(node).collect(), plan.links().map(link).collect());
    if json {
        let backend = if plan.docker.is_some() { "docker" } else { "namespaces" };
        return output::json(&serde_json::json!({"backend": backend, "nodes": nodes, "links": links}));
    }
    output::line(table(&["NODE", "ADDRESS", "STATE", "NEIGHBORS", "REACHES"], nodes.iter().map(node_row)))?;
    for link in &links {
        let faults = [
            (link.cut, "cut".into()),
            (link.loss > 0.0, format!("{:.1}% loss", link.loss * 100.0)),
            (link.delay_ms > 0.0, format!("{} ms delay", link.delay_ms)),
        ];
        let faults: Vec<String> =
            faults.into_iter().filter_map(|(applies, fault)| applies.then_some(fault)).collect();
        if !faults.is_empty() {
            output::line(format_args!("link {} {}: {}", link.source, link.target, list(faults)))?;
        }
    }
    Ok(())
}

fn node_row(node: &Node) -> [String; 5] {
    let id: String = node.id.chars().take(40).collect();
    let label = if node.id == node.name {
        node.name.into()
    } else {
        format!("{} ({})", node.name, harmless(&id).replace('\n', "\\n"))
    };
    [
        label,
        node.address.to_string(),
        if node.running { "running" } else { "stopped" }.into(),
        node.neighbors.to_string(),
        node.reachable.to_string(),
    ]
}
