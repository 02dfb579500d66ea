use anyhow::Result;

use super::options::Query;
use super::output::table;
use crate::agent::control::Question;
use crate::node::status::Route;

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Routes, render)
}

pub fn render(routes: Vec<Route>) -> String {
    let row = |route: Route| {
        [
            route.destination.to_string(),
            route.node,
            format!("{} ({})", route.next_hop_name, route.next_hop),
            route.hops.to_string(),
            format!("{:.1}", route.cost),
        ]
    };
    table(&["DESTINATION", "NODE", "NEXT HOP", "HOPS", "COST"], routes.into_iter().map(row))
}
