use std::fmt::Display;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::options::Query;
use super::output::{self, list, table};
use crate::agent::control::{PeerStatus, Question, Status};

const REFRESH: Duration = Duration::from_secs(1);
/// Of a list, so that the whole fits a screen.
const SHOWN: usize = 3;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(Args)]
pub struct Options {
    /// Show it anew every second; with --json, as one line each time
    #[arg(short, long, visible_alias = "watch", short_alias = 'w')]
    follow: bool,
    #[command(flatten)]
    query: Query,
}

pub fn run(Options { follow, query }: &Options) -> Result<()> {
    if !follow {
        return query.show(Question::Status, |status| render(status, None));
    }
    let mut before = None;
    loop {
        let status: Status = query.ask(Question::Status)?;
        let totals = [status.sent_bytes, status.received_bytes];
        output::line(match (query.json, std::io::stdout().is_terminal()) {
            (true, _) => serde_json::to_string(&status)?,
            (false, true) => CLEAR_SCREEN.to_owned() + &render(status, before),
            (false, false) => render(status, before) + "\n",
        })?;
        before = Some(totals);
        std::thread::sleep(REFRESH);
    }
}

/// `before` has the bytes sent and received as of the last refresh.
fn render(mut status: Status, before: Option<[u64; 2]>) -> String {
    status.peers.sort_by_key(|peer| peer.reached);
    let peer = |PeerStatus { peer, addresses, reached }: &PeerStatus| match (reached, addresses.is_empty()) {
        (true, _) => peer.clone(),
        (false, true) => format!("{peer} (not resolved)"),
        (false, false) => format!("{peer} (no answer)"),
    };
    let mut drops: Vec<_> = status.drops.iter().filter(|&(_, &count)| count > 0).collect();
    drops.sort_by_key(|&(_, &count)| std::cmp::Reverse(count));
    let traffic = |total: u64, index: usize| {
        let rate = before.map(|before| format!(" ({}/s)", bytes(total.saturating_sub(before[index]))));
        bytes(total) + &rate.unwrap_or_default()
    };
    let rows = [
        ("name", status.name),
        ("addresses", list(&status.addresses)),
        ("version", format!("{}, up for {} s", status.version, status.uptime_s)),
        ("listen", status.listen.to_string()),
        ("tun", list(status.tun.map(|name| format!("{name}, MTU {}", status.mtu)))),
        ("offloads", list(status.offloads.iter().filter(|&(_, &in_use)| in_use).map(|(name, _)| name))),
        ("peers", few(status.peers.iter().map(peer))),
        (
            "routing",
            status.mode + &status.clusterhead.map(|head| format!(", led by {head}")).unwrap_or_default(),
        ),
        ("neighbors", status.neighbors.to_string()),
        ("reachable", status.reachable.to_string()),
        ("exit", status.exit.unwrap_or_else(|| format!("none: {}", status.exit_problem.unwrap_or_default()))),
        ("announcing", few(status.announced.iter())),
        ("withdrawn", few(status.withdrawn.iter())),
        ("proxy", list(status.proxy)),
        ("map", list(status.http.map(|address| format!("http://{address}/")))),
        (
            "traffic",
            format!("sent {}, received {}", traffic(status.sent_bytes, 0), traffic(status.received_bytes, 1)),
        ),
        ("drops", few(drops.iter().map(|(reason, count)| format!("{reason} {count}")))),
    ];
    let warnings = status.warnings.into_iter().map(|warning| ("warning", warning));
    table(&[], rows.into_iter().chain(warnings).map(|(label, value)| [label.into(), value]))
}

fn few(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    let rest = items.len().checked_sub(SHOWN).filter(|&rest| rest > 0).map(|rest| format!("{rest} more"));
    list(items.take(SHOWN).map(|item| item.to_string()).chain(rest))
}

fn bytes(count: u64) -> String {
    match (count.max(1).ilog10() / 3).min(4) {
        0 => format!("{count} B"),
        power => format!(
            "{:.1} {}B",
            count as f64 / 1000f64.powi(power as i32),
            ["k", "M", "G", "T"][power as usize - 1]
        ),
    }
}
