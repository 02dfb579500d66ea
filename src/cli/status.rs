use anyhow::Result;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::{Question, Status};

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Status, |status: Status| {
        let peers = status.peers.iter().map(|peer| {
            format!(
                "{}{}",
                peer.peer,
                if peer.reached {
                    ""
                } else if peer.addresses.is_empty() {
                    " (not resolved)"
                } else {
                    " (no answer)"
                }
            )
        });
        let drops = status
            .drops
            .iter()
            .filter(|&(_, &count)| count > 0)
            .map(|(reason, count)| format!("{reason} {count}"));
        let rows = [
            ("name", status.name),
            ("addresses", list(&status.addresses)),
            ("version", format!("{}, up for {} s", status.version, status.uptime_s)),
            ("listen", status.listen.to_string()),
            ("tun", list(status.tun.map(|name| format!("{name}, MTU {}", status.mtu)))),
            ("offloads", list(status.offloads.iter().filter(|&(_, &in_use)| in_use).map(|(name, _)| name))),
            ("peers", list(peers)),
            (
                "routing",
                status.mode + &status.clusterhead.map(|head| format!(", led by {head}")).unwrap_or_default(),
            ),
            ("neighbors", status.neighbors.to_string()),
            ("reachable", status.reachable.to_string()),
            (
                "exit",
                status.exit.unwrap_or_else(|| format!("none: {}", status.exit_problem.unwrap_or_default())),
            ),
            ("announcing", prefixes(&status.announced)),
            ("withdrawn", prefixes(&status.withdrawn)),
            ("proxy", list(status.proxy)),
            ("drops", list(drops)),
        ];
        let warnings = status.warnings.into_iter().map(|warning| ("warning", warning));
        table(&[], rows.into_iter().chain(warnings).map(|(label, value)| [label.into(), value]))
    })
}

/// The first few, so that it fits a line.
fn prefixes(prefixes: &[ipnetwork::IpNetwork]) -> String {
    let (shown, rest) = prefixes.split_at(prefixes.len().min(4));
    list(
        shown
            .iter()
            .map(ToString::to_string)
            .chain((!rest.is_empty()).then(|| format!("{} more", rest.len()))),
    )
}
