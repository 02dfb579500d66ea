//! `tunhop ping`: measures the round trip to a member.
//!
//! The running node sends the probes on its control plane, so this needs no TUN and no privileges.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use super::options::Query;
use super::output::{self, percent};
use super::probes::{self, Ends, PathKind, RouteAnswer, Statistics};
use crate::config::Setting;
use crate::node::status::{Named, NextHop};

/// Longer intervals are cut to this, so that adding one to the clock cannot overflow.
const MAX_INTERVAL: Duration = Duration::from_hours(24);

#[derive(Args)]
pub struct Options {
    /// A member's name or address. An address behind a gateway stands for that gateway
    node: String,
    /// How many probes to send
    #[arg(short, long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,
    /// The time between probes
    #[arg(short, long, default_value = "500ms", value_name = "TIME", value_parser = <Duration as Setting>::parse)]
    interval: Duration,
    #[command(flatten)]
    query: Query,
}

/// The result. The field names are those of the JSON.
#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    target: Named,
    path: PathKind,
    /// The name of the next hop.
    via: Option<String>,
    hops: Option<u16>,
    /// Why that next hop was chosen.
    why: Option<String>,
    #[serde(flatten)]
    statistics: Statistics,
}

pub fn run(options: &Options) -> Result<()> {
    let query = &options.query;
    let ends = Ends::find(query, &options.node)?;
    let next = match probes::ask_next_hop(query, &ends.own, &ends.target)? {
        RouteAnswer::NextHop(next) => Some(next),
        RouteAnswer::NoRoute | RouteAnswer::NoAnswer => None,
    };
    let (path, description) = describe_path(&ends, next.as_ref());
    let description = probes::absence_of(query, &ends.target)?.unwrap_or(description);
    let target = ends.target;
    print_progress(query, format!("{} ({}): {description}", target.name, target.address))?;

    let statistics = send_probes(options, &target)?;
    let is_answered = statistics.received > 0;
    let name = target.name.clone();
    let absence = probes::absence_of(query, &target)?.filter(|_| !is_answered);
    let offline = absence.map(|absence| probes::offline_error(query, &target, &absence)).transpose()?;
    let report = Report {
        target,
        path,
        via: next.as_ref().map(|next| next.node.name.clone()),
        hops: next.as_ref().map(|next| next.hops),
        why: next.map(|next| next.why),
        statistics,
    };
    query.print(report, |report| summarize(&report.statistics))?;
    offline.map_or(Ok(()), Err)?;
    ensure!(is_answered, "{name} does not answer; `tunhop trace {name}` shows how far packets get");
    Ok(())
}

/// Returns the kind of path that starts with `next`, and its description for the user.
fn describe_path(ends: &Ends, next: Option<&NextHop>) -> (PathKind, String) {
    if ends.own == ends.target {
        return (PathKind::ThisNode, "this node".into());
    }
    match next {
        None => (PathKind::Unreachable, "no route; see `tunhop doctor`".into()),
        Some(NextHop { hops: 1, transport, why, .. }) => {
            (PathKind::Direct, format!("direct, over {transport}: {why}"))
        }
        Some(NextHop { node, hops, why, .. }) => {
            (PathKind::Relayed, format!("relayed by {}, {hops} hops: {why}", node.name))
        }
    }
}

/// Sends the probes one after the other, and prints the outcome of each.
fn send_probes(options: &Options, target: &Named) -> Result<Statistics> {
    let mut rtts_ms = Vec::new();
    let mut next_probe_at = Instant::now();
    for number in 1..=options.count {
        std::thread::sleep(next_probe_at.saturating_duration_since(Instant::now()));
        next_probe_at = Instant::now() + options.interval.min(MAX_INTERVAL);
        let rtt_ms = probes::round_trip_ms(&options.query, target)?;
        let outcome = rtt_ms.map_or("no answer".into(), |rtt| format!("{rtt:.2} ms"));
        print_progress(&options.query, format!("{number}: {outcome}"))?;
        rtts_ms.push(rtt_ms);
    }
    Ok(Statistics::of(rtts_ms))
}

/// Prints a line, unless the output is to be JSON.
fn print_progress(query: &Query, text: String) -> Result<()> {
    if query.json { Ok(()) } else { output::line(text) }
}

fn summarize(statistics: &Statistics) -> String {
    let median = statistics.rtt_ms.map(|rtt| format!(", median {rtt:.2} ms")).unwrap_or_default();
    format!(
        "{} of {} answered, {} lost{median}",
        statistics.received,
        statistics.sent,
        percent(statistics.loss)
    )
}
