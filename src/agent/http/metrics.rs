//! Renders the node's metrics in Prometheus's text format, version 0.0.4.

use crate::agent::control::Status;
use crate::node::status::Neighbor;

pub fn render(status: &Status, neighbors: &[Neighbor]) -> String {
    let mut page = Page::default();
    add_node_metrics(&mut page, status);
    add_link_metrics(&mut page, neighbors);
    page.text
}

fn add_node_metrics(page: &mut Page, status: &Status) {
    page.family("info", "The node's name, version and routing mode.");
    page.sample(&[("name", &status.name), ("version", &status.version), ("mode", &status.mode)], 1.0);
    page.single("uptime_seconds", "Since the node started.", status.uptime_s as f64);
    page.single("neighbors", "Links and direct paths that are up.", status.neighbors as f64);
    page.single("reachable_members", "Other members that there are routes to.", status.reachable as f64);
    page.single("has_exit", "Whether an exit is in use.", status.exit.is_some().into());
    page.single(
        "announced_prefixes",
        "Prefixes that the node is a gateway to.",
        status.announced.len() as f64,
    );
    page.single(
        "withdrawn_prefixes",
        "Prefixes that it cannot serve at present.",
        status.withdrawn.len() as f64,
    );
    page.single("warnings", "Warnings that `tunhop status` shows.", status.warnings.len() as f64);
    page.single(
        "sent_bytes_total",
        "Bytes of data frames sent, relayed ones included.",
        status.sent_bytes as f64,
    );
    page.single(
        "received_bytes_total",
        "Bytes of data frames received, relayed ones included.",
        status.received_bytes as f64,
    );
    page.family("drops_total", "Packets dropped.");
    for (reason, &count) in &status.drops {
        page.sample(&[("reason", reason)], count as f64);
    }
    page.family("peer_reached", "Whether a configured peer answers.");
    for peer in &status.peers {
        page.sample(&[("peer", &peer.peer)], peer.reached.into());
    }
}

fn add_link_metrics(page: &mut Page, links: &[Neighbor]) {
    // Round trips and traffic are not measured on links to plain routers.
    let member_links = || links.iter().filter(|link| !link.is_plain());
    page.family("link_rtt_seconds", "A link's round trip.");
    page.link_samples(member_links(), |link| link.rtt_ms / 1000.0);
    page.family("link_loss_ratio", "The share of a link's probes that are lost.");
    page.link_samples(links.iter(), |link| link.loss);
    page.family("link_cost", "What routes count for a link.");
    page.link_samples(links.iter(), |link| link.cost);
    page.family("link_sent_bytes_total", "Bytes of data frames sent over a link.");
    page.link_samples(member_links(), |link| link.sent_bytes as f64);
    page.family("link_received_bytes_total", "Bytes of data frames received over a link.");
    page.link_samples(member_links(), |link| link.received_bytes as f64);
}

/// The text so far, and the name of the metric family to which further samples belong.
#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    /// Starts a family. By Prometheus's convention, a name that ends in `_total` is a counter's.
    fn family(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP tunhop_{name} {help}\n# TYPE tunhop_{name} {kind}\n");
        self.family = name;
    }

    /// Adds a sample, with the keys and values of its `labels`.
    fn sample(&mut self, labels: &[(&str, &str)], value: f64) {
        self.text += &format!("tunhop_{}", self.family);
        if !labels.is_empty() {
            let labels: Vec<_> =
                labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text))).collect();
            self.text += &format!("{{{}}}", labels.join(","));
        }
        self.text += &format!(" {value}\n");
    }

    /// Adds a family that has one sample and no labels.
    fn single(&mut self, name: &'static str, help: &str, value: f64) {
        self.family(name, help);
        self.sample(&[], value);
    }

    fn link_samples<'a>(&mut self, links: impl Iterator<Item = &'a Neighbor>, value: fn(&Neighbor) -> f64) {
        for link in links {
            // The address tells links apart, since names can conflict and a plain router can have several
            // links.
            let address = if link.is_plain() { link.endpoint.ip() } else { link.address };
            self.sample(&[("neighbor", &link.name), ("address", &address.to_string())], value(link));
        }
    }
}

fn escape(label: &str) -> String {
    label.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_have_a_type_and_escaped_labels() {
        let mut page = Page::default();
        page.single("neighbors", "Links.", 2.0);
        page.family("drops_total", "Drops.");
        page.sample(&[("a", "x\"\\\n"), ("b", "y")], 0.5);
        let expected = r#"# HELP tunhop_neighbors Links.
# TYPE tunhop_neighbors gauge
tunhop_neighbors 2
# HELP tunhop_drops_total Drops.
# TYPE tunhop_drops_total counter
tunhop_drops_total{a="x\"\\\n",b="y"} 0.5
"#;
        assert_eq!(page.text, expected);
    }
}
