//! `tunhop lab status`, which shows a lab's nodes and links. The structs' field names are its JSON.

use std::net::Ipv4Addr;

use anyhow::Result;
use serde::Serialize;

use super::query;
use crate::cli::output::{self, list, table};
use crate::config::harmless;
use crate::lab::Lab;

/// The most characters of a node's id that the table shows.
const MAX_ID_LENGTH: usize = 40;

/// The state of a whole lab.
#[derive(Serialize)]
struct LabStatus<'a> {
    backend: &'static str,
    nodes: Vec<NodeStatus<'a>>,
    links: Vec<LinkStatus<'a>>,
}

/// One node, and what its agent says. The counts are 0 for a node that does not answer.
#[derive(Serialize)]
struct NodeStatus<'a> {
    name: &'a str,
    /// The node's id in the topology.
    id: &'a str,
    address: Ipv4Addr,
    running: bool,
    neighbors: usize,
    reachable: usize,
}

/// One link, and the faults that it was given.
#[derive(Serialize)]
struct LinkStatus<'a> {
    source: &'a str,
    target: &'a str,
    cut: bool,
    loss: f64,
    delay_ms: f64,
}

pub fn print_json(lab: &Lab) -> Result<()> {
    output::json(&LabStatus::gather(lab))
}

/// Prints a table of the nodes, and a line for each link that has a fault.
pub fn print_text(lab: &Lab) -> Result<()> {
    let status = LabStatus::gather(lab);
    let header = ["NODE", "ADDRESS", "STATE", "NEIGHBORS", "REACHES"];
    output::line(table(&header, status.nodes.iter().map(NodeStatus::row)))?;
    for link in &status.links {
        let faults = link.faults();
        if !faults.is_empty() {
            output::line(format_args!("link {} {}: {}", link.source, link.target, list(faults)))?;
        }
    }
    Ok(())
}

impl<'a> LabStatus<'a> {
    fn gather(lab: &'a Lab) -> Self {
        let plan = &lab.plan;
        let conditions = lab.conditions();
        let link_status = |link| {
            let (source, target) = plan.topology.links[link];
            let condition = conditions.get(&link).copied().unwrap_or_default();
            LinkStatus {
                source: plan.name(source),
                target: plan.name(target),
                cut: condition.is_cut,
                loss: condition.loss,
                delay_ms: condition.delay.as_micros() as f64 / 1000.0,
            }
        };
        Self {
            backend: if plan.docker.is_some() { "docker" } else { "namespaces" },
            nodes: plan.nodes().map(|node| NodeStatus::gather(lab, node)).collect(),
            links: plan.links().map(link_status).collect(),
        }
    }
}

impl<'a> NodeStatus<'a> {
    fn gather(lab: &'a Lab, node: usize) -> Self {
        let status = query::status(lab, node);
        Self {
            name: lab.plan.name(node),
            id: &lab.plan.topology.ids[node],
            address: lab.plan.address(node),
            running: status.is_some(),
            neighbors: status.as_ref().map_or(0, |status| status.neighbors),
            reachable: status.as_ref().map_or(0, |status| status.reachable),
        }
    }

    fn row(&self) -> [String; 5] {
        let state = if self.running { "running" } else { "stopped" };
        [
            self.label(),
            self.address.to_string(),
            state.into(),
            self.neighbors.to_string(),
            self.reachable.to_string(),
        ]
    }

    /// Returns the name, with the id if that differs. An id is any text from a file, so it is cut and
    /// escaped.
    fn label(&self) -> String {
        if self.id == self.name {
            return self.name.into();
        }
        let id: String = self.id.chars().take(MAX_ID_LENGTH).collect();
        format!("{} ({})", self.name, harmless(&id).replace('\n', "\\n"))
    }
}

impl LinkStatus<'_> {
    fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        if self.cut {
            faults.push("cut".into());
        }
        if self.loss > 0.0 {
            faults.push(format!("{:.1}% loss", self.loss * 100.0));
        }
        if self.delay_ms > 0.0 {
            faults.push(format!("{} ms delay", self.delay_ms));
        }
        faults
    }
}
