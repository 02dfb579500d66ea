use anyhow::Result;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::Question;
use crate::node::status::Neighbor;

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Neighbors, |neighbors: Vec<Neighbor>| {
        table(&["NAME", "ADDRESS", "ENDPOINT", "RTT", "LOSS", "LINK"], neighbors.into_iter().map(row))
    })
}

fn row(neighbor: Neighbor) -> [String; 6] {
    let roles = [
        (neighbor.symmetric, "symmetric"),
        (neighbor.advertised && !neighbor.symmetric, "one-way"),
        (!neighbor.advertised, "shortcut"),
        (neighbor.transport == "tcp", "by TCP"),
        (neighbor.is_plain(), "plain"),
        (neighbor.mtu < crate::overlay::FULL_MTU && !neighbor.is_plain(), "narrow"),
        (neighbor.mpr, "our MPR"),
        (neighbor.mpr_selector, "MPR selector"),
    ];
    [
        neighbor.name.clone(),
        neighbor.address.to_string(),
        neighbor.endpoint.to_string(),
        if neighbor.is_plain() { "unknown".into() } else { format!("{:.1} ms", neighbor.rtt_ms) },
        format!("{:.0}%", neighbor.loss * 100.0),
        list(roles.into_iter().filter_map(|(applies, role)| applies.then_some(role))),
    ]
}
