//! What a run counts, and what it says at the end. The field names are the JSON of `tunhop sim run`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::station::address;
use super::traffic::Data;
use super::{Scenario, World};
use crate::olsr::Mode;
use crate::olsr::wire::{Kind, Packet};
use crate::time::Time;

/// The block that names a clusterhead in a HELLO.
const HEAD_BLOCK: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Loss {
    NoRoute,
    Link,
    QueueFull,
    HopLimit,
    /// Still queued or waiting at the end.
    Unfinished,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Messages {
    pub originated: u64,
    pub transmissions: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Second {
    pub control_bytes: u64,
    pub topology_bytes: u64,
    pub sent: u64,
    /// Of those sent in this second.
    pub delivered: u64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Report {
    pub nodes: usize,
    pub links: usize,
    pub mode: &'static str,
    pub duration_s: f64,
    /// The part after the warm-up, for which control traffic is counted.
    pub counted_s: f64,
    pub converged_s: Option<f64>,
    pub connected_pairs: u64,
    pub reachable_pairs: u64,
    pub shortest_pairs: u64,
    pub looping_pairs: u64,
    pub clusters: Option<usize>,
    pub control_packets: u64,
    pub control_bytes: u64,
    pub topology_bytes: u64,
    pub messages: BTreeMap<&'static str, Messages>,
    pub sent: u64,
    pub delivered: u64,
    pub lost: BTreeMap<Loss, u64>,
    pub delivery: Option<f64>,
    pub delay_ms: Option<f64>,
    pub stretch: Option<f64>,
    pub on_shortest_path: Option<f64>,
    /// Means over the nodes.
    pub routes: f64,
    pub table_entries: f64,
    pub timeline: Vec<Second>,
}

#[derive(Default)]
pub struct Tally {
    control_packets: u64,
    control_bytes: u64,
    topology_bytes: u64,
    messages: BTreeMap<Kind, Messages>,
    lost: BTreeMap<Loss, u64>,
    delay: Duration,
    /// Of the delivered packets that had a path when they were sent.
    comparable: u64,
    stretch: f64,
    on_shortest_path: u64,
    timeline: Vec<Second>,
}

impl Tally {
    fn second(&mut self, time: Time) -> &mut Second {
        let index = (time - Time::ZERO).as_secs() as usize;
        self.timeline.resize(self.timeline.len().max(index + 1), Second::default());
        &mut self.timeline[index]
    }

    pub fn count_control(&mut self, now: Time, scenario: &Scenario, packet: &Packet, size: usize) {
        let (is_counted, mut topology_bytes) = (now >= Time::ZERO + scenario.warm_up, 0);
        let in_hello = if scenario.routing.mode == Mode::Cluster { HEAD_BLOCK } else { 0 };
        for message in &packet.messages {
            // No simulated node has gateways or notes, so all else is a TC, stands in for one, or serves one.
            topology_bytes += if message.kind == Kind::HELLO { in_hello } else { message.size() as u64 };
            if is_counted {
                let of_kind = self.messages.entry(message.kind).or_default();
                of_kind.originated += u64::from(message.hops == 0);
                of_kind.transmissions += 1;
                of_kind.bytes += message.size() as u64;
            }
        }
        let second = self.second(now);
        second.control_bytes += size as u64;
        second.topology_bytes += topology_bytes;
        if is_counted {
            self.control_packets += 1;
            self.control_bytes += size as u64;
            self.topology_bytes += topology_bytes;
        }
    }

    pub fn count_sent(&mut self, now: Time) {
        self.second(now).sent += 1;
    }

    pub fn count_delivered(&mut self, now: Time, data: Data) {
        self.second(data.sent).delivered += 1;
        self.delay += now - data.sent;
        if let Some(shortest) = data.shortest {
            self.comparable += 1;
            self.stretch += f64::from(data.hops) / f64::from(shortest);
            self.on_shortest_path += u64::from(data.hops <= shortest);
        }
    }

    pub fn count_lost(&mut self, loss: Loss) {
        *self.lost.entry(loss).or_default() += 1;
    }
}

fn mean(sum: f64, count: u64) -> Option<f64> {
    (count > 0).then(|| sum / count as f64)
}

impl World {
    pub fn report(&mut self) -> Report {
        let (pairs, nodes) = (self.pairs(), self.stations.len());
        let routes: usize = (0..nodes).map(|node| self.next_hops(node).count()).sum();
        let routers = || self.stations.iter().map(|station| &station.router);
        let heads =
            routers().enumerate().filter(|(node, router)| router.clusterhead() == Some(address(*node)));
        let (tally, mode) = (&self.tally, self.scenario.routing.mode);
        let sent: u64 = tally.timeline.iter().map(|second| second.sent).sum();
        let delivered: u64 = tally.timeline.iter().map(|second| second.delivered).sum();
        let unfinished = sent - delivered - tally.lost.values().sum::<u64>();
        let mut timeline = tally.timeline.clone();
        timeline.resize(self.scenario.duration.as_secs_f64().ceil() as usize, Second::default());
        Report {
            nodes,
            links: self.medium.graph(self.now).edges().count(),
            mode: mode.name(),
            duration_s: self.scenario.duration.as_secs_f64(),
            counted_s: (self.scenario.duration - self.scenario.warm_up).as_secs_f64(),
            converged_s: self.audit.converged.map(|span| span.as_millis() as f64 / 1000.0),
            connected_pairs: pairs.connected,
            reachable_pairs: pairs.reachable,
            shortest_pairs: pairs.shortest,
            looping_pairs: pairs.looping,
            clusters: (mode == Mode::Cluster).then(|| heads.count()),
            control_packets: tally.control_packets,
            control_bytes: tally.control_bytes,
            topology_bytes: tally.topology_bytes,
            messages: tally.messages.iter().map(|(kind, &messages)| (kind.name(), messages)).collect(),
            sent,
            delivered,
            lost: tally
                .lost
                .clone()
                .into_iter()
                .chain((unfinished > 0).then_some((Loss::Unfinished, unfinished)))
                .collect(),
            delivery: mean(delivered as f64, sent),
            delay_ms: mean(tally.delay.as_secs_f64() * 1000.0, delivered),
            stretch: mean(tally.stretch, tally.comparable),
            on_shortest_path: mean(tally.on_shortest_path as f64, tally.comparable),
            routes: routes as f64 / nodes as f64,
            table_entries: routers().map(|router| router.remote_entries()).sum::<usize>() as f64
                / nodes as f64,
            timeline,
        }
    }
}
