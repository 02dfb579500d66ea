//! The traffic generator, which says when each flow sends a packet, and between which nodes.
//!
//! A TCP flow has one such event for each connection, at its start.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fastrand::Rng;

use super::graph::Pair;
use super::scenario::{Flows, Scenario, Transport, random_duration};
use crate::time::Time;

/// No packet starts this close to the end of a run, where it would be lost only for lack of time.
/// In a short run the margin is a tenth of the run.
const DRAIN_TIME: Duration = Duration::from_secs(3);

/// One flow. Flows are ordered by the time of their next packet.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Flow {
    next_packet: Time,
    pair: Pair,
    /// The time from which the flow moves to another pair.
    ends_at: Time,
}

/// All flows of a run.
pub struct Traffic {
    settings: Flows,
    nodes: usize,
    flows: BinaryHeap<Reverse<Flow>>,
    /// The latest time at which a packet may start.
    last_packet: Time,
    rng: Rng,
}

impl Traffic {
    pub fn new(scenario: &Scenario, mut rng: Rng) -> Self {
        let nodes = scenario.nodes;
        let mut settings = scenario.flows.clone();
        let phase = if settings.transport == Transport::Udp { settings.interval } else { Duration::ZERO };
        if settings.transport == Transport::Tcp {
            settings.interval = settings.duration;
        }
        // A lone node has nobody to send to. Otherwise no node starts a second flow before all have one.
        let mut sources: Vec<usize> = if nodes > 1 { (0..nodes).collect() } else { Vec::new() };
        rng.shuffle(&mut sources);
        let mut flows = BinaryHeap::new();
        for &source in sources.iter().cycle().take(settings.count) {
            let start = Time::ZERO + random_duration(&mut rng, &settings.start);
            let next_packet = start + phase.mul_f64(rng.f64());
            let pair = with_random_destination(&mut rng, source, nodes);
            flows.push(Reverse(Flow { next_packet, pair, ends_at: next_packet + settings.duration }));
        }
        let margin = DRAIN_TIME.min(scenario.duration / 10);
        Self { settings, nodes, flows, last_packet: Time::ZERO + (scenario.duration - margin), rng }
    }

    /// Returns the time of the next packet.
    pub fn poll_timeout(&self) -> Time {
        match self.flows.peek() {
            Some(Reverse(flow)) if flow.next_packet <= self.last_packet => flow.next_packet,
            _ => Time::NEVER,
        }
    }

    /// Returns the source and destination of the next packet, and schedules the one after it in its flow.
    pub fn poll_packet(&mut self, now: Time) -> Option<Pair> {
        let Reverse(mut flow) = self.flows.pop()?;
        if now >= flow.ends_at {
            let source = self.rng.usize(..self.nodes);
            flow.pair = with_random_destination(&mut self.rng, source, self.nodes);
            flow.ends_at = now + self.settings.duration;
        }
        flow.next_packet = flow.next_packet + self.settings.interval;
        let pair = flow.pair;
        self.flows.push(Reverse(flow));
        Some(pair)
    }
}

/// Pairs `source` with any other of the `nodes`.
fn with_random_destination(rng: &mut Rng, source: usize, nodes: usize) -> Pair {
    Pair { source, destination: (source + rng.usize(1..nodes)) % nodes }
}
