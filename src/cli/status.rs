//! `tunhop status`: shows the running node's addresses, peers, traffic and drops, once or every second.

use std::cmp::Reverse;
use std::fmt::Display;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::options::Query;
use super::output::{self, list, table};
use crate::agent::HostTraffic;
use crate::agent::control::{FullLink, PeerStatus, Question, Status};
use crate::node::status::{MulticastStatus, StreamStatus};

/// At one second, the growth of a byte count between two refreshes is its rate.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// How many items of a list are shown, so that the whole status fits a screen.
const MAX_LISTED: usize = 3;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(Args)]
pub struct Options {
    /// Show it anew every second; with --json, as one line each time
    #[arg(short, long, visible_alias = "watch", short_alias = 'w')]
    follow: bool,
    #[command(flatten)]
    query: Query,
}

/// The node's byte counts at one moment.
#[derive(Clone, Copy)]
struct Traffic {
    sent: u64,
    received: u64,
}

impl Traffic {
    fn of(status: &Status) -> Self {
        Self { sent: status.sent_bytes, received: status.received_bytes }
    }
}

pub fn run(Options { follow, query }: &Options) -> Result<()> {
    if *follow { keep_showing(query) } else { query.show(Question::Status, |status| render(status, None)) }
}

/// Prints the status every second, until the node or the output goes away.
fn keep_showing(query: &Query) -> Result<()> {
    let mut previous = None;
    loop {
        let status: Status = query.ask(Question::Status)?;
        let traffic = Traffic::of(&status);
        let text = if query.json {
            serde_json::to_string(&status)?
        } else if std::io::stdout().is_terminal() {
            CLEAR_SCREEN.to_owned() + &render(status, previous)
        } else {
            render(status, previous) + "\n"
        };
        output::line(text)?;
        previous = Some(traffic);
        std::thread::sleep(REFRESH_INTERVAL);
    }
}

/// Renders the status as a table. With the `previous` refresh's traffic, it shows rates too.
fn render(status: Status, previous: Option<Traffic>) -> String {
    let offloads = status.offloads.iter().filter(|&(_, &in_use)| in_use).map(|(name, _)| name);
    let mut rows = vec![
        ("name", status.name.clone()),
        ("addresses", list(&status.addresses)),
        ("version", format!("{}, up for {}", status.version, output::rough_duration(status.uptime_s))),
        ("listen", status.listen.to_string()),
        ("tun", list(status.tun.as_ref().map(|name| format!("{name}, MTU {}", status.mtu)))),
        ("offloads", list(offloads)),
        ("threads", status.threads.to_string()),
        ("peers", describe_peers(&status.peers)),
        ("routing", describe_routing(&status)),
        ("neighbors", status.neighbors.to_string()),
        ("reachable", status.reachable.to_string()),
        ("exit", describe_exit(&status)),
        ("names", list(&status.names)),
        ("announcing", short_list(status.announced.iter())),
        ("withdrawn", short_list(status.withdrawn.iter())),
        ("proxy", list(status.proxy)),
        ("map", list(status.http.map(|address| format!("http://{address}/")))),
        ("traffic", describe_traffic(Traffic::of(&status), previous)),
        ("drops", describe_drops(&status)),
    ];
    rows.extend(describe_multicast(&status.multicast));
    if !status.full_links.is_empty() {
        rows.push(("full links", short_list(status.full_links.iter().map(describe_full_link))));
    }
    rows.extend(status.log.as_ref().map(|log| ("log", log.display().to_string())));
    if status.neighbors == 0 {
        let problem = status.peers.iter().find_map(|peer| peer.problem.as_ref());
        rows.extend(
            problem
                .into_iter()
                .flat_map(|fault| [("warning", fault.cause.clone()), ("remedy", fault.remedy.clone())]),
        );
    }
    rows.extend(status.warnings.into_iter().map(|warning| ("warning", warning)));
    table(&[], rows.into_iter().map(|(label, value)| [label.into(), value]))
}

/// Lists the peers. Those that are not reached come first, so that a short list still shows them.
fn describe_peers(peers: &[PeerStatus]) -> String {
    let mut peers: Vec<&PeerStatus> = peers.iter().collect();
    peers.sort_by_key(|peer| peer.reached);
    short_list(peers.into_iter().map(describe_peer))
}

fn describe_peer(PeerStatus { peer, addresses, reached, .. }: &PeerStatus) -> String {
    if *reached {
        peer.clone()
    } else if addresses.is_empty() {
        format!("{peer} (not resolved)")
    } else {
        format!("{peer} (no answer)")
    }
}

fn describe_full_link(link: &FullLink) -> String {
    let until = if link.age_s == 0 { String::new() } else { format!(" until {}s ago", link.age_s) };
    format!("{} at {} Mbit/s{until}", link.endpoint, link.mbit_s)
}

/// Returns no rows in a mesh without multicast.
fn describe_multicast(multicast: &MulticastStatus) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    if multicast.enabled {
        let groups = short_list(multicast.groups.iter());
        rows.push(("multicast", format!("other members {}; groups {groups}", multicast.members)));
    } else if multicast.members > 0 {
        rows.push(("multicast", format!("only relayed here; other members {}", multicast.members)));
    }
    if !multicast.streams.is_empty() {
        let describe = |stream: &StreamStatus| format!("{} to {}", stream.source, stream.group);
        rows.push(("streams", short_list(multicast.streams.iter().map(describe))));
    }
    rows
}

fn describe_routing(status: &Status) -> String {
    match &status.clusterhead {
        Some(head) => format!("{}, led by {head}", status.mode),
        None => status.mode.clone(),
    }
}

fn describe_exit(status: &Status) -> String {
    match &status.exit {
        Some(exit) => list(std::iter::once(exit).chain(&status.exit_scope)),
        None if status.exit_traffic.is_some_and(|traffic| traffic != HostTraffic::None) => {
            format!("missing, so the host has no Internet: {}", list(&status.exit_problem))
        }
        None => format!("none: {}", status.exit_problem.as_deref().unwrap_or_default()),
    }
}

fn describe_traffic(now: Traffic, previous: Option<Traffic>) -> String {
    let sent = total_and_rate(now.sent, previous.map(|previous| previous.sent));
    let received = total_and_rate(now.received, previous.map(|previous| previous.received));
    format!("sent {sent}, received {received}")
}

fn total_and_rate(total: u64, previous: Option<u64>) -> String {
    match previous {
        Some(previous) => {
            format!("{} ({}/s)", format_bytes(total), format_bytes(total.saturating_sub(previous)))
        }
        None => format_bytes(total),
    }
}

/// Lists the reasons for which packets were dropped, with the most frequent first.
fn describe_drops(status: &Status) -> String {
    let mut drops: Vec<_> = status.drops.iter().filter(|&(_, &count)| count > 0).collect();
    drops.sort_by_key(|&(_, &count)| Reverse(count));
    short_list(drops.iter().map(|(reason, count)| format!("{reason} {count}")))
}

/// Lists the first few items, and counts the rest.
fn short_list(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    let left_out = items.len().saturating_sub(MAX_LISTED);
    let mut shown: Vec<String> = items.take(MAX_LISTED).map(|item| item.to_string()).collect();
    if left_out > 0 {
        shown.push(format!("{left_out} more"));
    }
    list(shown)
}

/// Formats a byte count in the largest decimal unit that it reaches.
fn format_bytes(count: u64) -> String {
    const UNITS: [(&str, f64); 4] = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)];
    match UNITS.into_iter().find(|&(_, size)| count as f64 >= size) {
        Some((unit, size)) => format!("{:.1} {unit}", count as f64 / size),
        None => format!("{count} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_shown_in_decimal_units() {
        assert_eq!(format_bytes(0), "0 B");
        assert_eq!(format_bytes(999), "999 B");
        assert_eq!(format_bytes(1000), "1.0 kB");
        assert_eq!(format_bytes(2_500_000_000), "2.5 GB");
        assert_eq!(format_bytes(5_000_000_000_000_000), "5000.0 TB");
    }

    #[test]
    fn a_short_list_counts_what_it_leaves_out() {
        assert_eq!(short_list(0..0), "none");
        assert_eq!(short_list(0..3), "0, 1, 2");
        assert_eq!(short_list(0..5), "0, 1, 2, 2 more");
    }
}
