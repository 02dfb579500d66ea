//! Prometheus's text format, version 0.0.4.

use crate::agent::control::Status;
use crate::node::status::Neighbor;

type Labels<'a> = Vec<(&'a str, String)>;

fn family<'a>(name: &str, help: &str, samples: impl IntoIterator<Item = (Labels<'a>, f64)>) -> String {
    let label = |(key, value): (&str, String)| {
        format!("{key}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
    };
    let sample =
        |(labels, value): (Labels, f64)| match labels.into_iter().map(label).collect::<Vec<_>>().join(",") {
            labels if labels.is_empty() => format!("tunhop_{name} {value}\n"),
            labels => format!("tunhop_{name}{{{labels}}} {value}\n"),
        };
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!(
        "# HELP tunhop_{name} {help}\n# TYPE tunhop_{name} {kind}\n{}",
        samples.into_iter().map(sample).collect::<String>()
    )
}

pub fn render(status: &Status, neighbors: &[Neighbor]) -> String {
    let single = |name, help, value: f64| family(name, help, [(Vec::new(), value)]);
    let by_link = |name, help, value: fn(&Neighbor) -> Option<f64>| {
        // Names can conflict, and a plain router can have several links.
        let labels = |link: &Neighbor| {
            let address = if link.is_plain() { link.endpoint.ip() } else { link.address };
            vec![("neighbor", link.name.clone()), ("address", address.to_string())]
        };
        family(name, help, neighbors.iter().filter_map(|link| Some((labels(link), value(link)?))))
    };
    let info = vec![
        ("name", status.name.clone()),
        ("version", status.version.clone()),
        ("mode", status.mode.clone()),
    ];
    let drops = status.drops.iter().map(|(reason, &count)| (vec![("reason", reason.clone())], count as f64));
    let peers = status.peers.iter().map(|peer| (vec![("peer", peer.peer.clone())], peer.reached.into()));
    [
        family("info", "The node's name, version and routing mode.", [(info, 1.0)]),
        single("uptime_seconds", "Since the node started.", status.uptime_s as f64),
        single("neighbors", "Links and direct paths that are up.", status.neighbors as f64),
        single("reachable_members", "Other members that there are routes to.", status.reachable as f64),
        single("has_exit", "Whether an exit is in use.", status.exit.is_some().into()),
        single(
            "announced_prefixes",
            "Prefixes that the node is a gateway to.",
            status.announced.len() as f64,
        ),
        single(
            "withdrawn_prefixes",
            "Prefixes that it cannot serve at present.",
            status.withdrawn.len() as f64,
        ),
        single("warnings", "Warnings that `tunhop status` shows.", status.warnings.len() as f64),
        single(
            "sent_bytes_total",
            "Bytes of data frames sent, relayed ones included.",
            status.sent_bytes as f64,
        ),
        single(
            "received_bytes_total",
            "Bytes of data frames received, relayed ones included.",
            status.received_bytes as f64,
        ),
        family("drops_total", "Packets dropped.", drops),
        family("peer_reached", "Whether a configured peer answers.", peers),
        by_link("link_rtt_seconds", "A link's round trip.", |link| {
            (!link.is_plain()).then_some(link.rtt_ms / 1000.0)
        }),
        by_link("link_loss_ratio", "The share of a link's probes that are lost.", |link| Some(link.loss)),
        by_link("link_cost", "What routes count for a link.", |link| Some(link.cost)),
        by_link("link_sent_bytes_total", "Bytes of data frames sent over a link.", |link| {
            (!link.is_plain()).then_some(link.sent_bytes as f64)
        }),
        by_link("link_received_bytes_total", "Bytes of data frames received over a link.", |link| {
            (!link.is_plain()).then_some(link.received_bytes as f64)
        }),
    ]
    .concat()
}
