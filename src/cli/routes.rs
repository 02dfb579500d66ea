//! `tunhop routes`: lists the running node's routes.

use anyhow::Result;

use super::options::Query;
use super::output::table;
use crate::agent::control::Question;
use crate::node::status::Route;

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Routes, render)
}

/// Lays `routes` out as a table.
pub fn render(routes: Vec<Route>) -> String {
    table(&["DESTINATION", "NODE", "NEXT HOP", "HOPS", "COST"], routes.into_iter().map(row))
}

fn row(route: Route) -> [String; 5] {
    [
        route.destination.to_string(),
        route.node,
        format!("{} ({})", route.next_hop_name, route.next_hop),
        route.hops.to_string(),
        format!("{:.1}", route.cost),
    ]
}
