use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use serde::Serialize;

use super::options::Query;
use super::output::table;
use super::ping::{Tally, ends, inquire};
use crate::node::status::{Named, NextHop};

/// For one node's next hop, over a path that may be lossy.
const TRIES: usize = 3;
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

#[derive(Serialize)]
struct Hop {
    #[serde(flatten)]
    node: Named,
    /// These two are of the link that leads to it.
    transport: String,
    why: String,
    /// From this node, there and back.
    #[serde(flatten)]
    tally: Tally,
}

#[derive(Serialize)]
struct Trace {
    #[serde(flatten)]
    target: Named,
    reached: bool,
    /// direct, relayed, self or none.
    path: &'static str,
    hops: Vec<Hop>,
}

pub fn run(Options { node, count, query }: &Options) -> Result<()> {
    let [own, target] = ends(query, node)?;
    let (mut at, mut hops) = (own.clone(), Vec::<Hop>::new());
    let failure = loop {
        if at == target {
            break None;
        }
        let next = next_hop(query, &at, &target)?;
        let Some(NextHop { node, transport, why, .. }) = next else {
            break Some(format!("{} names no route to {}", at.name, target.name));
        };
        if node == own || hops.iter().any(|hop| hop.node == node) {
            break Some(format!("{} sends packets back to {}; they are in a loop", at.name, node.name));
        }
        let tally = measure(query, &node, *count)?;
        let failure = (tally.received == 0).then(|| format!("{} does not answer", node.name));
        at = node.clone();
        hops.push(Hop { node, transport, why, tally });
        if failure.is_some() {
            break failure;
        }
    };
    let path = if failure.is_some() { "none" } else { ["self", "direct", "relayed"][hops.len().min(2)] };
    query.print(Trace { target, reached: failure.is_none(), path, hops }, render)?;
    match failure {
        Some(failure) => bail!("{failure}; see `tunhop doctor`, here and there"),
        None => Ok(()),
    }
}

fn next_hop(query: &Query, at: &Named, target: &Named) -> Result<Option<NextHop>> {
    for _ in 0..TRIES {
        match inquire(query, at, Some(target))?.map(|echo| echo.next) {
            Some(Some(next)) => return Ok(Some(next)),
            // On demand, asking has started a search.
            Some(None) => std::thread::sleep(Duration::from_millis(200)),
            None => {}
        }
    }
    Ok(None)
}

/// All at once, so that those that are lost do not wait one after the other.
fn measure(query: &Query, node: &Named, count: u32) -> Result<Tally> {
    let probe = |number: u32| {
        std::thread::sleep(PROBE_GAP * number);
        anyhow::Ok(inquire(query, node, None)?.map(|echo| echo.rtt_ms))
    };
    let rtts = std::thread::scope(|scope| {
        let probes: Vec<_> = (0..count).map(|number| scope.spawn(move || probe(number))).collect();
        probes.into_iter().map(|probe| probe.join().expect("a probe does not panic")).collect::<Result<_>>()
    });
    rtts.map(Tally::of)
}

fn render(Trace { target, path, hops, .. }: Trace) -> String {
    let title = match path {
        "relayed" => format!("relayed, {} hops", hops.len()),
        "none" => "not reached".into(),
        "self" => "this node".into(),
        other => other.into(),
    };
    let row = |(Hop { node, transport, why, tally }, number): (Hop, usize)| {
        let rtt = tally.rtt_ms.map_or("none".into(), |rtt| format!("{rtt:.2} ms"));
        [
            number.to_string(),
            node.name,
            node.address.to_string(),
            rtt,
            format!("{:.0}%", tally.loss * 100.0),
            transport,
            why,
        ]
    };
    let header = ["HOP", "NODE", "ADDRESS", "ROUND TRIP", "LOSS", "BY", "WHY THIS HOP"];
    format!(
        "{} ({}): {title}\n{}",
        target.name,
        target.address,
        table(&header, hops.into_iter().zip(1..).map(row))
    )
}
