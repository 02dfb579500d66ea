//! The result of a run. The field names are the JSON of `tunhop sim run`, which docs/simulator.md describes.

use std::collections::BTreeMap;

use serde::Serialize;

/// The reason why a data packet was not delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Loss {
    NoRoute,
    /// The next hop did not receive it.
    Link,
    QueueFull,
    /// It waited too long for the radio.
    QueueTimeout,
    HopLimit,
    /// It was still queued, or waiting for a route, when the run ended.
    Unfinished,
}

/// The totals of one type of control message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Messages {
    pub originated: u64,
    /// The transmissions by originators and by relays. A broadcast counts once.
    pub transmissions: u64,
    pub bytes: u64,
}

impl Messages {
    /// Counts one transmission of `size` bytes.
    pub fn add(&mut self, size: usize, is_original: bool) {
        self.originated += u64::from(is_original);
        self.transmissions += 1;
        self.bytes += size as u64;
    }
}

/// The delays within which these shares of the delivered packets arrived, in milliseconds and to within 1%.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct DelaySpread {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
}

/// The traffic of all nodes in one simulated second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Second {
    pub control_bytes: u64,
    pub topology_bytes: u64,
    /// The data packets that were sent in this second.
    pub sent: u64,
    /// The number of those packets that were delivered, at any time.
    pub delivered: u64,
}

/// The figures of a whole run. Pairs are ordered pairs of nodes, and are counted at the end.
#[derive(Debug, PartialEq, Serialize)]
pub struct Report {
    pub nodes: usize,
    pub links: usize,
    /// The routing mode, or the name of a baseline protocol.
    pub mode: &'static str,
    pub signing: bool,
    pub duration_s: f64,
    /// The part after the warm-up, in which control traffic is counted.
    pub counted_s: f64,
    /// The time at which the mesh first converged, if it did.
    pub converged_s: Option<f64>,
    /// The pairs that have a path between them.
    pub connected_pairs: u64,
    /// The pairs whose route works.
    pub reachable_pairs: u64,
    /// The pairs whose route works and has the fewest hops.
    pub shortest_pairs: u64,
    pub looping_pairs: u64,
    /// The number of clusters, in the cluster mode only.
    pub clusters: Option<usize>,
    pub control_packets: u64,
    pub control_bytes: u64,
    /// The bytes of TCs and of what replaces them, clustering included.
    pub topology_bytes: u64,
    /// The control messages, by the name of their type.
    pub messages: BTreeMap<&'static str, Messages>,
    /// The data packets that were sent.
    pub sent: u64,
    pub delivered: u64,
    pub lost: BTreeMap<Loss, u64>,
    /// The share of the sent packets that were delivered.
    pub delivery: Option<f64>,
    /// The mean delay of the delivered packets.
    pub delay_ms: Option<f64>,
    pub delay_spread_ms: Option<DelaySpread>,
    /// The mean of the hops that a delivered packet took.
    pub hops: Option<f64>,
    /// The bytes that have been read from TCP connections, if the flows are such.
    pub tcp_bytes: Option<u64>,
    /// The mean of the hops that a delivered packet took, over the fewest that it could have taken.
    pub stretch: Option<f64>,
    /// The share of the delivered packets that took the fewest hops.
    pub on_shortest_path: Option<f64>,
    /// The mean number of routes that a node has.
    pub routes: f64,
    /// The mean number of table entries from which a node calculates them.
    pub table_entries: f64,
    pub timeline: Vec<Second>,
}
