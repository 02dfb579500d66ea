//! `tunhop routes`: lists the running node's routes.

use anyhow::Result;

use super::options::Query;
use super::output::{self, table};
use super::phrases::describe_exit;
use crate::agent::control::Question;
use crate::node::is_default_route;
use crate::node::status::Route;

pub fn run(query: &Query) -> Result<()> {
    let routes: Vec<Route> = query.ask(Question::Routes)?;
    let has_exit = routes.iter().any(|route| is_default_route(route.destination));
    query.print(routes, render)?;
    if has_exit && !query.json {
        output::note(describe_exit(&query.ask(Question::Status)?));
    }
    Ok(())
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
