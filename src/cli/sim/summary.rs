//! Formats the report of `tunhop sim run` as text.

use serde_json::json;

use super::number::rounded;
use crate::cli::output::{list, table};
use crate::sim::Report;

/// Returns an overview of the run, and below it a table of the control messages.
pub fn render(report: &Report) -> String {
    format!("{}\n\n{}", overview(report), message_table(report))
}

fn overview(report: &Report) -> String {
    let each_node =
        format!("{} routes from {} table entries", rounded(report.routes), rounded(report.table_entries));
    let control = format!("{} packets, {}", report.control_packets, traffic(report, report.control_bytes));
    let delivered = format!("{} of {} packets ({})", report.delivered, report.sent, percent(report.delivery));
    let stretch = format!(
        "{}; on a shortest path: {}",
        with_unit(report.stretch, ""),
        percent(report.on_shortest_path)
    );
    let rows = [
        ("mesh", mesh(report)),
        ("converged", convergence(report)),
        ("routes", routes(report)),
        ("each node", each_node),
        ("control", control),
        ("topology", traffic(report, report.topology_bytes)),
        ("delivered", delivered),
        ("lost", losses(report)),
        ("delay", delay(report)),
        ("hops", with_unit(report.hops, "")),
        ("stretch", stretch),
    ];
    let over_tcp = report.tcp_bytes.map(|bytes| ("over TCP", format!("{bytes} bytes")));
    table(&[], rows.into_iter().chain(over_tcp).map(|(label, value)| [label.into(), value]))
}

fn message_table(report: &Report) -> String {
    let rows = report.messages.iter().map(|(&name, messages)| {
        [
            name.into(),
            messages.originated.to_string(),
            messages.transmissions.to_string(),
            messages.bytes.to_string(),
        ]
    });
    table(&["MESSAGE", "ORIGINATED", "TRANSMISSIONS", "BYTES"], rows)
}

fn mesh(report: &Report) -> String {
    let Report { nodes, links, mode, duration_s, .. } = report;
    let clusters = report.clusters.map(|count| format!(", {count} clusters")).unwrap_or_default();
    let signed = if report.signing { ", signed" } else { "" };
    format!("{nodes} nodes, {links} links, {mode} for {duration_s} s{signed}{clusters}")
}

fn delay(report: &Report) -> String {
    let mean = with_unit(report.delay_ms, " ms");
    let Some(spread) = report.delay_spread_ms else { return mean };
    let [half, most, nearly_all] = [spread.p50, spread.p90, spread.p99].map(rounded);
    format!("{mean}; half within {half}, 90% within {most}, 99% within {nearly_all}")
}

fn convergence(report: &Report) -> String {
    match report.converged_s {
        Some(seconds) => format!("after {seconds} s"),
        None => "not within the run".into(),
    }
}

fn routes(report: &Report) -> String {
    format!(
        "{} of {} connected pairs, {} in the fewest hops, {} in a loop",
        report.reachable_pairs, report.connected_pairs, report.shortest_pairs, report.looping_pairs
    )
}

/// Formats a total of `bytes`, and the rate for each node that it amounts to.
fn traffic(report: &Report, bytes: u64) -> String {
    let rate = bytes as f64 / report.nodes as f64 / report.counted_s.max(f64::MIN_POSITIVE);
    format!("{bytes} bytes, {} B/s for each node", rounded(rate))
}

/// Lists the losses by the names that their causes have in JSON.
fn losses(report: &Report) -> String {
    list(
        report
            .lost
            .iter()
            .map(|(loss, count)| format!("{} {count}", json!(loss).as_str().unwrap_or_default())),
    )
}

fn percent(share: Option<f64>) -> String {
    with_unit(share.map(|share| share * 100.0), "%")
}

fn with_unit(value: Option<f64>, unit: &str) -> String {
    match value {
        Some(value) => rounded(value) + unit,
        None => "none".into(),
    }
}
