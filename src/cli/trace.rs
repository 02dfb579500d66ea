//! `tunhop trace`: follows the route to a member by asking each node for its next hop, and measures each hop.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use serde::Serialize;

use super::options::Query;
use super::output::{percent, table};
use super::probes::{self, Ends, PathKind, RouteAnswer, Statistics};
use crate::node::status::LinkTransport;
use crate::node::status::{Named, NextHop};

/// How often a node is asked for its next hop, since the path to it may be lossy.
const TRIES: usize = 3;
/// How long a node that had no route gets to find one.
const ROUTE_DISCOVERY_TIME: Duration = Duration::from_millis(200);
/// The time between the starts of two probes.
const PROBE_GAP: Duration = Duration::from_millis(10);

#[derive(Args)]
pub struct Options {
    /// A member's name or address. An address behind a gateway stands for that gateway
    node: String,
    /// How many probes measure each hop
    #[arg(short, long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100))]
    count: u32,
    #[command(flatten)]
    query: Query,
}

/// One node on the route. The field names are those of the JSON.
#[derive(Serialize)]
struct Hop {
    #[serde(flatten)]
    node: Named,
    /// The transport of the link that leads to this hop.
    transport: LinkTransport,
    /// Why the node before chose this hop.
    why: String,
    /// The round trips from the node that runs the trace.
    #[serde(flatten)]
    statistics: Statistics,
}

/// The result. The field names are those of the JSON.
#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    target: Named,
    reached: bool,
    path: PathKind,
    hops: Vec<Hop>,
}

/// The route as far as it could be followed.
struct FollowedRoute {
    hops: Vec<Hop>,
    /// Why it ends short of the target, if it does.
    failure: Option<String>,
}

pub fn run(Options { node, count, query }: &Options) -> Result<()> {
    let ends = Ends::find(query, node)?;
    let FollowedRoute { hops, failure } = follow_route(query, &ends, *count)?;
    let path = match hops.len() {
        _ if failure.is_some() => PathKind::Unreachable,
        0 => PathKind::ThisNode,
        1 => PathKind::Direct,
        _ => PathKind::Relayed,
    };
    query.print(Report { target: ends.target.clone(), reached: failure.is_none(), path, hops }, render)?;
    let Some(failure) = failure else { return Ok(()) };
    match probes::absence_of(query, &ends.target)? {
        Some(absence) => Err(probes::offline_error(query, &ends.target, &absence)?),
        None => bail!("{failure}; see `tunhop doctor`, here and there"),
    }
}

fn follow_route(query: &Query, Ends { own, target }: &Ends, probe_count: u32) -> Result<FollowedRoute> {
    let mut hops: Vec<Hop> = Vec::new();
    let mut current = own.clone();
    let failure = loop {
        if current == *target {
            break None;
        }
        let Some(NextHop { node, transport, why, .. }) = next_hop(query, &current, target)? else {
            break Some(format!("{} names no route to {}", current.name, target.name));
        };
        if node == *own || hops.iter().any(|hop| hop.node == node) {
            break Some(format!("{} sends packets back to {}; they are in a loop", current.name, node.name));
        }
        let statistics = measure(query, &node, probe_count)?;
        let is_silent = statistics.received == 0;
        current = node.clone();
        hops.push(Hop { node, transport, why, statistics });
        if is_silent {
            break Some(format!("{} does not answer", current.name));
        }
    };
    Ok(FollowedRoute { hops, failure })
}

/// Asks `node` for its next hop towards `target`, up to `TRIES` times.
fn next_hop(query: &Query, node: &Named, target: &Named) -> Result<Option<NextHop>> {
    for _ in 0..TRIES {
        match probes::ask_next_hop(query, node, target)? {
            RouteAnswer::NextHop(next) => return Ok(Some(next)),
            // Where routes are found on demand, the question has started a search.
            RouteAnswer::NoRoute => std::thread::sleep(ROUTE_DISCOVERY_TIME),
            RouteAnswer::NoAnswer => {}
        }
    }
    Ok(None)
}

/// Probes `node` from one thread for each probe, so that lost ones do not time out one after the other.
fn measure(query: &Query, node: &Named, count: u32) -> Result<Statistics> {
    let probe = |number: u32| {
        std::thread::sleep(PROBE_GAP * number);
        probes::round_trip_ms(query, node)
    };
    let rtts_ms = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || probe(number))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a probe does not panic"))
            .collect::<Result<_>>()
    })?;
    Ok(Statistics::of(rtts_ms))
}

fn render(Report { target, path, hops, .. }: Report) -> String {
    let title = match path {
        PathKind::ThisNode => "this node".into(),
        PathKind::Direct => "direct".into(),
        PathKind::Relayed => format!("relayed, {} hops", hops.len()),
        PathKind::Unreachable => "not reached".into(),
    };
    let header = ["HOP", "NODE", "ADDRESS", "ROUND TRIP", "LOSS", "BY", "WHY THIS HOP"];
    let rows = hops.into_iter().zip(1..).map(|(hop, number)| row(number, hop));
    format!("{} ({}): {title}\n{}", target.name, target.address, table(&header, rows))
}

fn row(number: usize, Hop { node, transport, why, statistics }: Hop) -> [String; 7] {
    let round_trip = statistics.rtt_ms.map_or("none".into(), |rtt| format!("{rtt:.2} ms"));
    [
        number.to_string(),
        node.name,
        node.address.to_string(),
        round_trip,
        percent(statistics.loss),
        transport.to_string(),
        why,
    ]
}
