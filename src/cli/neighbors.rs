//! `tunhop neighbors`: lists the running node's links, with their quality and their role in OLSR.

use anyhow::Result;

use super::options::Query;
use super::output::{list, percent, table};
use crate::agent::control::Question;
use crate::node::status::LinkTransport;
use crate::node::status::Neighbor;
use crate::overlay::FULL_MTU;

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Neighbors, |neighbors: Vec<Neighbor>| {
        table(&["NAME", "ADDRESS", "ENDPOINT", "RTT", "LOSS", "LINK"], neighbors.into_iter().map(row))
    })
}

fn row(neighbor: Neighbor) -> [String; 6] {
    let round_trip =
        if neighbor.is_plain() { "unknown".into() } else { format!("{:.1} ms", neighbor.rtt_ms) };
    [
        neighbor.name.clone(),
        neighbor.address.to_string(),
        neighbor.endpoint.to_string(),
        round_trip,
        percent(neighbor.loss),
        describe_link(&neighbor),
    ]
}

/// Lists the words that apply to the link.
fn describe_link(neighbor: &Neighbor) -> String {
    let words = [
        ("symmetric", neighbor.symmetric),
        ("one-way", neighbor.advertised && !neighbor.symmetric),
        ("shortcut", !neighbor.advertised),
        ("by TCP", neighbor.transport == LinkTransport::Tcp),
        ("plain", neighbor.is_plain()),
        ("narrow", neighbor.mtu < FULL_MTU && !neighbor.is_plain()),
        ("with a standby", neighbor.paths.len() > 1),
        ("our MPR", neighbor.mpr),
        ("MPR selector", neighbor.mpr_selector),
    ];
    list(words.into_iter().filter(|&(_, applies)| applies).map(|(word, _)| word))
}
